"""Dense products, each in the form that is fastest at its size."""

from jax import Array

from trasm_jax._versions.devices import is_cpu

from .arrays import inner
from .backend import is_uncompiled, lax, xp

FUSED_LENGTH = 32  # XLA fuses a sum of up to this many terms with its neighbours.
FUSED_WORK = 512  # No more multiplications than this are worth fusing.
# Up to this many variables, a loop of array operations beats a library call on a CPU.
PLAIN_ORDER = 24
PLAIN_ENTRIES = 4095  # Up to this many entries, such a loop also keeps the iteration in one kernel.


def is_plain(n: int, entries: int) -> bool:
    return n <= PLAIN_ORDER and entries <= PLAIN_ENTRIES and not is_uncompiled() and is_cpu()


def _fuses(length: int, work: int) -> bool:
    return length <= FUSED_LENGTH and work <= FUSED_WORK and not is_uncompiled()


def matmul(left: Array, right: Array) -> Array:
    """The product in full precision. A GPU would otherwise round float32 to ten bits."""
    return xp.matmul(left, right, precision="highest")


def apply(matrix: Array, v: Array) -> Array:
    if _fuses(len(v), matrix.size):
        return inner(matrix, v[None])
    return matmul(matrix, v)


def apply_transposed(matrix: Array, v: Array) -> Array:
    if _fuses(len(v), matrix.size):
        return (matrix * v[:, None]).sum(0)
    return matmul(v, matrix)


def product(left: Array, right: Array) -> Array:
    if _fuses(len(right), left.size * right.shape[1]):
        return (left[:, :, None] * right[None]).sum(1)
    if is_plain(len(left), right.size):
        return lax.map(lambda row: matmul(row, right), left)
    return matmul(left, right)


def diagonal(matrix: Array) -> Array:
    """The diagonal, without `jnp.diagonal`.

    That asks for the platform, which keeps a loop out of a CPU's single kernel.
    """
    return xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0).sum(1)

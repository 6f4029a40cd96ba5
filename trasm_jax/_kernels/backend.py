"""The arrays and the control flow of the iteration: JAX's, or inside `uncompiled` NumPy's.

`xp` stands for `jax.numpy` and `lax` for `jax.lax`, in the parts that the iteration uses. The
choice is a context variable, so each thread has its own. Code that uses them must hold for both:

- `a += b` changes a NumPy array in place, so it is written `a = a + b`.
- `~True` is -2, so a flag is an `xp.bool_`.
- An index must be in range.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array
from scipy.linalg import get_lapack_funcs

from trasm_jax._versions.callbacks import debug_call, pure_call
from trasm_jax._versions.devices import is_cpu

_precision: ContextVar[Any] = ContextVar("precision", default=None)  # None while JAX traces


@contextlib.contextmanager
def uncompiled(dtype: np.dtype | None) -> Iterator[None]:
    """Run on NumPy in this precision, as quietly as JAX would. None goes back to JAX."""
    token = _precision.set(dtype)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _precision.reset(token)


def is_uncompiled() -> bool:
    return _precision.get() is not None


def is_accelerated() -> bool:
    """Whether the code is compiled for a device other than a CPU."""
    return not (is_uncompiled() or is_cpu())


class _Either:
    def __init__(self, compiled: Any, numpy: dict[str, Any]) -> None:
        self._compiled, self._numpy = compiled, SimpleNamespace(**numpy)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled if _precision.get() is None else self._numpy, name)


def _where(condition: Any, yes: Any, no: Any) -> Any:
    """`np.where`, except that a choice between Python numbers keeps the solve's precision."""
    chosen = np.where(condition, yes, no)
    if type(yes) in (int, float) and type(no) in (int, float):
        return chosen.astype(_precision.get() if chosen.dtype.kind == "f" else np.int16)
    return chosen


def _while_loop(running: Callable, body: Callable, carry: Any) -> Any:
    while running(carry):
        carry = body(carry)
    return carry


def _scan(body: Callable, carry: Any, each: Any = None, length: int | None = None) -> Any:
    results = []
    for item in [None] * length if length is not None else each:
        carry, result = body(carry, item)
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results)


def _updated(array: np.ndarray, update: Any, start: tuple) -> np.ndarray:
    copy = array.copy()
    copy[start[0] : start[0] + len(update)] = update
    return copy


def _lapack(name: str, *arrays: np.ndarray) -> np.ndarray:
    """Call a LAPACK routine, and report its failure by NaN, as JAX does."""
    routine: Any = get_lapack_funcs(name, arrays)
    result, failed = routine(*arrays, lower=True)
    return np.full_like(result, np.nan) if failed else result


_NUMPY = vars(np) | {
    "where": _where,
    "clip": lambda array, low, high: np.minimum(np.maximum(array, low), high),
    "expand_dims": lambda array, axes: np.expand_dims(array, tuple(axes)),
    "matmul": lambda left, right, precision: left @ right,
}
_PYTHON = {
    "cond": lambda holds, yes, no, *operands: (yes if holds else no)(*operands),
    "switch": lambda index, branches: branches[index](),
    "while_loop": _while_loop,
    "fori_loop": lambda first, end, body, carry: functools.reduce(
        lambda carry, k: body(k, carry), range(first, end), carry
    ),
    "scan": _scan,
    "map": lambda function, each: _scan(lambda _, item: (None, function(item)), None, each)[1],
    "select": np.where,
    "rsqrt": lambda array: 1 / np.sqrt(array),
    "stop_gradient": lambda value: value,
    "bitcast_convert_type": np.ndarray.view,
    "dynamic_update_slice": _updated,
    "dynamic_update_index_in_dim": lambda array, row, k, _: _updated(array, [row], (k,)),
}

if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import lax
else:
    xp, lax = _Either(jnp, _NUMPY), _Either(jax.lax, _PYTHON)

__all__ = ["lax", "xp"]


def cholesky(matrix: Any) -> Any:
    """The lower Cholesky factor, from the lower triangle, or NaN unless the matrix is definite."""
    if is_uncompiled():
        return _lapack("potrf", matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def invert_lower(lower: Any) -> Any:
    if is_uncompiled():
        return _lapack("trtri", lower)
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def cholesky_solve(lower: Any, right: Any) -> Any:
    if is_uncompiled():
        return _lapack("potrs", lower, right)
    return jax.scipy.linalg.cho_solve((lower, True), right)


def take(v: Any, index: np.ndarray) -> Array:
    if is_uncompiled():
        return v.take(index)
    return v.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_up(terms: Any, index: np.ndarray, size: int) -> Any:
    """The sum of the terms at each index."""
    if is_uncompiled():
        return np.bincount(index, terms, size).astype(terms.dtype, copy=False)
    total = jnp.zeros(size, terms.dtype)
    return total.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def put(v: Any, index: Any, values: Any) -> Array:
    """A copy of v with these values. A value whose index is past the end is dropped."""
    if not is_uncompiled():
        return v.at[index].set(values, mode="drop")
    copy = np.append(v, v[:1])
    copy[np.minimum(index, len(v))] = values
    return copy[:-1]  # pyright: ignore[reportReturnType]


def call_numpy(function: Callable[..., Any], *arrays: Array, returns: bool = True) -> Any:
    """Call a function of flat NumPy arrays. Any result is a vector like the first."""
    if is_uncompiled():
        return function(*map(np.ravel, arrays))
    return (pure_call if returns else debug_call)(function, *arrays)

"""The hint that makes XLA compile a call into one CPU kernel. It is needless from JAX 0.11."""

import math
from collections.abc import Iterable
from typing import Any

import jax

from .internals import optional

# Later versions join the kernels by themselves, and others may call libraries at other sizes.
HINTED_VERSION = (0, 10)
MAX_ENTRIES = 2**14  # The most entries in one array. Larger arrays gain from XLA's threads.
LIBRARY_SUM = 4096  # From this many terms, XLA hands a sum to a library.
UNROLLED = 8  # An operation on more entries than this stays a loop.
# With more loops, one kernel takes up to twice as long to compile as many kernels.
MAX_LOOPS = 1700

# The operations that XLA can emit inside one kernel, unlike a library call, a scatter or a sort.
INLINE = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call custom_vmap_call div dot_general dynamic_slice
    dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite
    jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def hinted(results: Any) -> Any:
    """Mark the call that made these results, so that XLA compiles it into one kernel."""
    mark = optional("jax.experimental.xla_metadata", "set_xla_metadata")
    return mark(results, xla_cpu_small_call="true", inlineable="false") if mark else results


def fits_one_kernel(inputs: Iterable[Any], equations: Iterable[Any]) -> bool:
    return (
        jax.__version_info__[:2] == HINTED_VERSION
        and all(map(_is_packable, inputs))
        and all(map(_is_inline, equations))
    )


def compiles_quickly(equations: Iterable[Any]) -> bool:
    """Whether one kernel would compile soon.

    LLVM's time grows with the square of the number of loops in a function.
    """
    sizes = (max((var.aval.size for var in eqn.outvars), default=0) for eqn in equations)
    return sum(size > UNROLLED for size in sizes) <= MAX_LOOPS


def _is_packable(leaf: Any) -> bool:
    """Whether a leaf can be packed as bits.

    A float64 array can outlive 64-bit mode, and its bits would then be cut short.
    """
    is_plain = getattr(leaf.dtype, "kind", "?") in "fiub"
    return is_plain and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype


def _is_inline(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in INLINE:
        return False
    shapes = [v.aval.shape for v in equation.invars + equation.outvars]
    entries = max(map(math.prod, shapes), default=0)
    if name == "dot_general":
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        has_vector = len(summed) == min(len(shapes[0]), len(shapes[1])) == 1
        return has_vector and not batched and max(map(len, shapes)) <= 2 and entries < LIBRARY_SUM
    return entries < (LIBRARY_SUM if name.startswith(("reduce", "arg")) else MAX_ENTRIES)

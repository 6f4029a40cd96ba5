"""Show that a model treats each row alone, so that rows may be added or left out.

The model is traced with a number of rows that is unknown. A model that asks for that number, or
closes over an array as long as the data, then fails. One that mixes rows, as `x.mean()` does, has
an operation that is not listed here or that loses their axis.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import export

from trasm_jax._jaxprs.read import equations

from .calling import Calling

# The numbers of rows at which the spacing of the padded sizes changes.
SMALLEST, DOUBLING, LARGEST = 32, 256, 4096
# The operations that move no entry along an axis which they keep whole.
ALONE = frozenset(
    """
    abs acos acosh add and asin asinh atan atan2 atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    ceil clamp complex concatenate conj convert_element_type copy cos cosh custom_jvp_call digamma
    div dot_general eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt igamma igammac imag
    integer_pow is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pow real
    reduce_max reduce_min reduce_prod reduce_sum rem reshape round rsqrt select_n sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack xor
    """.split()  # noqa: SIM905
)


def padded_size(rows: int) -> int:
    """One of a few sizes, so that data of different lengths share a compilation."""
    power = max(SMALLEST, 1 << (rows - 1).bit_length())
    if rows > LARGEST:
        return rows
    return 3 * power // 4 if DOUBLING < rows <= 3 * power // 4 else power


def is_rowwise(model: Callable, calling: Calling, x: Any, params: Any) -> bool:
    (rows,) = export.symbolic_shape("rows")
    blank = jax.tree.map(lambda v: jax.ShapeDtypeStruct((rows, *v.shape[1:]), v.dtype), x)
    try:
        program = jax.make_jaxpr(lambda x, params: calling(model, x, params))(blank, params)
    except Exception:  # Whatever it is, the fit itself will report it if it matters.
        return False
    shapes = [getattr(aval, "shape", ()) for aval in program.out_avals]
    whole = len(shapes) == 1 and _unknown(shapes[0]) == ["rows"] == _unknown(shapes[0][:1])
    return whole and all(map(_keeps_rows, equations(program.jaxpr)))


def _unknown(shape: tuple) -> list[str]:
    return [str(size) for size in shape if export.is_symbolic_dim(size)]


def _keeps_rows(equation: Any) -> bool:
    name = equation.primitive.name
    before, after = (
        [getattr(atom.aval, "shape", ()) for atom in atoms]
        for atoms in (equation.invars, equation.outvars)
    )
    if not any(map(_unknown, before + after)):
        return name != "dim_as_value"
    if name == "gather" and _unknown(before[0]) != _unknown(equation.params["slice_sizes"]):
        return False
    if name == "reshape" and not (_unknown(before[0][:1]) and _unknown(after[0][:1])):
        return False
    is_call = name in ("jit", "custom_jvp_call")
    kept = all(_unknown(shape) in ([], ["rows"]) for shape in before + after)
    return name in ALONE and kept and (is_call or all(map(_unknown, after)))

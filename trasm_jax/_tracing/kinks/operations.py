"""The kinds of operation through which a kink can be followed.

An operation that is not listed here, or has settings that `name_of` does not know, ends the
analysis: its operands keep the values that the user wrote.
"""

import math
from typing import Any

from trasm_jax._jaxprs.read import callee, is_jax_own

from ..inline import is_hypot


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# +1 for a convex kink, and -1 for a concave one.
KINKS = {
    "abs": 1,
    "max": 1,
    "min": -1,
    "reduce_max": 1,
    "reduce_min": -1,
    "cummax": 1,
    "cummin": -1,
    **dict.fromkeys(("norm", "nuclear_norm", "spectral_norm", "top_eigenvalue", "shares"), 1),
}
MARK = "trasm_jax:"  # The name of a marked function from `rules/` begins with this.
NORMS = _names("norm nuclear_norm spectral_norm")
COMPARISONS = _names("ge gt le lt")
BINARY = _names("abs max min")  # The kinks with two pieces for each result.

# The operations in which each entry of the result is one entry of an operand. Any other operand is
# an index.
MOVES = _names("""
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather
    pad reshape rev scatter select_n slice split squeeze stack tile transpose unstack
""")
SUMS = _names("add add_any cumsum reduce_sum reduce_window_sum scatter-add")
PRODUCTS = _names("mul dot_general conv_general_dilated")
RISING = _names("asinh atan cbrt erf exp exp2 expm1 log log1p logaddexp logistic sinh sqrt tanh")
FALLING = _names("erfc rsqrt")
POWERS = _names("integer_pow pow square")
POSITIVE = _names("abs cosh erfc exp exp2 hypot logistic rsqrt sqrt square") | NORMS
KEEPS_SIGN = _names("asinh atan cbrt erf expm1 log1p sinh tanh")

# The operations whose slope never jumps. After any other, a verdict needs the probes.
SMOOTH = (MOVES | SUMS | PRODUCTS | RISING | FALLING | POWERS) - {"sqrt"} | _names("""
    acos acosh asin atanh bessel_i0e bessel_i1e cholesky complex conj cos cosh cumlogsumexp cumprod
    custom_linear_solve debug_callback debug_print digamma div erf_inv fft igamma igammac imag
    is_finite lgamma lu neg optimization_barrier polygamma real reduce_prod
    regularized_incomplete_beta scatter-mul scatter-sub sin stop_gradient sub tan triangular_solve
    tridiagonal_solve zeta
""")


def name_of(equation: Any) -> str:
    """The primitive's name, or that of a function which counts as one operation."""
    name = equation.primitive.name
    if is_marked(equation):
        return equation.params["name"].removeprefix(MARK)
    if is_hypot(equation):
        return "hypot"
    if name == "scatter" and equation.params.get("update_jaxpr") is not None:
        return "scatter with a function"
    if name in KINKS and not equation.invars[0].aval.size:
        return "an extreme of nothing"
    if name == "custom_jvp_call" and is_jax_own(callee(equation), "logaddexp"):
        return "logaddexp"
    if name == "mul" and equation.invars[0] is equation.invars[1]:
        return "square"
    return name


def is_marked(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(MARK)


def is_unsigned(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "?") in "bu"


def fill_values(equation: Any) -> list[float]:
    """What a gather gives for an index that is out of range, unless that is zero or NaN."""
    value = equation.params.get("fill_value") if equation.primitive.name == "gather" else None
    return [] if value is None or value == 0 or math.isnan(value) else [value]

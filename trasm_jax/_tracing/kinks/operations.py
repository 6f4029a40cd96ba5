"""The kinds of operation through which a kink can be followed."""

from typing import Any

import jax.numpy as jnp

from ..inline import callee, is_jax_own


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
}
BINARY = _names("abs max min")  # with two pieces for each result
ORDERINGS = _names("sort top_k scatter-max scatter-min reduce_window_max reduce_window_min")

# Each entry of the result is one entry of an operand. Any other operand is an index.
MOVES = _names("""
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather
    pad reshape rev scatter select_n slice split squeeze stack tile transpose unstack
""")
SUMS = _names("add add_any cumsum reduce_sum reduce_window_sum scatter-add")
PRODUCTS = _names("mul dot_general conv_general_dilated")
RISING = _names("asinh atan cbrt erf exp exp2 expm1 log log1p logaddexp logistic sinh sqrt tanh")
FALLING = _names("erfc rsqrt")
POWERS = _names("integer_pow pow square")
POSITIVE = _names("abs cosh erfc exp exp2 logistic rsqrt sqrt square")
KEEPS_SIGN = _names("asinh atan cbrt erf expm1 log1p sinh tanh")


def name_of(equation: Any) -> str:
    """The primitive's name, or that of JAX's `logaddexp`, from which `softplus` is made."""
    name = equation.primitive.name
    if name == "custom_jvp_call" and is_jax_own(callee(equation), "logaddexp"):
        return "logaddexp"
    if name == "mul" and equation.invars[0] is equation.invars[1]:
        return "square"
    return name


def is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def scan_parts(equation: Any) -> tuple[slice, slice]:
    """Where a scan's carry is among its operands, and among its results."""
    settings = equation.params
    if "num_carry" in settings:
        shared, carried = settings["num_consts"], settings["num_carry"]
    else:  # From JAX 0.11.
        shared, carried, _ = map(len, settings["ft_in"].unpack())
    return slice(shared, shared + carried), slice(carried)

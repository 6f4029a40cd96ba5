"""Rewrite a program to have a slope of about 1 wherever `exp` or its like has saturated.

The new program's gradient shows which variables would matter, were it not for the saturation.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._jaxprs.read import dependents, equations, is_real
from trasm_jax._jaxprs.rebuild import apply, retraced, within

from .kinks.operations import name_of

DEPTH = 9.0  # Beyond this argument, exp has saturated.
# The argument beyond which each function of one argument has saturated.
DEPTHS = {"exp": DEPTH, "expm1": DEPTH, "exp2": 13.0, "logistic": DEPTH, "cosh": DEPTH}
DEPTHS |= {"tanh": DEPTH / 2, "erf": DEPTH**0.5, "erfc": DEPTH**0.5}


def unsaturated(program: Any) -> Any | None:
    """The rewritten program of x and the parameters, or None if nothing in it can saturate."""
    if not any(name_of(eqn) in (*DEPTHS, "logaddexp", "pow") for eqn in equations(program)):
        return None
    moving, found = dependents(program), []

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        name, moves = name_of(equation), [id(atom) in moving for atom in equation.invars]
        if not any(moves):
            return apply(equation, operands)
        results = apply(within(equation, lambda body: retraced(body, rule)), operands)
        if not all(map(is_real, equation.invars)):
            return results
        if name in (*DEPTHS, "logaddexp") or (name == "pow" and moves[1]):
            found.append(name)
        elif name != "div" or not moves[1]:
            return results
        saturated, line = _saturation(name, *map(jnp.asarray, [results[0], *operands]))
        straight = lax.stop_gradient(results[0]) + (line - lax.stop_gradient(line))
        return [jnp.where(saturated, straight, results[0])]

    changed = retraced(program, rule)
    return changed if found else None


def _saturation(name: str, result: Array, a: Array, b: Any = None) -> tuple[Array, Array]:
    """Where an operation has saturated, and a function whose slope it is given there."""
    if name == "logaddexp":
        return jnp.abs(a - b) > DEPTH, a + b
    if name == "pow":
        return (a > 0) & (jnp.abs(jnp.log(result)) > DEPTH), a + b
    if name == "div":
        return jnp.log(jnp.abs(b)) > DEPTH, a - lax.stop_gradient(a) * b
    return jnp.abs(a) > DEPTHS[name], -a if name == "erfc" else a

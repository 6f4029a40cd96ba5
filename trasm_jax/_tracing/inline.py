"""Flatten the calls in a traced program, so that none hides a kink."""

from functools import partial
from typing import Any

from jax import lax

from trasm_jax._jaxprs.read import CALLS, CHECKPOINTS, callee, is_jax_own, primitives
from trasm_jax._jaxprs.rebuild import apply, evaluate, retraced, within
from trasm_jax._jaxprs.source import written_at

KINKED = {"abs", "max", "min", "reduce_max", "reduce_min"}


def is_hypot(equation: Any) -> bool:
    """Whether an operation is `jnp.hypot`, which stays a call so that it is known as a norm."""
    return equation.primitive.name == "jit" and is_jax_own(callee(equation), "hypot")


def inline(equation: Any, operands: list[Any], caller: Any = None) -> list[Any]:
    """The `Rule` that leaves the same values, with no call that could hide a kink.

    JAX's trace of its own function remembers whichever line called it first. So the operations in
    it, at any depth, take the place in the source of their present `caller`.
    """
    equation = equation.replace(source_info=caller.source_info) if caller else equation
    name = equation.primitive.name
    if name == "clamp":
        lower, value, upper = operands
        with written_at(equation):
            return [lax.min(lax.max(value, lower), upper)]
    if name == "eig" and "enable_eigvec_derivs" in equation.params and len(equation.outvars) == 1:
        # The second derivatives of eigenvalues need those of the eigenvectors, and do not depend on
        # their phase.
        equation = equation.replace(params=equation.params | {"enable_eigvec_derivs": True})
    if is_hypot(equation) or not (
        name in CALLS
        or (name == "custom_jvp_call" and is_jax_own(callee(equation), "relu", "relu6"))
        or (name in CHECKPOINTS and KINKED & primitives(callee(equation)))
    ):
        rule = partial(inline, caller=caller)
        return apply(within(equation, lambda inner: retraced(inner, rule)), operands)
    caller = equation if is_jax_own(callee(equation)) else None
    return evaluate(callee(equation), operands, partial(inline, caller=caller))

"""Which of JAX's differentiation modes the functions allow.

A `custom_vjp` function, such as a default diffrax solve, has no forward mode, and a
`lax.while_loop` has no reverse mode.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from trasm_jax._jaxprs.read import primitives
from trasm_jax._tracing.functions import Functions
from trasm_jax._tracing.kinks import operations as op

# Functions of these alone need no trial of their derivatives.
TWICE_DIFFERENTIABLE = {*op.SMOOTH, *op.KINKS, *op.COMPARISONS} - {
    "igamma", "igammac", "polygamma", "regularized_incomplete_beta", "zeta"
} | {
    "and", "argmax", "argmin", "atan2", "ceil", "cond", "eigh", "eq", "floor", "iota", "jit", "ne",
    "not", "or", "reduce_and", "reduce_or", "rem", "scan", "sign", "sort", "sqrt", "svd", "top_k",
}  # fmt: skip


def _forward(function: Callable, x: Any, tangent: Any) -> Any:
    return jax.jvp(function, (x,), (tangent,))[1]


def _twice_reverse(function: Callable, x: Any, tangent: Any) -> Any:
    """The Jacobian's product with a tangent, by reverse mode applied twice."""
    value, pull = jax.vjp(function, x)
    return jax.vjp(pull, jax.tree.map(jnp.zeros_like, value))[1]((tangent,))[0]


class Modes(NamedTuple):
    """The modes of differentiation that work.

    `push(function, x, tangent)` differentiates a first derivative again, and is None if nothing
    can.
    """

    forward: bool = True
    reverse: bool = True
    push: Callable[[Callable, Any, Any], Any] | None = _forward

    def gradient(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return jax.grad(function) if self.reverse else jax.jacfwd(function)

    @property
    def first_push(self) -> Callable[[Callable, Any, Any], Any]:
        """Like `push`, but for the derivative of the functions themselves."""
        return _forward if self.forward else _twice_reverse

    @property
    def pushes_forward(self) -> bool:
        """Whether a first derivative can be differentiated forwards."""
        return self.push is _forward

    def pushing(self, function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
        """`push` at x, as a function of the tangent."""
        assert self.push is not None
        return partial(self.push, function, x)


def find_modes(functions: Functions, parameters: Sequence[Any], quasi_newton: bool) -> Modes:
    """Find by trial which modes work.

    `push` is None if a custom derivative rule has no second derivative.
    """
    names = primitives(functions.jaxpr)
    has_rules = any(name.startswith(("custom_", "while", "pure_callback")) for name in names)
    if not has_rules and names <= TWICE_DIFFERENTIABLE:
        return Modes()

    def total(x: Array, parameters: Sequence[Any]) -> Array:
        f, rows = functions(x, parameters)
        return f + (rows**2).sum()

    def works(derivative: Callable[[Callable, Array], Any]) -> bool:
        def attempt(x: Array, parameters: Sequence[Any]) -> Any:
            return derivative(lambda x: total(x, parameters), x)

        x = jax.ShapeDtypeStruct((functions.layout.size,), functions.dtype)
        try:
            traced = jax.make_jaxpr(attempt)(x, parameters)
        except Exception:  # Libraries raise errors of any type for a mode that they lack.
            return False
        return "custom_lin" not in primitives(traced.jaxpr)

    # Only a `custom_vjp` rule can allow this and still refuse a plain forward pass.
    if "custom_vjp_call" not in names and works(lambda f, x: _forward(jax.grad(f), x, x)):
        return Modes()
    modes = Modes(
        forward=works(lambda function, x: _forward(function, x, x)),
        reverse=works(lambda function, x: jax.grad(function)(x)),
        push=None,
    )
    if not (modes.forward or modes.reverse):
        raise TypeError(
            "JAX can differentiate these functions in neither forward nor reverse mode. Try "
            "jax.grad on each. A callback needs a jax.custom_jvp rule, and a lax.while_loop cannot "
            "be mixed with a jax.custom_vjp function."
        )
    for push in (_forward, _twice_reverse):
        if works(lambda function, x, push=push: push(modes.gradient(function), x, x)):
            return modes._replace(push=push)
    if not (has_rules or quasi_newton):
        raise TypeError(
            f"JAX has no second derivative of {' or '.join(sorted(names - TWICE_DIFFERENTIABLE))}. "
            'Pass hessian="quasi-newton", which needs only the first.'
        )
    return modes

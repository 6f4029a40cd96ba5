"""Count the passes of a function's `while` loops, and stop them at a limit.

An adaptive solver of differential equations may take any time on wild parameters, or raise. So may
the adjoint equation that gives its derivatives.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from trasm_jax._jaxprs.control_flow import is_rebuildable, looped, rebuilt
from trasm_jax._jaxprs.read import (
    CALLS,
    CHECKPOINTS,
    RULED,
    callee,
    definition,
    equations,
    is_jax_own,
    nested,
    opened,
)
from trasm_jax._jaxprs.rebuild import apply, evaluate, unbound
from trasm_jax._jaxprs.source import LIBRARIES

_ODEINT = os.path.join(os.path.dirname(jax.__file__), "experimental", "ode.py")

Counted = tuple[list[Any], Array]  # results, and the passes so far


def limited(function: Callable[[], Array], limit: Any) -> Array:
    """The result, or NaN if the function would raise or its passes reach the limit.

    Within the limit this is the function itself, with its own derivative rules.
    """
    program, constants, _ = _traced(function)
    if any(map(_is_closed, equations(program))):  # A dry run shows whether it is safe.
        like = program.outvars[0].aval
        return lax.cond(
            _passes(program, constants, limit) < limit,
            lambda: evaluate(program, constants)[0],
            lambda: jnp.full(like.shape, jnp.nan, like.dtype),
        )
    (result,), count = _run(program, constants, _zero(), limit, rules=True)
    return _unless_spent(result, count, limit)


def metered(function: Callable[[], Array], limit: Any) -> Array:
    """Like `limited`, but differentiated forwards through the passes, in place of their rule.

    That is far quicker than an adjoint equation. The result counts as smooth, and so serves to find
    a start but not to give a verdict.
    """
    program, constants, _ = _traced(function)

    def taken_as_smooth(inputs: list[Any], limit: Any) -> Array:
        (result,), count = _run(program, inputs, _zero(), limit)
        return _unless_spent(result, count, limit)

    def pushed(primals: tuple[list[Any], Any], tangents: tuple[list[Any], Any]) -> Any:
        """Differentiate only along inputs that move. diffrax has no derivative in its times."""
        (inputs, limit), changes = primals, dict(enumerate(tangents[0]))
        changes = {k: v for k, v in changes.items() if not _is_zero(v)}
        point = {k: inputs[k] for k in changes}
        return jax.jvp(
            lambda some: taken_as_smooth(_replaced(inputs, some), limit), (point,), (changes,)
        )

    # The custom rule keeps every pass from rewriting the solver.
    opaque = jax.custom_jvp(taken_as_smooth)
    opaque.defjvp(pushed, symbolic_zeros=True)
    return opaque(constants, limit)


def is_metered(program: Any) -> bool:
    name, place = definition(program)
    return name == "taken_as_smooth" and place.startswith(__file__)


def passes(function: Callable[[], Array], limit: Any) -> Array:
    """The number of passes, up to the limit, or infinity if the function would raise."""
    return _passes(*_traced(function)[:2], limit)


def _passes(program: Any, constants: list[Any], limit: Any) -> Array:
    @jax.custom_jvp
    def count(inputs: list[Any], limit: Any) -> Array:
        return _run(program, inputs, _zero(), limit)[1]

    count.defjvp(lambda primals, _: (count(*primals), _zero()))
    return count(constants, limit)


def _zero() -> Array:
    return jnp.zeros((), float)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _replaced(values: list[Any], some: dict[int, Any]) -> list[Any]:
    return [some.get(k, value) for k, value in enumerate(values)]


def _unless_spent(value: Array, count: Array, limit: Any) -> Array:
    return value * jnp.where(count < limit, 1, jnp.nan).astype(value.dtype)


def _traced(function: Callable[[], Any]) -> tuple[Any, list[Any], Any]:
    """A function's program with its constants as inputs, the constants, and its results' tree."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, constants = opened(closed)
    return unbound(jaxpr), constants, jax.tree.structure(shapes)


def _run(
    program: Any, inputs: Sequence[Any], count: Array, limit: Any, rules: bool = False
) -> Counted:
    """Run a program, and count its passes. With `rules`, it keeps its own derivative rules."""
    run = partial(_run, limit=limit, rules=rules)

    def one_pass(body: Any, inputs: list[Any], count: Array) -> Counted:
        return run(body, inputs, count + 1)

    def within_limit(test: Any, inputs: list[Any], count: Array) -> Counted:
        return [evaluate(test, inputs)[0] & (count <= limit)], count

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal count
        name = equation.primitive.name
        is_call = name in (*CALLS, *RULED, *CHECKPOINTS)
        if rules and not _loops(equation):
            results = apply(equation, operands)
        elif rules and _is_odeint(equation):
            results, count = _with_adjoint(equation, operands, count, limit)
        elif is_call and (name != "custom_jvp_call" or not _keeps_rule(callee(equation))):
            results, count = run(callee(equation), operands, count)
        elif name == "while":
            results, count = looped(equation, operands, one_pass, count, within_limit)
        elif is_rebuildable(equation):
            results, count = rebuilt(equation, operands, run, count)
        elif _is_error(equation):
            results = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars]
            count = count + jnp.inf
        else:  # An operation without results only prints.
            results = apply(equation, operands) if equation.outvars else []
        return results

    results = evaluate(program, inputs, rule)
    return [*map(jnp.asarray, results)], count


def _loops(equation: Any) -> bool:
    inner = (e for program in nested(equation) for e in equations(program))
    return any(e.primitive.name == "while" for e in (equation, *inner))


def _is_closed(equation: Any) -> bool:
    """Whether an operation raises, or has a loop under a rule that `_run` cannot keep."""
    if equation.primitive.name in RULED and _loops(equation):
        return not _is_odeint(equation)
    return _is_error(equation)


def _is_odeint(equation: Any) -> bool:
    has_rule = equation.primitive.name == "custom_vjp_call"
    return has_rule and definition(callee(equation))[1].startswith(_ODEINT)


def _keeps_rule(program: Any) -> bool:
    """Whether a call keeps its derivative rule.

    A solver's many small rules would take long to trace, and the solver has derivatives without
    them.
    """
    own = is_jax_own(program) or not definition(program)[1].startswith(LIBRARIES)
    return own and not any(e.primitive.name == "while" or _is_error(e) for e in equations(program))


def _is_error(equation: Any) -> bool:
    """Whether an operation is the callback from which Equinox, and so diffrax, raises."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", "") == "equinox._errors"


@partial(jax.jit, static_argnums=0)  # The same `odeint` then gives the same program.
def _with_adjoint(equation: Any, operands: list[Any], count: Array, limit: Any) -> Counted:
    """`odeint` with its own rule, in which the backward solve has the limit too."""

    def counted(function: Callable[[], Any], count: Array, limit: Any) -> tuple[Any, Array]:
        program, constants, tree = _traced(function)
        results, count = _run(program, constants, count, limit, rules=True)
        return jax.tree.unflatten(tree, results), count

    @jax.custom_vjp
    def call(operands: list[Any], count: Array, limit: Any) -> Counted:
        return _run(callee(equation), operands, count, limit, rules=True)

    def forward(*primals: Any) -> tuple[Counted, Any]:
        """Linearise only in inputs that move. `odeint` refuses a derivative in its closure."""
        point = {k: v.value for k, v in enumerate(primals[0]) if v.perturbed}
        operands, count, limit = custom_vjp_primal_tree_values(primals)

        def own(some: dict[int, Any]) -> list[Any]:
            return apply(equation, _replaced(operands, some))

        (results, pull), count = counted(lambda: jax.vjp(own, point), count, limit)
        return (results, count), (pull, limit)

    def backward(saved: Any, cotangents: Counted) -> tuple[list[Any], None, None]:
        (pull, limit), outer = saved, cotangents[0]
        outer = [jnp.zeros(v.shape, v.dtype) if _is_zero(v) else v for v in outer]
        (changes,), count = counted(lambda: pull(outer), _zero(), limit)
        changes = {k: _unless_spent(change, count, limit) for k, change in changes.items()}
        return _replaced([None] * len(equation.invars), changes), None, None

    call.defvjp(forward, backward, symbolic_zeros=True)
    return call(operands, count, limit)

"""Count the passes of a function's `while` loops, and stop them at a limit.

An adaptive solver of differential equations may take any time on wild parameters, or raise.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .inline import CALLS, RULED, callee, evaluate, is_jax_own
from .kinks.operations import scan_parts
from .source import LIBRARIES
from .walk import apply, definition, equations, opened


def metered(function: Callable[[], Array], limit: Any) -> Array:
    """The result, or NaN if the function would raise or its passes reach the limit.

    It is differentiated forwards through the same passes, in place of any rule around a loop. So
    its derivatives have a bounded cost too, which an adjoint equation has not. It counts as smooth,
    and so serves to find a start but not to give a verdict.
    """
    program, constants = _traced(function)

    def taken_as_smooth(inputs: list[Any], limit: Any) -> Array:
        results, count = _run(program, inputs, jnp.zeros((), jnp.float32), limit)
        return jnp.where(count < limit, results[0], jnp.nan)

    opaque = jax.custom_jvp(taken_as_smooth)  # So that no pass rewrites the solver.
    opaque.defjvp(lambda primals, tangents: jax.jvp(taken_as_smooth, primals, tangents))
    return opaque(constants, limit)


def is_metered(program: Any) -> bool:
    name, place = definition(program)
    return name == "taken_as_smooth" and place.startswith(__file__)


def passes(function: Callable[[], Array], limit: Any) -> Array:
    """Their number, up to the limit, or infinity if the function would raise."""
    program, constants = _traced(function)

    @jax.custom_jvp
    def count(inputs: list[Any], limit: Any) -> Array:
        return _run(program, inputs, jnp.zeros((), jnp.float32), limit)[1]

    count.defjvp(lambda primals, _: (count(*primals), jnp.zeros((), jnp.float32)))
    return count(constants, limit)


def _traced(function: Callable[[], Array]) -> tuple[Any, list[Any]]:
    """With what it closes over as its inputs."""
    jaxpr, constants = opened(jax.make_jaxpr(function)())
    names = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr(
        [], jaxpr.constvars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names
    ), constants


def _run(program: Any, inputs: Sequence[Any], count: Array, limit: Any) -> tuple[list[Any], Array]:
    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal count
        name = equation.primitive.name
        is_call = name in (*CALLS, *RULED, "remat2", "checkpoint")
        if is_call and (name != "custom_jvp_call" or not _keeps_rule(callee(equation))):
            results, count = _run(callee(equation), operands, count, limit)
        elif name in _CONTROL:
            results, count = _CONTROL[name](equation, operands, count, limit)
        elif _is_error(equation):
            results = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars]
            count = count + jnp.inf
        else:  # One without results only prints.
            results = apply(equation, operands) if equation.outvars else []
        return results

    results = evaluate(program, inputs, rule)
    return [*map(jnp.asarray, results)], count


def _keeps_rule(program: Any) -> bool:
    """A solver's many small rules would take long to trace, and it has derivatives without them."""
    own = is_jax_own(program) or not definition(program)[1].startswith(LIBRARIES)
    return own and not any(e.primitive.name == "while" or _is_error(e) for e in equations(program))


def _is_error(equation: Any) -> bool:
    """Equinox, and so diffrax, raises from a callback in a branch."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", "") == "equinox._errors"


def _while(equation: Any, operands: list[Any], count: Array, limit: Any) -> tuple[list[Any], Array]:
    settings = equation.params
    first, last = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def running(carry: list[Any]) -> Array:
        return evaluate(settings["cond_jaxpr"], operands[:first] + carry)[0]

    def body(state: tuple[list[Any], Array]) -> tuple[list[Any], Array]:
        moved, count = _run(
            settings["body_jaxpr"], operands[first:last] + state[0], state[1] + 1, limit
        )
        if not (runs := running(state[0])).shape:
            return moved, count
        # Under `vmap` each member has its own test, along the leading axes.
        pairs = zip(moved, state[0], strict=True)
        return [jnp.where(runs.T, new.T, old.T).T for new, old in pairs], count

    return lax.while_loop(
        lambda s: running(s[0]).any() & (s[1] <= limit), body, (operands[last:], count)
    )


def _scan(equation: Any, operands: list[Any], count: Array, limit: Any) -> tuple[list[Any], Array]:
    settings, (carried, returned) = equation.params, scan_parts(equation)

    def step(state: tuple[list[Any], Array], each: list[Any]) -> Any:
        inputs = [*operands[: carried.start], *state[0], *each]
        results, count = _run(settings["jaxpr"], inputs, state[1], limit)
        return (results[returned], count), results[returned.stop :]

    (carry, count), stacked = lax.scan(
        step, (operands[carried], count), operands[carried.stop :], settings["length"],
        reverse=settings["reverse"],
    )  # fmt: skip
    return [*carry, *stacked], count


def _cond(equation: Any, operands: list[Any], count: Array, limit: Any) -> tuple[list[Any], Array]:
    if equation.params.get("branches_platforms"):
        return apply(equation, operands), count
    branches = [lambda *v, b=b: _run(b, v, count, limit) for b in equation.params["branches"]]
    return lax.switch(operands[0], branches, *operands[1:])


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}

"""Build a loop or a branch again, through `lax`, so that its body may carry and close over more."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .read import opened, scan_parts

# (a program, its inputs, the caller's own state) -> its results, and the state after it
Body = Callable[[Any, list[Any], Any], tuple[list[Any], Any]]


def is_rebuildable(equation: Any) -> bool:
    """Whether `rebuilt` can build this operation again.

    It cannot build a choice among platforms, or a `while` that `vmap` has given a test for each
    member.
    """
    name, settings = equation.primitive.name, equation.params
    if name == "while":
        return not opened(settings["cond_jaxpr"])[0].outvars[0].aval.shape
    return name == "scan" or (name == "cond" and not settings.get("branches_platforms"))


def rebuilt(equation: Any, operands: list[Any], body: Body, state: Any = ()) -> tuple[list, Any]:
    """The results and the last state of a `scan`, a `while` or a `cond`."""
    name, settings = equation.primitive.name, equation.params
    if name == "cond":
        branches = [lambda *v, b=b: body(b, [*v], state) for b in settings["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name == "while":
        return looped(equation, operands, body, state, body)

    def step(inputs: list[Any], state: Any, _: Any) -> tuple[list[Any], Any, None]:
        return *body(settings["jaxpr"], inputs, state), None

    return scanned(equation, operands, step, state)[:2]


def scanned(
    equation: Any,
    operands: Sequence[Any],
    step: Callable[[list[Any], Any, Any], tuple[list[Any], Any, Any]],
    state: Any = (),
    each: Any = (),
) -> tuple[list[Any], Any, Any]:
    """The results of a `scan`, its last state, and the stack of what else its steps return.

    `step` takes the inputs of the body, the state and a slice of `each`.
    """
    settings, (carried, returned) = equation.params, scan_parts(equation)

    def one_step(carry: tuple[list[Any], Any], slices: tuple[list[Any], Any]) -> tuple[Any, Any]:
        inputs = [*operands[: carried.start], *carry[0], *slices[0]]
        results, state, more = step(inputs, carry[1], slices[1])
        return (results[returned], state), (results[returned.stop :], more)

    (last, state), (stacked, more) = lax.scan(
        one_step, ([*operands[carried]], state), ([*operands[carried.stop :]], each),
        settings["length"], reverse=settings["reverse"], unroll=settings["unroll"],
    )  # fmt: skip
    return [*last, *stacked], state, more


def looped(
    equation: Any, operands: list[Any], body: Body, state: Any, test: Body
) -> tuple[list[Any], Any]:
    """The results and the last state of a `while`, whose condition is run by `test`."""
    settings = equation.params
    first, last = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def running(loop: tuple[list[Any], Any]) -> Array:
        return test(settings["cond_jaxpr"], operands[:first] + loop[0], loop[1])[0][0]

    def one_pass(loop: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        moved, state = body(settings["body_jaxpr"], operands[first:last] + loop[0], loop[1])
        if is_rebuildable(equation):
            return moved, state
        # Under `vmap` each member has its own test, along the leading axes.
        runs, pairs = running(loop), zip(moved, loop[0], strict=True)
        return [jnp.where(runs.T, new.T, old.T).T for new, old in pairs], state

    return lax.while_loop(lambda loop: jnp.any(running(loop)), one_pass, (operands[last:], state))

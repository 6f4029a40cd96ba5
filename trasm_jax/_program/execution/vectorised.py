"""Prepare a program for `vmap`, so that a member with nothing to do costs and harms nothing.

Under `vmap` every member takes every branch, and every pass of a loop until the last member ends.
The results that are not wanted are dropped. But they are computed from stale numbers or NaN, on
which an inner loop runs to its limit and a user's callback may raise.

So here a member that has left a loop, or is not in a branch, repeats the work of one that is. A
branch that no member takes is skipped. All that a batch computes, some single solve computes too.
Plain arithmetic is left to `vmap`: it cannot fail, and skipping it would cost a synchronisation.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.lax import while_loop

from trasm_jax._jaxprs.control_flow import is_rebuildable, rebuilt
from trasm_jax._jaxprs.read import (
    CALLS,
    CHECKPOINTS,
    RULED,
    callee,
    definition,
    equations,
    holds_arrays,
    nested,
    variables,
)
from trasm_jax._jaxprs.rebuild import apply, evaluate
from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.branching import any_in_batch, only_if


def evaluate_member(program: Any, inputs: Sequence[Any]) -> list[Any]:
    """The program's results for one member of a batch."""
    shared = set()  # The variables that are known to be equal in all members.

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if _is_reduced_over_batch(equation) or shared.issuperset(variables(equation.invars)):
            shared.update(equation.outvars)
        if all(map(_is_arithmetic, nested(equation))):
            return apply(equation, operands)
        if name in (*CALLS, *RULED, *CHECKPOINTS):  # Nothing is differentiated any more.
            return evaluate_member(callee(equation), operands)
        if not (is_rebuildable(equation) and holds_arrays(equation)):
            return apply(equation, operands)
        if name == "while":
            return _loop(equation.params, operands)
        if name == "cond" and not shared.issuperset(variables(equation.invars[:1])):
            return _branches(equation.params["branches"], *operands)
        return rebuilt(equation, operands, lambda body, v, _: (evaluate_member(body, v), ()))[0]

    return evaluate(program, inputs, rule)


def _is_arithmetic(program: Any) -> bool:
    """Whether its cost is fixed, and it calls nothing outside XLA."""
    return not any(
        e.effects or e.primitive.name in ("while", "pure_callback", "ffi_call")
        for e in equations(program)
    )


def _is_reduced_over_batch(equation: Any) -> bool:
    is_custom = equation.primitive.name == "custom_vmap_call"
    return is_custom and definition(next(nested(equation)))[0] == "_least"


def _loop(settings: dict[str, Any], operands: list[Any]) -> list[Any]:
    first, last = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def tested(carry: list[Any]) -> tuple[Array, list[Any]]:
        return evaluate_member(settings["cond_jaxpr"], operands[:first] + carry)[0], carry

    def one_pass(loop: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        active, carry = loop
        inputs = _of_an_active_member(active, operands[first:last] + carry)
        return tested(choose(active, evaluate_member(settings["body_jaxpr"], inputs), carry))

    return while_loop(lambda loop: any_in_batch(loop[0]), one_pass, tested(operands[last:]))[1]


def _branches(branches: Sequence[Any], index: Array, *inputs: Any) -> list[Any]:
    def results(branch: Any, active: Array) -> list[Any]:
        if _is_arithmetic(branch):
            return evaluate(branch, inputs)
        return only_if(
            active, lambda: evaluate_member(branch, _of_an_active_member(active, [*inputs]))
        )

    chosen = results(branches[0], jnp.equal(index, 0))
    for k, branch in enumerate(branches[1:], 1):
        active = jnp.equal(index, k)
        chosen = choose(active, results(branch, active), chosen)
    return chosen


@custom_vmap
def _of_an_active_member(active: Array, values: list[Any]) -> list[Any]:
    """A member's own values if it is active, and otherwise those of the first that is."""
    return values


@_of_an_active_member.def_vmap
def _(size: int, batched: Any, active: Array, values: list[Any]) -> tuple[list[Any], list[bool]]:
    def filled(value: Array) -> Array:
        return jax.vmap(choose, (0, 0, None))(active, value, value[active.argmax()])

    if batched[0]:
        values = [filled(v) if varies else v for v, varies in zip(values, batched[1], strict=True)]
    # Under a further `vmap`, a whole batch without an active member takes another's values.
    return _of_an_active_member(active.any(), values), batched[1]

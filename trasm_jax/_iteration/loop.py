"""The iteration of the paper's Fig. 5, as one `lax.while_loop`.

A pass begins at Step 4, with the trial point that the pass before proposed. The start is the first
trial point. So the user's functions stand in the loop once with their first derivatives, and once
with their Hessian. The stages of `stages.py` differ in how they take each step of the figure.
"""

from collections.abc import Sequence
from typing import Any

from jax import Array

from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import lax
from trasm_jax._kernels.branching import only_if, or_else

from .problem import Point, Problem
from .stage import HessianRequest, PointRequest, Stage
from .stages import Turn, has_turn
from .state import State


def iterate(problem: Problem, stages: Sequence[Stage], state: State, until: Array) -> State:
    """Run until none of the stages is due, or the next would take a step beyond `until`."""

    def one_pass(state: State) -> State:
        stage = Turn(stages, state, until)
        new = _evaluate(problem, state, stage.trial_point(state))  # f and c at x + u
        state = stage.accept_or_reject(state, new)  # Steps 4 and 5: ρ, the next x, and Δ
        linearised, request = stage.linearise(state)  # Step 1: the multipliers, and M
        hessian = _hessian(problem, state, request)  # B
        return stage.propose(state, new, linearised, hessian)  # Steps 2 and 3: s, and then u

    for stage in stages:
        state = stage.entered(state)
    state = lax.while_loop(lambda state: has_turn(stages, state, until), one_pass, state)
    return state._replace(certificate=None)


def _evaluate(problem: Problem, state: State, request: PointRequest | None) -> Point:
    if request is None:
        return state.point
    x, tight, wanted = request
    # A vectorised batch evaluates every member, so one that wants no point needs a safe one.
    x = x if wanted is True else choose(wanted, x, state.point.x)
    return or_else(wanted, lambda: problem.evaluate(x, tight), state.point)


def _hessian(problem: Problem, state: State, request: HessianRequest | None) -> Any:
    if request is None:
        return None
    x, multipliers, factor, wanted = request
    if problem.by_products:  # The linearised model costs one gradient, and cannot leave a branch.
        return problem.hessian(choose(wanted, x, state.point.x), multipliers, factor)
    return only_if(wanted, lambda: problem.hessian(x, multipliers, factor))

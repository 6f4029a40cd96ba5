"""The point that a user is shown."""

from trasm_jax._kernels.backend import lax, xp

from .problem import Point, Problem
from .state import State


def reported_point(problem: Problem, state: State) -> Point:
    """As the user's own functions have it.

    Factors need not meet their rows on the way, and centring leaves the epigraph rows slack.
    """
    x, factored = state.point.x, problem.sizes.factored
    if not (factored or (state.centre is not None and problem.adds_variables)):
        return state.point

    def tight() -> Point:
        return problem.evaluate(problem.factorised(x, xp.zeros((), x.dtype)) if factored else x)

    return lax.cond(state.steps >= (0 if factored else 1), tight, lambda: state.point)

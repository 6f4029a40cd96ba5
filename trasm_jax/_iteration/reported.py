"""The point that a user is shown, in the history and in the solution."""

from trasm_jax._kernels.backend import lax

from .problem import Point, Problem
from .state import State


def reported_point(problem: Problem, state: State) -> Point:
    """The current point with the values of the user's own functions.

    Factors need not meet their rows on the way, and an interior-point step leaves the epigraph rows
    slack.
    """
    factored = problem.sizes.factored
    if not (factored or (state.centre is not None and problem.sizes.added)):
        return state.point

    def tight() -> Point:
        x, f, rows = problem.tight_values(state.point.x)
        return state.point._replace(x=x, f=f, rows=rows)

    return lax.cond(state.steps >= (0 if factored else 1), tight, lambda: state.point)

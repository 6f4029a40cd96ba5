"""Where the centred step stands on the central path, and where it is heading."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.backend import lax

from ...problem import Point, Problem
from ...state import State


class Phase:
    """Whose turn it is, in a problem that has both the boxed and the centred step."""

    STARTING, CENTRING, OVER = range(3)


class Direction(NamedTuple):
    """The changes that a whole centred step would make, and how much of it to take."""

    x: Array
    multipliers: Array
    slack: Array
    dual: Array
    barrier_parameter: Array  # μ
    slope: Array  # of the barrier function
    noise: Array  # its rounding error
    step_length: Array  # of the trial point
    max_step_length: Array  # the fraction that keeps the slacks positive
    dual_step_length: Array  # the same for the duals
    active: Array  # the rows that are surely active, once the end is near


class Centre(NamedTuple):
    """What the centred step carries. `pairs.py` describes the slacks and duals."""

    phase: Array
    slack: Array
    dual: Array
    multipliers: Array
    size: Array  # of each row at first
    direction: Direction
    origin: Array  # the first x
    first_merit: Array
    max_violation: Array  # the greatest violation that a step may bring
    curvature_scale: Array
    shift: Array  # δ
    last_shift: Array  # the last that was not zero
    damping: Array  # the least δ of the next step
    poor_steps: Array
    barrier_increases: Array  # how often μ was raised
    steps_near_solution: Array  # the steps in a row that were near the end
    guess: Array | None  # the multipliers of a warm start


def reported_point(problem: Problem, state: State) -> Point:
    """The point as the user's own functions have it. Centring leaves the epigraph rows slack."""
    if state.centre is None or not problem.sizes.epigraph:
        return state.point
    return lax.cond(state.steps > 0, lambda: problem.evaluate(state.point.x), lambda: state.point)

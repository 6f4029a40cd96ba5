"""When an attempt ends, and when the boxed step takes its turn.

If centring fails with a free μ it starts again, with a monotone one and a trust region. Only then
does the boxed step go on from its point. That also leaves a saddle, along negative curvature. A
boxed step can cost a hundred factorisations, so a large problem is centred again once it has left
the saddle, and has a budget for them.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, largest
from trasm_jax._kernels.backend import lax, xp

from ...acceptance import penalty
from ...acceptance.trust_region import unconditional
from ...problem import Problem, Sizes
from ...state import RUNNING, State, Status
from ...units import move_inside, violations
from .line_search import trial_point
from .path import Attempt, Centre, Phase

MAX_STEPS = 400  # in one attempt
MAX_STEPS_NEAR_SOLUTION = 30  # in which the stopping test may fail
MAX_FACTORISATIONS = 1000  # by the boxed step of a large problem
RUNAWAY = 1e-6  # Of the way to divergence, which the boxed step needs to see for itself.


def has_handed_over(state: State) -> Array:
    return xp.bool_(True) if state.centre is None else state.centre.phase == Phase.OVER


def next_turn(problem: Problem, state: State, gives_up: Array) -> State:
    """The state with its next trial point, if that is not the boxed step's own."""
    centre, x = state.centre, state.point.x
    assert centre is not None
    attempt, near = centre.attempt, centre.steps_near_solution
    lingers = near > MAX_STEPS_NEAR_SOLUTION + state.plateau.patience
    runs_away = (xp.abs(x) > RUNAWAY * state.units.diverged_beyond).any()
    fails = gives_up | (state.steps >= attempt.step + MAX_STEPS)
    fails = fails | ~xp.isfinite(centre.direction.slope + inner(x, centre.direction.x))

    def ended() -> State:
        lower = penalty.merit(problem.sizes, state.penalty, state.point) <= attempt.merit
        boxed = handed_over(
            problem.sizes,
            state,
            centre,
            xp.where(lower | (near > 0), x, attempt.x),
            xp.bool_(False),
        )
        second = attempt._replace(warm=xp.bool_(False), monotone=xp.bool_(True))
        again = state._replace(
            trial=unconditional(_inside(problem, attempt.x), state.region.radius),
            centre=centre._replace(phase=xp.int32(Phase.STARTING), attempt=second),
        )
        return choose(attempt.monotone | (near > 0) | runs_away, boxed, again)

    def searching() -> State:
        own = state.trial._replace(x=trial_point(problem, state, centre))
        return state._replace(trial=choose(has_handed_over(state), state.trial, own))

    stops = (fails | lingers | runs_away) & ~has_handed_over(state) & (state.status == RUNNING)
    return lax.cond(stops, ended, searching)


def _inside(problem: Problem, x: Array) -> Array:
    return x if problem.bounds is None else move_inside(x, *problem.bounds)


def handed_over(sizes: Sizes, state: State, centre: Centre, x: Array, at_saddle: Array) -> State:
    """Multipliers from near the end set the penalty. Those of a failure would mislead."""
    y, weights = xp.where(centre.steps_near_solution > 0, state.multipliers, 0), state.penalty
    if weights is not None:
        m, count = len(state.point.rows), len(weights.row_scale)
        needed = penalty.FACTOR * largest(xp.abs(y[m - count : m]) * weights.row_scale)
        weights = weights._replace(parameter=xp.maximum(weights.parameter, needed))
    violation = largest(violations(sizes, state.point))
    attempt = centre.attempt._replace(
        x=state.point.x, violation=violation, step=state.steps, at_saddle=at_saddle
    )
    return state._replace(
        multipliers=y,
        trial=unconditional(x, state.region.radius),
        penalty=weights,
        centre=centre._replace(phase=xp.int32(Phase.OVER), attempt=attempt),
    )


def _ends_boxed_turn(state: State, attempt: Attempt) -> Array:
    """In a large problem: the saddle is left, or the budget is spent."""
    left = attempt.at_saddle & (state.region.last_progress > attempt.step + 1)
    return left | _is_spent(state)


def after_boxed_turn(sizes: Sizes, state: State) -> State:
    """Centring starts again. With the budget spent, that only takes it to the better point."""
    centre, x = state.centre, state.point.x
    assert centre is not None
    attempt = centre.attempt
    ends = _ends_boxed_turn(state, attempt) & (state.status == RUNNING)
    worse = largest(violations(sizes, state.point)) > attempt.violation + epsilon(x) ** 0.5
    attempt = attempt._replace(warm=xp.bool_(True), at_saddle=xp.bool_(False))
    centred = state._replace(
        trial=unconditional(xp.where(_is_spent(state) & worse, attempt.x, x), state.region.radius),
        centre=centre._replace(phase=xp.int32(Phase.STARTING), attempt=attempt),
    )
    return choose(ends, centred, state)


def status_at_start(state: State) -> Array:
    return xp.where(_is_spent(state), Status.STALLED.value, state.status)


def _is_spent(state: State) -> Array:
    count = state.region.factorisations
    return xp.bool_(False) if count is None else count >= MAX_FACTORISATIONS

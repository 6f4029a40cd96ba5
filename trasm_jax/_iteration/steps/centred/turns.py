"""When an attempt of the interior-point step ends, and when the boxed step takes over.

If an attempt with a free μ fails, a second starts with a monotone μ and a trust region. Only after
that does the boxed step go on from its point. The boxed step also leaves a saddle, along negative
curvature. It can cost a hundred factorisations a step, so a large problem has a budget for them,
and is centred again once it has left the saddle.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, largest
from trasm_jax._kernels.backend import lax, xp

from ...acceptance import penalty, steering
from ...acceptance.radius import unconditional
from ...acceptance.retreat import is_astray
from ...model import Step
from ...problem import Problem, Sizes
from ...state import State, Stop
from ...termination.divergence import growth
from ...units import move_inside, violations
from .line_search import trial_point
from .path import Centre, Phase
from .selection import is_large

MAX_ATTEMPT_STEPS = 400
MAX_STEPS_NEAR_SOLUTION = 30  # The stopping test may fail for this many steps near a solution.
MAX_BOXED_FACTORISATIONS = 1000  # The boxed step's budget in a large problem.
RUNAWAY = 1e13  # After this growth of x the boxed step takes over, since only it finds divergence.


def has_handed_over(state: State) -> Array:
    return xp.bool_(True) if state.centre is None else state.centre.phase == Phase.OVER


def next_turn(problem: Problem, state: State, gives_up: Array) -> State:
    """The state with its next trial point, unless the boxed step has proposed one already."""
    centre, x = state.centre, state.point.x
    assert centre is not None
    astray = is_astray(problem.sizes, state) & (state.stop == Stop.LEAST_VIOLATION)
    state = state._replace(stop=xp.where(astray, Stop.RUNNING, state.stop))
    attempt, near = centre.attempt, centre.steps_near_solution
    lingers = near > MAX_STEPS_NEAR_SOLUTION + state.plateau.patience
    runs_away = (growth(state) > RUNAWAY).any()
    fails = gives_up | astray | (state.steps >= attempt.step + MAX_ATTEMPT_STEPS)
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

    stops = (fails | lingers | runs_away) & ~has_handed_over(state) & (state.stop == Stop.RUNNING)
    return lax.cond(stops, ended, searching)


def _inside(problem: Problem, x: Array) -> Array:
    return x if problem.bounds is None else move_inside(x, *problem.bounds)


def handed_over(sizes: Sizes, state: State, centre: Centre, x: Array, at_saddle: Array) -> State:
    """The state from which the boxed step goes on at x.

    Multipliers from near a solution set the penalty. Those of a failed attempt would mislead, and
    are dropped.
    """
    y, weights = xp.where(centre.steps_near_solution > 0, state.multipliers, 0), state.penalty
    if weights is not None:
        m, count = len(state.point.rows), len(weights.row_scale)
        needed = steering.FACTOR * largest(xp.abs(y[m - count : m]) * weights.row_scale)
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


def after_boxed_turn(problem: Problem, state: State, step: Step) -> State:
    """Centre a large problem again once it has left the saddle, or spent its budget.

    With the budget spent, the new attempt only evaluates the better of the two rules' points, and
    stops.
    """
    if state.centre is None or not is_large(problem.sizes, state.point):
        return state
    sizes, x, attempt = problem.sizes, state.point.x, state.centre.attempt
    count = state.centre.boxed_factorisations + step.factorisations + 1
    centre, spent = (
        state.centre._replace(boxed_factorisations=count),
        count >= MAX_BOXED_FACTORISATIONS,
    )
    left = attempt.at_saddle & (state.region.last_progress > attempt.step + 1)
    worse = largest(violations(sizes, state.point)) > attempt.violation + epsilon(x) ** 0.5
    attempt = attempt._replace(warm=xp.bool_(True), at_saddle=xp.bool_(False))
    centred = state._replace(
        trial=unconditional(xp.where(spent & worse, attempt.x, x), state.region.radius),
        centre=centre._replace(phase=xp.int32(Phase.STARTING), attempt=attempt),
    )
    ends = (left | spent) & (state.stop == Stop.RUNNING)
    return choose(ends, centred, state._replace(centre=centre))


def stop_at_start(state: State) -> Array:
    assert state.centre is not None
    spent = state.centre.boxed_factorisations >= MAX_BOXED_FACTORISATIONS
    return xp.where(spent, Stop.NO_PROGRESS, state.stop)

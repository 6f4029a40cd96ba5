"""Which problems are centred, and when the centred and the boxed step hand over.

Centring settles thousands of rows at once, in some tens of factorisations, but it cannot leave a
saddle or show that a problem is infeasible. So it gives only the verdict of a clear minimum. In
every other case the boxed step goes on from its point.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, largest
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.dense import Dense

from ...acceptance import penalty
from ...acceptance.trust_region import unconditional
from ...model import Model, Step
from ...problem import Point, Problem
from ...state import Options, State
from ...termination.optimality import Optimality
from ...termination.probes import nudged
from ..sampling import draws
from .backtracking import trial_point
from .newton import is_convex_on_active_rows
from .pairs import Pairs
from .path import Centre, Phase

SPARSE_SIZE = 500  # Variables and rows, from which a sparse problem is centred.
DENSE_SIZE = 50  # A dense one needs this many variables and this many slacks,
MANY_INEQUALITIES = 300  # or this many inequalities.
TALL = 4  # With fewer l1 terms than this for each variable, the boxed step settles them well,
DENSE_SIZE_WITH_TERMS = 128  # and centring pays only from this size.
MAX_STEPS = 250
MAX_POOR_STEPS = 12  # in a row
MAX_STEPS_NEAR_SOLUTION = 10  # Steps near the end, in which the stopping test may fail.
NUDGE = 0.25  # in units, as a power of eps
RUNAWAY = 1e-6  # Of the way to divergence, which the boxed step needs to see for itself.


def is_centred(problem: Problem, options: Options, blank: Point) -> bool:
    if options.method not in ("auto", "centred") or options.quasi_newton:
        return False
    if options.method == "centred":
        return True
    sizes = problem.sizes
    if not isinstance(blank.jacobian, Dense):
        return sizes.n + sizes.m >= SPARSE_SIZE
    slacks = sizes.terms + sizes.inequalities + sizes.n * (problem.bounds is not None)
    least = DENSE_SIZE_WITH_TERMS if 0 < sizes.terms < TALL * sizes.n else DENSE_SIZE
    many = min(sizes.n, slacks) >= least or sizes.inequalities >= MANY_INEQUALITIES
    return many and not draws(sizes, blank.jacobian)


def may_end(
    problem: Problem, state: State, model: Model, step: Step, optimality: Optimality
) -> tuple[State, Optimality]:
    """Centring ends when the stopping test holds, which is a verdict only at a clear minimum."""
    centre = state.centre
    assert centre is not None
    clear = lax.cond(
        optimality.converged,
        lambda: is_convex_on_active_rows(centre, model, step),
        lambda: xp.bool_(False),
    )
    # A hair from a saddle the boxed step would see no more, so it starts a little way off.
    x = state.point.x
    beside = nudged(problem, x, epsilon(x) ** NUDGE * state.units.x)
    ended = _handed_over(state, centre, xp.where(clear, x, beside))
    return choose(optimality.converged, ended, state), optimality._replace(converged=clear)


def next_turn(pairs: Pairs, state: State) -> State:
    """The state with its next trial point, if that is not the boxed step's own."""
    centre, x = state.centre, state.point.x
    assert centre is not None
    runs_away = (xp.abs(x) > RUNAWAY * state.units.diverged_beyond).any()
    lingers = centre.steps_near_solution > MAX_STEPS_NEAR_SOLUTION + state.plateau.patience
    stalled = (centre.poor_steps >= MAX_POOR_STEPS) | lingers | runs_away
    stalled = stalled | (
        (state.steps >= MAX_STEPS)
        | ~xp.isfinite(centre.direction.slope + inner(x, centre.direction.x))
    )
    gained = penalty.merit(pairs.problem.sizes, state.penalty, state.point) <= centre.first_merit
    resumed = _handed_over(
        state, centre, xp.where(gained | (centre.steps_near_solution > 0), x, centre.origin)
    )
    searching = state._replace(trial=state.trial._replace(x=trial_point(pairs, state, centre)))
    return choose(centre.phase == Phase.CENTRING, choose(stalled, resumed, searching), state)


def _handed_over(state: State, centre: Centre, x: Array) -> State:
    """Multipliers from near the end set the penalty. Those of a failure would mislead."""
    y, weights = xp.where(centre.steps_near_solution > 0, centre.multipliers, 0), state.penalty
    if weights is not None:
        m, count = len(state.point.rows), len(weights.row_scale)
        needed = penalty.FACTOR * largest(xp.abs(y[m - count : m]) * weights.row_scale)
        weights = weights._replace(parameter=xp.maximum(weights.parameter, needed))
    return state._replace(
        multipliers=y,
        trial=unconditional(x, state.region.radius),
        penalty=weights,
        centre=centre._replace(phase=xp.int32(Phase.OVER)),
    )

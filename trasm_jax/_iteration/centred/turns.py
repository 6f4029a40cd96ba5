"""Which problems are centred, and when the centred and the boxed step hand over.

Centring settles thousands of rows at once, in some tens of factorisations, but it cannot leave a
saddle or show that a problem is infeasible. So it gives only the verdict of a clear minimum. In
every other case the boxed step goes on from its point.

A warm start is likely to have its rows settled already, so there the boxed step has the first turn.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._kernels.arrays import choose, divide, inner, largest, norm
from ..._kernels.dense import Dense
from .. import penalty
from ..acceptance import unconditional
from ..model import Model, Step
from ..sampling import draws
from ..state import RUNNING, Centre, Options, Phase, Point, Problem, Ray, State
from ..stopping import Progress
from ..units import move_inside, objective_slopes
from .newton import is_convex_on_firm_rows
from .pairs import Pairs
from .search import trial_point, violation

SPARSE_SIZE = 500  # Variables and rows, from which a sparse problem is centred.
DENSE_SIZE = 50  # A dense one needs this many variables and this many slacks,
MANY_INEQUALITIES = 300  # or this many inequalities.
WARM_STEPS = 5
MAX_STEPS = 250
MAX_SETBACKS = 12  # in a row
MAX_RIPE = 10  # Steps near the end, in which the stopping test may fail.
RUNAWAY = 1e-6  # Of the way to the horizon, which the boxed step needs to see for itself.
FAR = 10.0  # A slack of more than this many units starts with a lower price.
LEAST = 0.01  # A first slack is at least this share of the typical one, and that of a unit.
WORSE = 10.0  # The violation may rise to this multiple of its first value, or to LEAST.


def is_centred(problem: Problem, options: Options, blank: Point) -> bool:
    if options.method not in ("auto", "centred") or options.quasi_newton:
        return False
    if options.method == "centred":
        return True
    sizes = problem.sizes
    if not isinstance(blank.jacobian, Dense):
        return sizes.n + sizes.m >= SPARSE_SIZE
    slacks = sizes.terms + sizes.inequalities + sizes.n * (problem.bounds is not None)
    many = min(sizes.n, slacks) >= DENSE_SIZE or sizes.inequalities >= MANY_INEQUALITIES
    return many and not draws(sizes, blank.jacobian)


def blank_centre(problem: Problem, x: Array, multipliers: Array, warm: bool) -> Centre:
    zero, rows = jnp.zeros((), x.dtype), jnp.zeros_like(multipliers)
    slack, none = jnp.zeros(len(Pairs.of(problem).live), x.dtype), jnp.int32(0)
    ray = Ray(jnp.zeros_like(x), rows, slack, slack, *[zero] * 6, rows > 0)
    phase = jnp.int32(Phase.WAITING if warm else Phase.STARTING)
    return Centre(phase, slack, slack, rows, rows, ray, x, *[zero] * 6, none, none)


def started(pairs: Pairs, state: State, centre: Centre, model: Model) -> Centre:
    """Slacks of the rows' typical size, with prices of the size of the objective's slope."""
    sizes, point, value = pairs.problem.sizes, state.point, pairs.values(state.point)
    size = jnp.maximum(model.norm, LEAST * jnp.abs(value))
    unit, room = pairs.spread(size), -pairs.signed(pairs.spread(value))
    index = jnp.arange(len(room)) - 2 * sizes.terms
    is_inequality = (index >= 0) & (index < sizes.inequalities)

    def mean(v: Array, chosen: Array) -> Array:
        return divide(jnp.where(chosen, jnp.abs(v), 0).sum(), chosen.sum().astype(v.dtype))

    pad = mean(room, pairs.is_term)
    pad = jnp.where(pad > 0, pad, LEAST * mean(unit, pairs.is_term))
    typical = unit * jnp.maximum(mean(room / unit, is_inequality), LEAST)
    slack = jnp.where(room > 0, jnp.maximum(room, is_inequality * LEAST * typical), typical)
    slack = jnp.where(pairs.is_term, jnp.maximum(room, 0) + pad, slack)
    slope = norm(objective_slopes(sizes, point) * state.units.x) / sizes.n**0.5
    price = jnp.where(slope > 0, slope, 1) / jnp.maximum(unit, slack / FAR)
    price = jnp.where(pairs.is_term, 1, price * pairs.live)
    centre = centre._replace(
        phase=jnp.int32(Phase.CENTRING),
        slack=slack,
        price=price,
        multipliers=pairs.collect(pairs.signed(price)),
        size=size,
        origin=point.x,
        first_merit=penalty.merit(sizes, state.penalty, point),
    )
    tolerated = jnp.maximum(WORSE * violation(pairs, centre, point, slack), LEAST)
    return centre._replace(tolerated=tolerated)


def may_end(state: State, model: Model, step: Step, progress: Progress) -> tuple[State, Progress]:
    """Centring ends when the stopping test holds, which is a verdict only at a clear minimum."""
    centre = state.centre
    assert centre is not None
    clear = lax.cond(
        progress.converged,
        lambda: is_convex_on_firm_rows(centre, model, step),
        lambda: jnp.bool_(False),
    )
    ended = _handed_over(state, centre, state.point.x)
    return choose(progress.converged, ended, state), progress._replace(converged=clear)


def next_turn(pairs: Pairs, state: State) -> State:
    """The state with its next trial point, if that is not the boxed step's own."""
    centre, x, bounds = state.centre, state.point.x, pairs.problem.bounds
    assert centre is not None
    runs_away = (jnp.abs(x) > RUNAWAY * state.units.horizon).any()
    stalled = (centre.setbacks >= MAX_SETBACKS) | (centre.ripe > MAX_RIPE) | runs_away
    stalled |= (state.steps >= MAX_STEPS) | ~jnp.isfinite(centre.ray.slope + inner(x, centre.ray.x))
    gained = penalty.merit(pairs.problem.sizes, state.penalty, state.point) <= centre.first_merit
    resumed = _handed_over(state, centre, jnp.where(gained | (centre.ripe > 0), x, centre.origin))
    searching = state._replace(trial=state.trial._replace(x=trial_point(pairs, state, centre)))
    state = choose(centre.phase == Phase.CENTRING, choose(stalled, resumed, searching), state)

    due = (centre.phase == Phase.WAITING) & (state.steps >= WARM_STEPS) & (state.status == RUNNING)
    starting = state._replace(
        trial=unconditional(x if bounds is None else move_inside(x, *bounds), state.radius),
        centre=centre._replace(phase=jnp.int32(Phase.STARTING)),
    )
    return choose(due & (state.idle == 0), starting, state)


def _handed_over(state: State, centre: Centre, x: Array) -> State:
    """Multipliers from near the end set the penalty. Those of a failure would mislead."""
    y, weights = jnp.where(centre.ripe > 0, centre.multipliers, 0), state.penalty
    if weights is not None:
        m, count = len(state.point.rows), len(weights.size)
        needed = penalty.FACTOR * largest(jnp.abs(y[m - count : m]) * weights.size)
        weights = weights._replace(level=jnp.maximum(weights.level, needed))
    return state._replace(
        multipliers=y,
        trial=unconditional(x, state.radius),
        penalty=weights,
        centre=centre._replace(phase=jnp.int32(Phase.OVER)),
    )

"""The penalty weights, which the paper leaves open.

Constraint i has the weight level/sizeᵢ, where sizeᵢ follows the length of its gradient, so that
its units do not matter. The penalty is exact once each weight exceeds its multiplier, and far
larger weights make curved constraints slow to follow. So the level is steered by what the step
would do, as in Byrd, Nocedal and Waltz, "Steering exact penalty methods". To first order it has a

    price    the rise of the objective, and a
    relief   the fall of the weighted violation.

The level rises, and the step is found again, if the step buys objective with violation, if its
price eats most of its relief, or if the iteration settles at an infeasible point. It falls towards
the multipliers when a step would remove nearly all the violation. If it has risen until the
objective is lost in its rounding and the violation is still stationary, the problem is locally
infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, largest, norm
from trasm_jax._kernels.matrix import row_lengths

from ..model import Model, Step
from ..state import Penalty, Point, Sizes, State, Units
from ..termination.optimality import POLISHED, Progress
from ..units import objective, objective_slopes, violations

HEADROOM = 10.0  # The first level, over the objective's gradient.
FACTOR = 4.0  # By which the level rises or falls, and its target over the multipliers.
MAX_CUTS = 50  # A finite number, so that the penalty function settles.
MAX_RESIZES = 200  # Likewise, the steps in which the sizes follow the gradients.
DRIFT = 10.0  # How far a gradient may drift from its recorded size.
LEAST_SIZE = 0.01  # Of a constraint, as a share of its value.
TRADE = 0.5  # The objective may offset this share of a step's change in the violation.
GRAZE = 0.01  # A step that passes a kink by under this share of its length only grazes it,
SPARE = 0.5  # if its multiplier is under this share of its weight.
BALANCED = 0.1  # The constraints balance the objective if they leave this share of its gradient,
CREEPING = 0.01  # and the iteration has settled if it then gains under this share of the violation.
MENDED = 0.1  # The level may fall when a step leaves under this share of the violation,
SURPLUS = 2.0  # and it is this many times its target.
LEAP = 100.0  # One far above its target falls to this multiple of their geometric mean.
SOFT = 0.9  # A kept row is about to give way when its multiplier is this share of its weight.
NEARLY = 1e-3  # Constraints are nearly met within this share of their first size.
EASY = 1e3  # A level that has risen further than this is in trouble.
CRAMPED = 0.2  # So is a smaller radius than this: the curvature of the violation then matters.


class _Trade(NamedTuple):
    """What a step does, without ½sᵀBs: that grows with the weights, and no test may."""

    violation: Array  # weighted, before the step
    relief: Array
    price: Array
    bought: Array  # the rise of the violation, without the rows that the step only grazes
    residual: Array  # ‖g + Aᵀy‖


def merit(sizes: Sizes, penalty: Penalty | None, point: Point) -> Array:
    """The penalty function Υ."""
    if penalty is None:
        return objective(sizes, point)
    return objective(sizes, point) + inner(penalty.level / penalty.size, violations(sizes, point))


def observe(sizes: Sizes, penalty: Penalty, point: Point, units: Units, steps: Array) -> Penalty:
    """Fit the weights to a new point. A level or size of zero is not known yet."""
    size = _followed_sizes(sizes, penalty, point, units, steps)
    level = jnp.where(penalty.level > 0, penalty.level, _first_level(sizes, point, units))
    return _with_closest(sizes, penalty, point)._replace(
        level=level,
        size=size,
        first_level=jnp.where(steps == 0, level, penalty.first_level),
        first_size=jnp.where(steps == 0, size, penalty.first_size),
    )


def _followed_sizes(
    sizes: Sizes, penalty: Penalty, point: Point, units: Units, steps: Array
) -> Array:
    lengths = row_lengths(point.jacobian, units.x)[sizes.terms :]
    now = jnp.maximum(lengths, LEAST_SIZE * jnp.abs(point.rows[sizes.terms :]))
    old = jnp.where(penalty.size > 0, penalty.size, jnp.where(now > 0, now, 1))
    follow = (now > 0) & (steps < MAX_RESIZES) & ~penalty.levelled
    return jnp.where(follow, jnp.clip(old, now / DRIFT, now * DRIFT), old)


def _first_level(sizes: Sizes, point: Point, units: Units) -> Array:
    slope = norm(objective_slopes(sizes, point) * units.x)
    slope = jnp.where(slope > 0, slope, jnp.abs(objective(sizes, point)))
    return HEADROOM * jnp.where(slope > 0, slope, 1)


def _with_closest(sizes: Sizes, penalty: Penalty, point: Point) -> Penalty:
    violation = violations(sizes, point)
    measures = jnp.stack([violation.sum(), largest(violation), objective(sizes, point)])
    closer = penalty._replace(closest=point.x, closest_measures=measures)
    return choose(measures[0] < penalty.closest_measures[0], closer, penalty)


def rigid_rows(sizes: Sizes, state: State) -> Array:
    """The equalities, until the penalty has trouble with them.

    Along a chain of equalities, such as a discretised ODE, releasing one only moves the violation
    to its neighbour.
    """
    is_equality = jnp.asarray(sizes.kinds(len(state.multipliers)).equality)
    if state.penalty is None:
        return is_equality
    easy = state.penalty.level <= EASY * jnp.maximum(state.penalty.first_level, state.units.slope)
    return is_equality & easy & (state.idle < POLISHED) & (state.radius > CRAMPED)


def steer(
    sizes: Sizes, state: State, model: Model, step: Step, progress: Progress
) -> tuple[State, Array]:
    """Change the weights, and withdraw the trial point if they rise. Also whether to give up."""
    if state.penalty is None:
        return state, jnp.bool_(False)
    penalty, again, hopeless = _reweigh(sizes, state.penalty, state.units, model, step, progress)
    if sizes.kept:
        soft = _is_soft(sizes, state.penalty, model, step)
        firmer = state.penalty._replace(firmness=FACTOR * state.penalty.firmness)
        penalty, again, hopeless = choose(soft, firmer, penalty), again | soft, hopeless & ~soft
    state = state._replace(penalty=penalty, trial=state.trial._replace(pending=~again))
    zero = jnp.zeros_like(state.idle)
    fresh = state._replace(idle=zero, setbacks=zero, radius=jnp.ones_like(state.radius))
    return choose(again & progress.stuck, fresh, state), hopeless


def _reweigh(
    sizes: Sizes, penalty: Penalty, units: Units, model: Model, step: Step, progress: Progress
) -> tuple[Penalty, Array, Array]:
    """The new weights, whether the step must be found again, and whether to give up."""
    trade = _trade(sizes, model, step)
    usage = largest((jnp.abs(step.multipliers) / model.hi)[sizes.terms : sizes.m])
    settles = _settles(sizes, penalty, model, step, progress, trade)
    violated = ~progress.feasible & ~_is_only_rounding(sizes, penalty, model, trade)
    too_low = _buys(trade) | violated & (_eats(trade) | settles)

    saturated = _is_saturated(penalty, units)
    rise = too_low & ~saturated
    cut, lower = _cut(penalty, trade, usage)
    cut &= ~rise
    hopeless = saturated & violated
    hopeless &= _violation_is_stationary(sizes, penalty, model, step, progress, trade)
    # Equal weights seek the least violation in the user's units, and may find a way out.
    levelling = hopeless & ~penalty.levelled
    penalty = penalty._replace(
        level=jnp.where(rise, FACTOR * penalty.level, jnp.where(cut, lower, penalty.level)),
        size=jnp.where(levelling, penalty.size.min(), penalty.size),
        cuts=penalty.cuts + cut,
        levelled=(penalty.levelled | levelling) & ~progress.feasible,
    )
    return penalty, rise | levelling, hopeless & ~levelling


def _trade(sizes: Sizes, model: Model, step: Step) -> _Trade:
    own = slice(sizes.terms, sizes.m)
    moved = model.value + model.rows.dot(step.step)
    moved = jnp.where(jnp.abs(moved) <= model.noise, 0, moved)
    before, after = model.cost(model.value), model.cost(moved)
    # A long step may overshoot a kink by a hair. Its multiplier shows that it did not pay to.
    spare = jnp.abs(step.multipliers) < SPARE * model.hi
    grazed = spare & (jnp.abs(moved) <= GRAZE * step.length)
    return _Trade(
        violation=before[own].sum(),
        relief=before[own].sum() - after[own].sum(),
        price=inner(model.gradient, step.step) + (after - before)[: sizes.terms].sum(),
        bought=jnp.where(grazed, 0, after - before)[own].sum(),
        residual=norm(model.rows.combine(model.gradient, step.multipliers)),
    )


def _buys(trade: _Trade) -> Array:
    """The step adds violation, and the objective pays for it."""
    return (trade.relief < 0) & (trade.bought > 0) & (trade.price < TRADE * trade.relief)


def _eats(trade: _Trade) -> Array:
    """The step removes violation, but the objective takes most of the gain back."""
    return (trade.relief > 0) & (trade.price > TRADE * trade.relief)


def _settles(
    sizes: Sizes, penalty: Penalty, model: Model, step: Step, progress: Progress, trade: _Trade
) -> Array:
    """With these weights, the iteration will not get much further."""
    pull = model.rows.matrix.tdot(step.multipliers[: sizes.m] * sizes.kinds().term)
    allowed = BALANCED * norm(model.gradient + pull) + progress.tol * penalty.level
    creeping = (trade.residual <= allowed) & (step.gain < CREEPING * trade.violation)
    return creeping | progress.stuck | progress.diverged


def _is_only_rounding(sizes: Sizes, penalty: Penalty, model: Model, trade: _Trade) -> Array:
    """No weight can remove such a violation.

    Far away a contradiction looks the same, so the constraints must have been nearly met before.
    """
    noise = jnp.where(model.value >= 0, model.hi * model.noise, 0)[sizes.terms : sizes.m]
    were_met = penalty.closest_measures[1] <= NEARLY * penalty.first_size.min()
    return were_met & (trade.violation <= largest(noise))


def _is_saturated(penalty: Penalty, units: Units) -> Array:
    """At this level the objective is lost in the rounding of the penalty."""
    return epsilon(penalty.level) * penalty.level >= jnp.maximum(penalty.first_level, units.slope)


def _violation_is_stationary(
    sizes: Sizes, penalty: Penalty, model: Model, step: Step, progress: Progress, trade: _Trade
) -> Array:
    heaviest = largest(model.hi[sizes.terms : sizes.m] + penalty.level)
    balanced = trade.residual <= jnp.sqrt(progress.tol) * heaviest
    no_gain = step.gain <= progress.tol * trade.violation
    runs_away = progress.diverged & (trade.relief <= progress.tol * trade.violation)
    return balanced & no_gain | runs_away


def _cut(penalty: Penalty, trade: _Trade, usage: Array) -> tuple[Array, Array]:
    """Whether the level may fall, and to what. `usage` is the largest |y| over its weight."""
    target = FACTOR * usage * penalty.level
    mends = trade.violation - trade.relief <= MENDED * trade.violation
    may = mends & (penalty.cuts < MAX_CUTS) & (target > 0) & (SURPLUS * target < penalty.level)
    lower = jnp.minimum(penalty.level / FACTOR, LEAP * jnp.sqrt(penalty.level * target))
    return may, jnp.maximum(target, lower)


def _is_soft(sizes: Sizes, penalty: Penalty, model: Model, step: Step) -> Array:
    """Whether the model would trade another row's violation for that of a kept row.

    The next evaluation would undo the trade, and no level could stop it.
    """
    kept = slice(sizes.m - sizes.kept, sizes.m)
    soft = (step.multipliers[kept] >= SOFT * model.hi[kept]).any()
    return soft & (penalty.firmness < epsilon(model.hi) ** -0.5)

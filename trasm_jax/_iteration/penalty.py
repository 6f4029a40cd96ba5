"""The penalty weights, which the paper leaves open.

All weights share one level. Each is divided by the size of its constraint's gradient, so that the
units of a constraint do not matter.
"""

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import choose, epsilon, inner, largest, norm
from .._kernels.matrix import row_lengths
from .model import Model, Step
from .state import Penalty, Point, Sizes, State, Units
from .stopping import POLISHED, Progress
from .units import objective, objective_slopes, violations

HEADROOM = 10.0  # The first level, over the objective's gradient.
FACTOR = 4.0  # By which the level rises or falls, and its target over the multipliers.
MAX_CUTS = 50  # A finite number, so that the penalty function settles.
MAX_RESIZES = 200  # Likewise, the steps in which the sizes follow the gradients.
DRIFT = 10.0  # How far a gradient may drift from its recorded size.
GRAZE = 0.01  # A step that passes a kink by under this share of its length only grazes it.
EASY = 1e3  # A level that has risen further than this is in trouble.
CRAMPED = 0.2  # So is a smaller radius than this: the curvature of the violation then matters.
FLAT = 0.01  # The least size of a constraint, as a share of its value.


def merit(sizes: Sizes, penalty: Penalty | None, point: Point) -> Array:
    """The penalty function Υ."""
    if penalty is None:
        return objective(sizes, point)
    return objective(sizes, point) + inner(penalty.level / penalty.size, violations(sizes, point))


def observe(sizes: Sizes, penalty: Penalty, point: Point, units: Units, steps: Array) -> Penalty:
    """Fit the weights to a new point. A level or size of zero is not known yet."""
    lengths = row_lengths(point.jacobian, units.x)[sizes.terms :]
    now = jnp.maximum(lengths, FLAT * jnp.abs(point.rows[sizes.terms :]))
    old = jnp.where(penalty.size > 0, penalty.size, jnp.where(now > 0, now, 1))
    follow = (now > 0) & (steps < MAX_RESIZES) & ~penalty.levelled
    size = jnp.where(follow, jnp.clip(old, now / DRIFT, now * DRIFT), old)

    slope = norm(objective_slopes(sizes, point) * units.x)
    slope = jnp.where(slope > 0, slope, jnp.abs(objective(sizes, point)))
    level = jnp.where(penalty.level > 0, penalty.level, HEADROOM * jnp.where(slope > 0, slope, 1))

    violation = violations(sizes, point)
    measures = jnp.stack([violation.sum(), largest(violation), objective(sizes, point)])
    closest, measures = choose(
        measures[0] < penalty.closest_measures[0],
        (point.x, measures),
        (penalty.closest, penalty.closest_measures),
    )
    first_level = jnp.where(steps == 0, level, penalty.first_level)
    first_size = jnp.where(steps == 0, size, penalty.first_size)
    return penalty._replace(
        level=level, size=size, first_level=first_level, first_size=first_size,
        closest=closest, closest_measures=measures,
    )  # fmt: skip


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
        own = slice(sizes.m - sizes.kept, sizes.m)
        soft = (step.multipliers[own] >= 0.9 * model.hi[own]).any()
        soft &= state.penalty.firmness < epsilon(model.hi) ** -0.5
        firmer = state.penalty._replace(firmness=FACTOR * state.penalty.firmness)
        penalty, again, hopeless = choose(soft, firmer, penalty), again | soft, hopeless & ~soft
    state = state._replace(penalty=penalty, trial=state.trial._replace(pending=~again))
    zero = jnp.zeros_like(state.idle)
    fresh = state._replace(idle=zero, setbacks=zero, radius=jnp.ones_like(state.radius))
    return choose(again & progress.stuck, fresh, state), hopeless


def _reweigh(
    sizes: Sizes, penalty: Penalty, units: Units, model: Model, step: Step, progress: Progress
) -> tuple[Penalty, Array, Array]:
    own = slice(sizes.terms, sizes.m)
    moved = model.value + model.rows.dot(step.step)
    moved = jnp.where(jnp.abs(moved) <= model.noise, 0, moved)
    before, after = model.cost(model.value), model.cost(moved)
    violation, remaining = before[own].sum(), after[own].sum()
    # Without ½sᵀBs, which grows with the weights: each test must stop firing as they rise.
    price = inner(model.gradient, step.step) + (after - before)[: sizes.terms].sum()
    relief = violation - remaining

    # A long step may overshoot a kink by a hair. A multiplier inside its limits shows that it did
    # not pay to.
    grazed = (jnp.abs(step.multipliers) < model.hi / 2) & (jnp.abs(moved) <= GRAZE * step.length)
    bought = jnp.where(grazed, 0, after - before)[own].sum()
    buys = (relief < 0) & (bought > 0) & (-price > -0.5 * relief)
    eats = (relief > 0) & (price > 0.5 * relief) & ~progress.feasible
    residual = norm(model.rows.combine(model.gradient, step.multipliers))
    pull = model.rows.matrix.tdot(step.multipliers[: sizes.m] * sizes.kinds().term)
    flat = residual <= 0.1 * norm(model.gradient + pull) + progress.tol * penalty.level
    settles = ~progress.feasible & (flat & (step.gain < 0.01 * violation) | progress.stuck)
    settles |= ~progress.feasible & progress.diverged

    # At this level the objective is lost in the rounding of the penalty.
    saturated = epsilon(violation) * penalty.level >= jnp.maximum(penalty.first_level, units.slope)
    outgrown = progress.feasible & (jnp.abs(step.multipliers[own]) > model.hi[own]).any()
    rise = (buys | eats | settles | outgrown) & ~saturated
    stationary = residual <= jnp.sqrt(progress.tol) * largest(model.hi[own] + penalty.level)
    stationary &= (step.gain <= progress.tol * violation) | progress.stuck
    runs_away = progress.diverged & (relief <= progress.tol * violation)
    hopeless = saturated & ~progress.feasible & (stationary | runs_away)
    # Equal weights seek the least violation in the user's units, and may find a way out.
    levelling = hopeless & ~penalty.levelled

    target = FACTOR * penalty.level * largest(jnp.abs(step.multipliers[own]) / model.hi[own])
    cut = ~rise & (remaining <= 0.1 * violation) & (penalty.cuts < MAX_CUTS)
    cut &= (target < 0.5 * penalty.level) & (target > 0)
    lowered = jnp.minimum(penalty.level / FACTOR, 100 * jnp.sqrt(penalty.level * target))
    level = jnp.where(cut, jnp.maximum(target, lowered), penalty.level)
    penalty = penalty._replace(
        level=jnp.where(rise, FACTOR * penalty.level, level),
        size=jnp.where(levelling, penalty.size.min(), penalty.size),
        cuts=penalty.cuts + cut,
        levelled=(penalty.levelled | levelling) & ~progress.feasible,
    )
    return penalty, rise | levelling, hopeless & ~levelling

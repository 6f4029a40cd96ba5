"""The penalty weights, which the paper leaves open.

All weights share one level. Each is divided by the size of its constraint's gradient, so that the
units of a constraint do not matter.
"""

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import choose, epsilon, inner, largest, norm
from .model import Model, Step
from .state import Penalty, Point, Sizes, Units
from .stopping import Progress
from .units import objective, objective_slopes, violations

HEADROOM = 10.0  # The first level, over the objective's gradient.
FACTOR = 4.0  # By which the level rises or falls, and its target over the multipliers.
MAX_CUTS = 50  # A finite number, so that the penalty function settles.
MAX_RESIZES = 200  # Likewise, the steps in which the sizes follow the gradients.
DRIFT = 10.0  # How far a gradient may drift from its recorded size.
STRAIN = 0.5
FLAT = 0.01


def merit(sizes: Sizes, penalty: Penalty | None, point: Point) -> Array:
    """The penalty function Υ."""
    if penalty is None:
        return objective(sizes, point)
    return objective(sizes, point) + inner(penalty.level / penalty.size, violations(sizes, point))


def observe(sizes: Sizes, penalty: Penalty, point: Point, units: Units, steps: Array) -> Penalty:
    """Fit the weights to a new point. A level or size of zero is not known yet."""
    lengths = jnp.sqrt(point.jacobian.map(jnp.square).dot(units.x**2))[sizes.terms :]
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
        measures[0] <= penalty.closest_measures[0],
        (point.x, measures),
        (penalty.closest, penalty.closest_measures),
    )
    first_level = jnp.where(steps == 0, level, penalty.first_level)
    first_size = jnp.where(steps == 0, size, penalty.first_size)
    return Penalty(level, size, first_level, first_size, penalty.cuts, penalty.levelled, closest, measures)


def steer(
    sizes: Sizes, penalty: Penalty, units: Units, model: Model, step: Step, progress: Progress
) -> tuple[Penalty, Array, Array]:
    """The next weights, whether the step must be computed again, and whether to give up."""
    own = slice(sizes.terms, sizes.m)
    moved = model.value + model.rows.dot(step.step)
    moved = jnp.where(jnp.abs(moved) <= model.noise, 0, moved)
    before, after = model.cost(model.value), model.cost(moved)
    violation, remaining = before[own].sum(), after[own].sum()
    # Without ½sᵀBs, which grows with the weights: each test must stop firing as they rise.
    price = inner(model.gradient, step.step) + (after - before)[: sizes.terms].sum()
    relief = violation - remaining

    matters = remaining > 0
    buys = (relief < 0) & (-price > -0.5 * relief) & matters
    eats = (relief > 0) & (price > 0.5 * relief) & ~progress.feasible
    residual = norm(model.rows.combine(model.gradient, step.multipliers))
    pull = model.rows.matrix.tdot(jnp.where(jnp.arange(sizes.m) < sizes.terms, step.multipliers[: sizes.m], 0))
    flat = residual <= 0.1 * norm(model.gradient + pull) + progress.tol * penalty.level
    settles = ~progress.feasible & (flat & (step.gain < 0.01 * violation) | progress.stuck)

    saturated = epsilon(violation) * penalty.level >= jnp.maximum(penalty.first_level, units.slope)
    strained = (jnp.abs(step.multipliers[own]) >= STRAIN * model.hi[own]).any()
    rise = ((buys | eats) & strained | settles) & ~saturated
    stationary = residual <= jnp.sqrt(progress.tol) * largest(model.hi[own] + penalty.level)
    hopeless = saturated & ~progress.feasible & stationary
    hopeless &= (step.gain <= progress.tol * violation) | progress.stuck
    # Equal weights seek the least violation in the user's units, and may find a way out.
    levelling = hopeless & ~penalty.levelled

    target = FACTOR * largest(jnp.abs(step.multipliers / model.norm)[own] * penalty.size)
    cut = ~rise & (remaining <= 0.1 * violation) & (penalty.cuts < MAX_CUTS)
    cut &= (target < 0.5 * penalty.level) & (target > 0)
    level = jnp.where(cut, jnp.maximum(target, jnp.minimum(penalty.level / FACTOR, jnp.sqrt(penalty.level * target) * 100)), penalty.level)
    penalty = penalty._replace(
        level=jnp.where(rise, FACTOR * penalty.level, level),
        size=jnp.where(levelling, penalty.size.min(), penalty.size),
        cuts=penalty.cuts + cut,
        levelled=(penalty.levelled | levelling) & ~progress.feasible,
    )
    return penalty, rise | levelling, hopeless & ~levelling

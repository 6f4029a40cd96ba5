"""Steps 4 and 5 of the paper's Fig. 5: judge the trial point by ρ, and update the radius."""

from jax import Array

from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import xp

from ..domain import reached_limits
from ..problem import Point, Problem, Sizes
from ..state import State, Stop
from ..steps.quasi_newton import symmetric_rank_one
from ..termination.optimality import is_at_rounding
from ..units import objective_slopes, update_units
from . import penalty
from .radius import POOR, TrustRegion, next_radius

ACCEPT = 1e-4  # ζ of Fig. 5. Above this ρ the trial point is accepted.
SLOW_GAIN = 0.01  # Only steps that gain under this fraction of the merit let the units shrink.
REAL = 1e-5  # A reduction of this fraction of the merit, in any number of steps, is real progress.
COLLAPSED = 1e-4  # A radius below this has collapsed.
LOST_SLOPE = 1e-4  # A poor step may not cut the objective's slope in a variable to this fraction.


def accept_or_reject(problem: Problem, state: State, new: Point) -> tuple[State, Array, Array]:
    """The state after the trial point, the ratio ρ, and whether the point was accepted."""
    sizes, trial, old, first = problem.sizes, state.trial, state.point, state.steps < 0
    finite, before = is_finite(new), penalty.merit(sizes, state.penalty, old)
    reduction = before - penalty.merit(sizes, state.penalty, new)
    ratio = (reduction + trial.noise_allowance) / (
        trial.predicted_reduction + trial.noise_allowance
    )
    ratio = xp.where(trial.unconditional, 1, ratio)
    ratio = xp.where(finite & ~xp.isnan(ratio), ratio, -xp.inf)
    if problem.saturates:
        ratio = xp.where(
            (ratio < POOR) & _loses_a_variable(sizes, old, new), xp.minimum(ratio, 0), ratio
        )
    accepted = first | (ratio > ACCEPT)
    point, steps = choose(accepted, new, old), state.steps + 1

    region = _updated(state, ratio, accepted, reduction, before)
    if state.singular is not None:
        found = reached_limits(problem, old, new) & ~finite & ~state.singular
        region = region._replace(radius=xp.where(found.any(), state.region.radius, region.radius))
        state = state._replace(singular=state.singular | found)
    slow = xp.where(accepted, ~(reduction > SLOW_GAIN * xp.abs(before)), is_at_rounding(state))
    units = update_units(problem, state.units, point, first, slow)
    stop = xp.where(first & ~finite, Stop.NONFINITE, state.stop)
    state = state._replace(point=point, region=region, units=units, steps=steps, stop=stop)
    if state.penalty is not None:
        state = state._replace(penalty=penalty.observe(sizes, state.penalty, point, units, steps))
    if state.secant is not None:
        secant = symmetric_rank_one(state.secant, old, new, state.multipliers[: sizes.m], units.x)
        state = state._replace(
            secant=xp.where(finite & ~first & (ratio > -1), secant, state.secant)
        )
    return state, xp.where(first, xp.nan, ratio), accepted


def _updated(
    state: State, ratio: Array, accepted: Array, reduction: Array, merit: Array
) -> TrustRegion:
    region, trial, first = state.region, state.trial, state.steps < 0
    gains = accepted & (trial.unconditional | (reduction > trial.noise))
    idle_steps = xp.where(gains, 0, region.idle_steps + 1)
    radius = next_radius(trial, ratio)
    total = region.reduction + xp.where(accepted & ~first, reduction, 0)
    real = total > REAL * xp.minimum(xp.abs(merit), state.units.slope)
    return region._replace(
        radius=xp.where(first, region.radius, radius),
        idle_steps=idle_steps,
        poor_steps=xp.where(real, 0, region.poor_steps + ((ratio < POOR) & (radius < COLLAPSED))),
        reduction=xp.where(real, 0, total),
        last_progress=xp.where(real, state.steps + 1, region.last_progress),
    )


def _loses_a_variable(sizes: Sizes, old: Point, new: Point) -> Array:
    """Whether a step lands on a plateau, from which no slope would lead back."""
    return (objective_slopes(sizes, new) < LOST_SLOPE * objective_slopes(sizes, old)).any()


def is_finite(point: Point) -> Array:
    parts = (point.x, point.f, point.rows, point.gradient, point.jacobian.values)
    return xp.isfinite(sum((0 * part).sum() for part in parts))

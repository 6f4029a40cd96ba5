"""Steps 4 and 5 of the paper's Fig. 5: judge the trial point by ρ, and update the radius."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon
from trasm_jax._kernels.backend import xp

from ..domain import reached_limits
from ..problem import Point, Problem, Sizes
from ..state import State, Stop
from ..steps.quasi_newton import symmetric_rank_one
from ..termination.optimality import is_at_rounding
from ..units import objective_slopes, update_units
from . import penalty

ACCEPT = 1e-4  # ζ
POOR = 0.25  # Below this ρ the radius shrinks.
GOOD = 0.75  # η
SLOW = 0.01  # Only steps that gain under this fraction of the merit let the units shrink.
REAL = 1e-5  # A reduction of this fraction of the merit, in any number of steps, is real progress.
COLLAPSED = 1e-4  # A radius below this has collapsed.
LOST = 1e-4  # A poor step may not cut the objective's slope in a variable to this fraction.
GROW, SHRINK, RETREAT = 2.0, 0.5, 0.25  # The radius after a good, a poor and a harmful step.
MAX_RADIUS = 1e3  # The units grow with x, so this does not slow a long journey.


class Trial(NamedTuple):
    """A proposed point, with what is needed to judge it."""

    x: Array
    predicted_reduction: Array  # -Γ(s), the decrease that the model predicts
    length: Array  # of the step, in the trust region's norm
    radius: Array  # the one to update
    noise: Array  # the rounding error of the penalty function
    noise_allowance: Array  # what ρ allows for it
    pending: Array  # false if the penalty changed, and the step must be computed again
    unconditional: Array  # It is a restart, which is taken if it is finite.


class TrustRegion(NamedTuple):
    """The radius Δ, and the record of recent steps by which a stall is told."""

    radius: Array
    idle_steps: Array  # since the last reduction beyond rounding
    poor_steps: Array  # under a collapsed radius, since the last real progress
    reduction: Array  # since then
    last_progress: Array  # the step that made it


def first_region(n: int, zero: Array) -> TrustRegion:
    none = xp.int32(0)
    return TrustRegion(zero + _first_radius(n), none, none, zero, none)


def _first_radius(n: int) -> float:
    """Room for every variable to move by one unit."""
    return n**0.5


def unconditional(x: Array, radius: Array) -> Trial:
    zero, yes = xp.zeros_like(radius), xp.bool_(True)
    return Trial(x, zero, zero, radius, zero, zero, pending=yes, unconditional=yes)


def accept_or_reject(problem: Problem, state: State, new: Point) -> tuple[State, Array, Array]:
    """The state after the trial point, ρ, and whether the point was taken."""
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
    slow = xp.where(accepted, ~(reduction > SLOW * xp.abs(before)), is_at_rounding(state))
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
    radius = _next_radius(trial, ratio)
    total = region.reduction + xp.where(accepted & ~first, reduction, 0)
    real = total > REAL * xp.minimum(xp.abs(merit), state.units.slope)
    return region._replace(
        radius=xp.where(first, region.radius, radius),
        idle_steps=idle_steps,
        poor_steps=xp.where(real, 0, region.poor_steps + ((ratio < POOR) & (radius < COLLAPSED))),
        reduction=xp.where(real, 0, total),
        last_progress=xp.where(real, state.steps + 1, region.last_progress),
    )


def _next_radius(trial: Trial, ratio: Array) -> Array:
    shrunk = xp.where(ratio > 0, SHRINK, RETREAT) * xp.minimum(trial.length, trial.radius)
    grown = xp.minimum(GROW * trial.length, MAX_RADIUS * _first_radius(len(trial.x)))
    grown = xp.maximum(trial.radius, grown)
    radius = xp.where(ratio < POOR, shrunk, xp.where(ratio > GOOD, grown, trial.radius))
    return xp.maximum(radius, epsilon(radius) ** 2)


def _loses_a_variable(sizes: Sizes, old: Point, new: Point) -> Array:
    """Whether a step lands on a plateau, from which no slope would lead back."""
    return (objective_slopes(sizes, new) < LOST * objective_slopes(sizes, old)).any()


def is_finite(point: Point) -> Array:
    parts = (point.x, point.f, point.rows, point.gradient, point.jacobian.values)
    return xp.isfinite(sum((0 * part).sum() for part in parts))

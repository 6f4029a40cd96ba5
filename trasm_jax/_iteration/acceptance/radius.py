"""The trust region's radius Δ, the trial point that tests it, and the update by Fig. 5."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import epsilon
from trasm_jax._kernels.backend import xp

POOR = 0.25  # Below this ρ the radius shrinks.
GOOD = 0.75  # η of Fig. 5. Above this ρ the radius grows.
# The factors on the radius after a good, a poor and a harmful step.
GROW, SHRINK, RETREAT = 2.0, 0.5, 0.25
MAX_RADIUS = 1e3  # The units grow with x, so this does not slow a long journey.


class Trial(NamedTuple):
    """A proposed point, with what is needed to judge it."""

    x: Array
    predicted_reduction: Array  # -Γ(s), the decrease that the model predicts
    length: Array  # the step's length, in the trust region's norm
    radius: Array  # the radius that the step was found with
    noise: Array  # the rounding error of the penalty function
    noise_allowance: Array  # the rounding error that ρ allows for
    pending: Array  # False if the penalty changed, so that the step must be computed again.
    unconditional: Array  # The point is a restart, and is accepted if it is finite.


class TrustRegion(NamedTuple):
    """The radius Δ, and a record of recent steps that shows a stall."""

    radius: Array
    idle_steps: Array  # steps since the last reduction beyond rounding
    poor_steps: Array  # steps under a collapsed radius, since the last real progress
    reduction: Array  # the merit's reduction since the last real progress
    last_progress: Array  # the number of the step that made that progress


def first_region(n: int, zero: Array) -> TrustRegion:
    none = xp.int32(0)
    return TrustRegion(zero + _first_radius(n), none, none, zero, none)


def _first_radius(n: int) -> float:
    """The first radius, which lets every variable move by one unit."""
    return n**0.5


def unconditional(x: Array, radius: Array) -> Trial:
    zero, yes = xp.zeros_like(radius), xp.bool_(True)
    return Trial(x, zero, zero, radius, zero, zero, pending=yes, unconditional=yes)


def next_radius(trial: Trial, ratio: Array) -> Array:
    shrunk = xp.where(ratio > 0, SHRINK, RETREAT) * xp.minimum(trial.length, trial.radius)
    grown = xp.minimum(GROW * trial.length, MAX_RADIUS * _first_radius(len(trial.x)))
    grown = xp.maximum(trial.radius, grown)
    radius = xp.where(ratio < POOR, shrunk, xp.where(ratio > GOOD, grown, trial.radius))
    return xp.maximum(radius, epsilon(radius) ** 2)

"""The barrier parameter μ, as in Nocedal, Wächter and Waltz, "Adaptive barrier update strategies".

μ is in free mode for as long as each point improves on the earlier ones, in the infeasibility θ or
in the objective. Mehrotra's rule then sets it: a step with μ = 0 shows how far the complementarity
could fall. Otherwise μ is in monotone mode, and is lowered only once its barrier problem is solved,
as in WB 2.1. The monotone mode ensures convergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, largest, repeat
from trasm_jax._kernels.backend import xp

from .filter import augmented, first_filter, improves_on
from .path import Barrier, Centre, Iterate
from .slacks import Slacks

# A point improves if θ falls by this fraction of itself, or the objective by this fraction of the
# complementarity gap.
FILTER_MARGIN = 0.01
# The least centring parameter σ in a problem with factors. If μ fell faster, their multipliers
# would leave the dual cone.
ON_CONES = 0.1
GUARDED = 0.8  # The first monotone μ, over the mean complementarity.
KAPPA_EPSILON, KAPPA_MU, THETA_MU = 10.0, 0.2, 1.5  # κ_ε, κ_μ and θ_μ of WB (7)
MAX_MU_DECREASES = 8  # The most times that a monotone μ falls in one step.
RECENTRING = 10.0  # μ over the mean complementarity, after a step that a slack all but blocked
LARGE_DUAL = 100.0  # s_max of WB (5)


class Errors(NamedTuple):
    """The residuals of the scaled problem's optimality conditions."""

    dual: Array  # over the variables and the slacks
    primal: Array  # r
    complementarity: Array  # over the slacks


def first_barrier(parameter: Array, monotone: Array) -> Barrier:
    return Barrier(parameter, monotone, first_filter(parameter))


def optimality_error(slacks: Slacks, iterate: Iterate, errors: Errors) -> Callable[[Any], Array]:
    """E_μ of WB (5), as a function of μ."""
    duals = xp.abs(iterate.multipliers).sum() + iterate.dual.sum()
    count = xp.maximum((slacks.counts.sum() + slacks.live.sum()).astype(duals.dtype), 1)
    scale = xp.maximum(duals / count / LARGE_DUAL, 1)
    others = xp.maximum(largest(xp.abs(errors.dual)) / scale, largest(xp.abs(errors.primal)))
    most = largest(errors.complementarity)
    least = xp.where(slacks.live, errors.complementarity, most).min(initial=xp.inf)
    live = slacks.live.any()
    return lambda mu: xp.maximum(
        others, xp.where(live, xp.maximum(most - mu, mu - least), 0) / scale
    )


def guarded(slacks: Slacks, centre: Centre, errors: Errors, value: Array, floor: Array) -> Barrier:
    """The barrier at a new point: whether μ is now monotone, and if so its value.

    `value` is the scaled objective there.
    """
    barrier, infeasibility = centre.barrier, xp.abs(errors.primal).sum()
    error = optimality_error(slacks, centre.iterate, errors)
    margins = FILTER_MARGIN * infeasibility, FILTER_MARGIN * errors.complementarity.sum()
    free = improves_on(barrier.progress, infeasibility + margins[0], value + margins[1])
    free = free & ~centre.attempt.monotone & ~slacks.restoring
    falls_back = ~free & ~barrier.monotone
    parameter = xp.where(
        falls_back, GUARDED * slacks.mean(errors.complementarity), barrier.parameter
    )

    def lowered(_: Array, mu: Array) -> tuple[Array, Array]:
        solved = error(mu) <= KAPPA_EPSILON * mu
        return ~solved, xp.where(solved, xp.minimum(KAPPA_MU * mu, mu**THETA_MU), mu)

    parameter = xp.maximum(repeat(lowered, parameter, MAX_MU_DECREASES), floor)
    # Near the end, rounding and the landing on the bounds keep the error above μ.
    parameter = xp.where(centre.steps_near_solution > 0, floor, parameter)
    progress = choose(free, augmented(barrier.progress, infeasibility, value), barrier.progress)
    return Barrier(parameter, ~free, progress)


def only_monotone(slacks: Slacks, iterate: Iterate, barrier: Barrier) -> Barrier:
    """A barrier that stays monotone, after a free μ has given no acceptable step.

    The filter gets an entry on which no point can improve.
    """
    parameter = GUARDED * slacks.mean(iterate.slack * iterate.dual)
    least = xp.full_like(parameter, -xp.inf)
    return Barrier(parameter, xp.bool_(True), augmented(barrier.progress, least, least))


def mehrotra(
    slacks: Slacks, iterate: Iterate, affine: Iterate, floor: Array, blocked: Array
) -> tuple[Array, Array]:
    """Mehrotra's μ, and the target for each slack times its dual.

    `affine` is the direction for μ = 0.
    """
    primal = slacks.max_step_length(iterate.slack, affine.slack, 1.0)
    dual = slacks.max_step_length(iterate.dual, affine.dual, 1.0)
    before = slacks.mean(iterate.slack * iterate.dual)
    after = slacks.mean(
        (iterate.slack + primal * affine.slack) * (iterate.dual + dual * affine.dual)
    )
    parameter = xp.maximum(before * xp.minimum(divide(after, before), 1) ** 3, floor)
    if slacks.problem.sizes.factored:
        parameter = xp.maximum(parameter, ON_CONES * before)
    parameter = xp.where(blocked, RECENTRING * before, parameter)
    return parameter, parameter - xp.minimum(primal, dual) * affine.slack * affine.dual

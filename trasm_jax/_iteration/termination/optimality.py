"""The stopping test. Every comparison is false for NaN, so NaN never looks like convergence.

In scaled variables, with the multipliers y and the step s that the step rule has just found, a
point has converged if all of these hold:

    feasible     violationᵢ ≤ tol·min(1, ‖aᵢ‖)                     for each constraint
    stationary   |g + Aᵀy|ⱼ ≤ tol·max(|g| + |A|ᵀ|y|, floor)ⱼ        for each variable
    no gap       Σ (costᵢ - yᵢcᵢ) ≤ negligible                     rows with y ≠ sgn(c) are at kinks
    level        -Γ(s) ≤ negligible                                which rules out a saddle

where negligible = tol·(the objective's scale) + its rounding error. No measure is compared with
`tol` alone. Each has a scale taken from the problem, and 1 serves only as a cap on that scale: a
tiny problem is held to a tighter test, never a large one to a looser. Both of the first two
also allow for rounding, in proportion to |aᵢ|ᵀ|x| and to the curvature. The iteration stops on
that allowance only once its steps gain nothing, since it can often do better. Where all of x has
shrunk since the start, the allowed violation and the floors shrink with it: see `relative_size`.

These tests also hold at some points that are no minima: see `probes.py` and `plateau.py`.
"""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner, largest
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.matrix import row_lengths, row_sums

from ..incumbent import improved
from ..model import VALUE_ROUNDING, Model, Step
from ..problem import Sizes
from ..state import State
from ..units import objective, objective_slopes, size_over_peak, violations
from .divergence import has_diverged

# Where all scales vanish at the solution, this fraction of the largest seen is used.
VANISHING = 1e-6
IDLE_AT_ROUNDING = 2  # After this many steps without progress, rounding is taken to hide any more.
# The rounding error, in eps, that a gradient is allowed after those steps.
GRADIENT_ROUNDING = 100.0
PLAIN = 0.4  # A violation above eps to this power is plain to see, whatever the rounding.
LARGE_VIOLATION = 1e-3  # No scale excuses a larger violation than this.
ALLOWANCE_GROWTH = 10.0  # Each idle step raises the estimate of rounding by this factor.
MAX_ALLOWANCE_GROWTHS = 8
MAX_IDLE = 30  # After this many steps without progress, the iteration is stuck.
# A collapsed radius can recover along a badly conditioned valley, given time.
MAX_POOR_STEPS = 150
MAX_POOR_STEPS_ON_KINKS = 35  # A collapsed radius seldom recovers on a kink.


class Optimality(NamedTuple):
    """The result of the stopping test, with the scales that it used."""

    tol: Array
    multipliers: Array  # y, with the multipliers of inactive rows exactly at their slopes
    stationarity: Array
    gradient_terms: Array  # (n,), |g| + |A|ᵀ|y|: the terms of the Lagrangian's gradient
    curvature_terms: Array  # (n,), the sum of each row of |B|
    noise: Array  # the rounding error of the penalty function
    noise_allowance: Array  # `noise`, raised while no step makes progress
    negligible: Array  # a change of the objective that is too small to count
    converged: Array
    restoring: Array  # Only the violation keeps the point from being a solution.
    diverged: Array
    collapsed: Array  # The radius has collapsed, though some steps still gain a little.
    stuck: Array  # No step gains more than rounding.


def check_optimality(
    sizes: Sizes, state: State, model: Model, step: Step, tol: Array, typical: Array | None = None
) -> Optimality:
    """Apply the stopping test.

    `typical` is the curvature by which a row is judged active, and by default is the largest.
    """
    value, least = objective(sizes, state.point), least_scale(state)
    gradient_terms, curvature_terms = (
        _gradient_terms(model, step.multipliers),
        row_sums(step.hessian, model.gradient),
    )
    typical = largest(gradient_terms + curvature_terms) if typical is None else typical
    y = _with_inactive_at_slopes(sizes, model, step.multipliers, typical)
    of_values = rounding(state, model)
    if sizes.positive:
        # At a norm's tip the factors' multipliers fall only as √μ, so they are kept once their
        # complementarity gap is mere rounding.
        own = xp.asarray(sizes.positive_factors(len(y)))
        gap = xp.where(own, xp.abs(step.multipliers * model.value), 0).sum()
        y = xp.where(own & (gap <= of_values), step.multipliers, y)
    # Dependent rows allow huge multipliers that cancel, and these must not excuse a residual.
    own = largest(objective_slopes(sizes, state.point) * state.units.x)
    terms = xp.minimum(gradient_terms, xp.where(own > 0, own / tol**0.5, xp.inf))
    shrunk = relative_size(sizes, state)
    stationarity = _stationarity(state, model, y, terms, curvature_terms, least, shrunk, tol)

    scale = xp.minimum(xp.abs(value), (gradient_terms + curvature_terms).sum())
    scale = xp.maximum(scale, least * shrunk)
    negligible = tol * scale + of_values + inner(xp.abs(y), model.noise)
    excess = xp.where(sizes.kinds(len(y)).constraint, model.cost(model.value), 0)
    level = step.predicted_reduction - excess.sum() <= negligible
    stationary = (stationarity <= tol) & level

    noise = of_values + _rounding_of_rows(model)
    most = MAX_POOR_STEPS if state.probes is None else MAX_POOR_STEPS_ON_KINKS
    return Optimality(
        tol, y, stationarity, gradient_terms, curvature_terms, noise,
        noise_allowance=_noise_allowance(state, noise, tol * xp.abs(value)),
        negligible=negligible,
        converged=stationary & state.feasible & (_gap(sizes, model, y) <= negligible),
        restoring=stationary & ~state.feasible,
        diverged=has_diverged(sizes, state, value, level),
        collapsed=state.region.poor_steps >= most,
        stuck=_is_stuck(state),
    )  # fmt: skip


def is_at_rounding(state: State) -> Array:
    """Whether steps have stopped making progress, so that rounding is taken to hide any more."""
    return state.region.idle_steps >= IDLE_AT_ROUNDING


def least_scale(state: State) -> Array:
    """The stand-in for a scale that vanishes at the solution, as those of x⁴ do."""
    slope = state.units.slope
    return VANISHING * xp.where(slope > 0, xp.minimum(1, slope), 1)


def relative_size(sizes: Sizes, state: State) -> Array:
    """The size of x, over the largest that it has had.

    Beside a far larger start, any point looks as if its scales vanished. The tolerances therefore
    shrink with x, until rounding ends the progress.
    """
    size = size_over_peak(sizes, state.point.x, state.units.peak)
    return xp.where(is_at_rounding(state), 1, size)


def _gradient_terms(model: Model, y: Array) -> Array:
    general, lower, upper = model.rows.split(xp.abs(y), len(model.gradient))
    return xp.abs(model.gradient) + model.rows.matrix.map(xp.abs).tdot(general) + lower + upper


def largest_violation(tol: Array) -> Array:
    """The largest violation that a success may report."""
    return xp.maximum(tol, LARGE_VIOLATION)


def with_feasibility(sizes: Sizes, state: State, tol: Array, tight: bool) -> State:
    """The state with the test of its point's feasibility, and with the incumbent after it."""
    point, penalty = state.point, state.penalty
    if penalty is None or state.incumbent is None:
        return state
    length = row_lengths(point.jacobian, state.units.x)[sizes.terms :]
    terms = point.jacobian.map(xp.abs).dot(xp.abs(point.x))[sizes.terms :]
    # Near x = 0 a row's constants are its terms, and its first gradient stands for them.
    terms = xp.maximum(terms, xp.minimum(length, penalty.first_row_scale))
    size = xp.maximum(xp.minimum(length, 1), xp.where(is_at_rounding(state), terms, 0))
    # A row that has always been smaller than VANISHING is judged by its own size.
    size = xp.maximum(size, xp.minimum(VANISHING, penalty.row_scale / tol**0.5))
    # Far from the start, rounding could hide a violation that is plain in the user's units.
    plain = xp.maximum(tol, epsilon(tol) ** PLAIN) * xp.maximum(1, penalty.first_row_scale)
    cap = xp.where(sizes.own_constraints(), xp.minimum(plain, largest_violation(tol)), xp.inf)
    allowed = xp.minimum(tol * size * relative_size(sizes, state), cap)
    feasible = (violations(sizes, point) <= allowed).all()
    best = improved(sizes, state.incumbent, point, feasible, tight)
    return state._replace(feasible=feasible, incumbent=best)


def _with_inactive_at_slopes(sizes: Sizes, model: Model, y: Array, curvature_scale: Array) -> Array:
    """The multipliers, with each inactive row's set exactly to its slope."""
    kinds = sizes.kinds(len(y))
    # A row is inactive if it is further from its kink than its multiplier is from its slope.
    inactive = xp.abs(y - model.side) < xp.abs(model.value) * curvature_scale
    may_be_inactive = kinds.term | (model.lo == 0) & (model.value < 0)
    return xp.where(inactive & may_be_inactive, model.side, y)


def _stationarity(
    state: State,
    model: Model,
    y: Array,
    gradient_terms: Array,
    curvature_terms: Array,
    least: Array,
    shrunk: Array,
    tol: Array,
) -> Array:
    """The largest component of ∇f + Aᵀy, each relative to its own scale.

    One scale for all would hide the small components.
    """
    floor = xp.minimum(xp.maximum(curvature_terms * shrunk, least), state.units.x)
    floor = floor + xp.where(
        is_at_rounding(state), GRADIENT_ROUNDING * epsilon(y) * curvature_terms / tol, 0
    )
    residual = xp.abs(model.rows.combine(model.gradient, y))
    return largest(divide(residual, xp.maximum(gradient_terms, floor)))


def _gap(sizes: Sizes, model: Model, y: Array) -> Array:
    """The complementarity gap.

    It is the gain if each row went to its kink, or each multiplier to its slope.
    """
    work = y * model.value
    return xp.where(sizes.kinds(len(y)).term, model.cost(model.value) - work, xp.abs(work)).sum()


def rounding(state: State, model: Model) -> Array:
    """The rounding error of f, of x as f sees it, and of the sum of the rows' costs."""
    point = state.point
    terms = xp.abs(point.f) + inner(xp.abs(point.gradient), xp.abs(point.x))
    return VALUE_ROUNDING * epsilon(terms) * (terms + model.cost(model.value).sum())


def _rounding_of_rows(model: Model) -> Array:
    """The cost of the rows' rounding errors. A row on its kink takes its steeper slope."""
    steepest = xp.where(model.value == 0, model.finite_hi, xp.abs(model.side))
    return inner(steepest, model.noise)


def _noise_allowance(state: State, noise: Array, tolerated: Array) -> Array:
    """The rounding error that ρ allows for, which grows while steps gain nothing.

    Cancellation inside a function shows in no other way.
    """
    raised = noise * ALLOWANCE_GROWTH ** xp.minimum(
        state.region.idle_steps, MAX_ALLOWANCE_GROWTHS
    ).astype(noise.dtype)
    return xp.maximum(noise, xp.minimum(raised, tolerated))


def _is_stuck(state: State) -> Array:
    no_room = ~(state.region.radius > epsilon(state.region.radius))
    return (state.region.idle_steps >= MAX_IDLE) | is_at_rounding(state) & no_room

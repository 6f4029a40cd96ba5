"""Backtracking with second-order corrections, as in WB 2.4. Each trial is a pass of the loop."""

from typing import NamedTuple

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, largest
from trasm_jax._kernels.backend import lax, xp

from ...acceptance.trust_region import is_finite
from ...model import VALUE_ROUNDING
from ...problem import Point, Problem
from ...state import State
from .filter import THETA_MIN, tested
from .first import MAX_GRADIENT
from .newton import FIRST_SHIFT, RISE
from .path import Centre, Iterate, LineSearch
from .slacks import Slacks, proximity, with_bound_multipliers

MAX_CORRECTIONS, KAPPA_SOC = 4, 0.99  # p_max and κ_soc of WB 2.4
PENALTY = 3.0  # The weight on the residuals of the epigraph rows, over their largest multiplier.
MIN_STEP_LENGTH = 5e-7  # γ_α·γ_θ of WB (23)
KAPPA_SIGMA = 1e10  # How far a dual may be from μ/slack, WB (16).
# An equality may hold a variable on its bound, which leaves no interior. WB 3.5 relax the bounds.
# We do so for the slacks alone, and less as μ falls, so that such a dual settles at PINNED.
PINNED, RELAXED = 1e4, 1e-7
TINY = 0.4  # Rounding may hide the reduction of a step under eps to this power.


class TrialOutcome(NamedTuple):
    """What became of a trial point."""

    accepted: Array
    needs_direction: Array  # The same point needs a new direction, with or without a correction.
    failed: Array  # No step along the direction is acceptable.


def begun(slacks: Slacks, state: State, centre: Centre) -> Centre:
    """The centre at the start of a line search along its new direction."""
    point, (slack, _, y), direction = state.point, centre.iterate, centre.direction
    epigraph, residual = _is_epigraph(slacks), xp.abs(centre.search.residual)
    penalty = PENALTY * largest(xp.where(epigraph, xp.abs(y + direction.iterate.multipliers), 0))
    centre = centre._replace(search=centre.search._replace(penalty=penalty))
    infeasibility, value = _measures(slacks, centre, point, slack, residual)
    x, y = xp.abs(point.x), slacks.row_scale * xp.abs(y[: len(point.rows)])
    slopes = slacks.objective_scale * xp.abs(point.gradient) + point.jacobian.map(xp.abs).tdot(y)
    search = centre.search._replace(
        step_length=direction.max_step_length,
        infeasibility=infeasibility,
        value=value,
        noise=VALUE_ROUNDING * epsilon(x) * (xp.abs(value) + inner(slopes, x)),
        slope=direction.slope - penalty * xp.where(epigraph, residual, 0).sum(),
        corrections=xp.int32(0),
        backtracks=xp.bool_(False),
        last_infeasibility=residual[: len(point.rows)].sum(),
    )
    return centre._replace(search=search)


def _is_epigraph(slacks: Slacks) -> Array:
    sizes, index = slacks.problem.sizes, np.arange(len(slacks.counts))
    return ~slacks.restoring & (index >= sizes.m - sizes.epigraph) & (index < sizes.m)


def _measures(
    slacks: Slacks, centre: Centre, point: Point, slack: Array, residual: Array
) -> tuple[Array, Array]:
    """The filter's two measures at a point: the infeasibility θ and the barrier function φ.

    The violation of an epigraph row is a rise of the user's objective. So it is charged to φ, or
    the filter would let that objective climb, and cross a pole into a worse valley. A bound is
    never violated, and what its relaxation leaves in r is no progress to trade against φ. But a
    warm start may lie on a bound whose slack is positive. The step that closes this gap raises φ,
    and only a fall of θ can make it acceptable.
    """
    distance = inner(proximity(slacks, centre), (point.x - centre.restoration.x) ** 2) / 2
    smooth = xp.where(slacks.restoring, distance, slacks.objective_scale * point.f)
    value = smooth + slacks.barrier(slack, centre.barrier.parameter)
    epigraph, residual = _is_epigraph(slacks), xp.abs(residual)
    charge = centre.search.penalty * xp.where(epigraph, residual, 0).sum()
    in_rows, in_bounds = xp.split(xp.where(epigraph, 0, residual), [len(point.rows)])
    return in_rows.sum() + xp.where(centre.attempt.warm, in_bounds.sum(), 0), value + charge


def is_first_trial(search: LineSearch) -> Array:
    return (search.corrections == 0) & ~search.backtracks


def step_length(centre: Centre) -> Array:
    """The length of the next trial step. A corrected direction is tried only in full."""
    search = centre.search
    return xp.where(search.corrections > 0, centre.direction.max_step_length, search.step_length)


def trial_point(problem: Problem, state: State, centre: Centre) -> Array:
    """The next point to try. Near the end, it lies exactly on each surely active bound."""
    length, bounds = step_length(centre), problem.bounds
    x = state.point.x + length * centre.direction.x
    if bounds is None:
        return x
    lower, upper = (centre.active & (length == centre.direction.max_step_length)).reshape(2, -1)
    return xp.where(lower, bounds[0], xp.where(upper, bounds[1], xp.clip(x, *bounds)))


def is_tiny(state: State, centre: Centre) -> Array:
    x = state.point.x
    return (xp.abs(centre.direction.x) <= epsilon(x) ** TINY * state.units.x).all()


def accept_or_reject(
    slacks: Slacks, state: State, centre: Centre, new: Point
) -> tuple[Centre, TrialOutcome]:
    search, direction, length = centre.search, centre.direction, step_length(centre)
    slack = slacks.reset(new, centre.iterate.slack + length * direction.iterate.slack)
    residual = slacks.residual(new, slack)
    theta, value = _measures(slacks, centre, new, slack, residual)
    acceptable, entries = tested(centre.filter, search, theta, value)
    # Near the end, a trial point also lands on its bounds, which the filter cannot foresee. So a
    # small step is then trusted.
    small = (xp.abs(direction.x) <= epsilon(slack) ** 0.125 * state.units.x).all()
    trusted = is_tiny(state, centre) | (centre.steps_near_solution > 0) & small
    strays = _strays(slacks, state, centre, new, theta)
    accepted = is_finite(new) & (acceptable | trusted & xp.isfinite(value)) & ~strays

    def taken() -> Centre:
        iterate = _moved(slacks, centre, slack, length)
        return centre._replace(
            iterate=iterate,
            filter=choose(acceptable, entries, centre.filter),
            relaxation=xp.minimum(centre.barrier.parameter / PINNED, RELAXED * state.units.x),
        )

    count, infeasibility = search.corrections, xp.abs(residual[: len(new.rows)]).sum()
    helps = xp.where(
        count == 0,
        infeasibility >= search.last_infeasibility,
        infeasibility < KAPPA_SOC * search.last_infeasibility,
    )
    corrects = helps & ~search.backtracks & (count < MAX_CORRECTIONS) & xp.isfinite(infeasibility)
    corrects = corrects & (infeasibility > epsilon(slack) ** 0.5)
    # With Mehrotra's term a direction need not descend, so it gets one trial and is then dropped.
    parameter = centre.barrier.parameter
    retries = (direction.target != parameter).any() | strays

    def rejected() -> Centre:
        plain = slacks.residual(state.point, centre.iterate.slack)
        shorter = search._replace(
            step_length=search.step_length / 2,
            corrections=0 * count,
            backtracks=xp.bool_(True),
            residual=plain,
        )
        corrected = search._replace(
            corrections=count + 1,
            residual=length * search.residual + residual,
            last_infeasibility=infeasibility,
        )
        raised = xp.maximum(RISE * centre.shift, FIRST_SHIFT)
        return centre._replace(
            shift=xp.where(strays, raised, centre.shift),
            damping=xp.where(strays, raised, centre.damping),
            search=choose(retries, search, choose(corrects, corrected, shorter)),
            direction=direction._replace(target=xp.full_like(slack, parameter)),
        )

    solves = retries | corrects
    failed = ~accepted & ~solves & ~(search.step_length / 2 >= MIN_STEP_LENGTH)
    trial = TrialOutcome(accepted, ~accepted & ~failed & (solves | (count > 0)), failed)
    return lax.cond(accepted, taken, rejected), trial


def _strays(slacks: Slacks, state: State, centre: Centre, new: Point, theta: Array) -> Array:
    """Whether a step of over one unit raises θ, which the second attempt does not allow.

    Such a step is shortened by raising δ, until the objective's gradient can no longer be what
    makes the step long.
    """
    x, search = state.point.x, centre.search
    long = (xp.abs(new.x - x) > xp.maximum(1, xp.abs(x))).any() & (centre.shift < MAX_GRADIENT)
    allowed = xp.maximum(search.infeasibility, THETA_MIN * centre.filter.first_infeasibility)
    cautious = centre.attempt.monotone & ~slacks.restoring & is_first_trial(search)
    return cautious & long & ~(theta <= allowed)


def _moved(slacks: Slacks, centre: Centre, slack: Array, length: Array) -> Iterate:
    (_, dual, y), direction = centre.iterate, centre.direction
    dual = dual + direction.dual_step_length * direction.iterate.dual
    typical = xp.maximum(centre.barrier.parameter, slacks.mean(slack * dual)) / slack
    least = centre.barrier.parameter / slack / KAPPA_SIGMA
    dual = xp.where(slacks.live, xp.clip(dual, least, KAPPA_SIGMA * typical), 0)
    # The multiplier of a row with a slack is tied to that slack's dual.
    length = xp.where(slacks.collect(xp.ones_like(slack)) > 0, direction.dual_step_length, length)
    return with_bound_multipliers(
        slacks, Iterate(slack, dual, y + length * direction.iterate.multipliers)
    )

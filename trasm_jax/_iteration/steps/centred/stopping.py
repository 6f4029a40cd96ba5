"""The stopping test of the interior-point step, for a minimum and for a least violation.

A point that passes the test of `termination/` is a minimum only if the Hessian is convex on the
rows that are surely active. Otherwise it goes to the boxed step, as a saddle.
"""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, largest, repeat
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.matrix import row_sums

from ...model import Model, Step, linearise
from ...problem import Sizes
from ...state import State, Stop
from ...termination.cones import CONE_SHIFT, within_cones
from ...termination.optimality import (
    VANISHING,
    check_optimality,
    least_scale,
    relative_size,
    with_feasibility,
)
from ...termination.plateau import watch_growth
from ...termination.probes import nudged, with_probes_due
from ...termination.stop import with_stop
from ...units import objective, objective_slopes, violations
from .barrier import Errors, optimality_error
from .line_search import is_tiny
from .newton import System
from .path import Centre
from .slacks import RESTORATION_COST, Slacks
from .turns import handed_over

ACTIVE = -0.25  # A row is surely active if 1/D over the curvature is above eps to this power.
# Penalty weights tried on the active rows in the convexity test, as powers of eps.
CONVEXITY_WEIGHTS = (-0.5, -0.375, -0.25, -0.625, -0.75)
# The least complementarity gap, over the tolerance, while the other errors are large.
GAP_FLOOR = 0.01
# The least gap of all, as a power of eps. A small component of the gradient needs it so low.
LEAST_GAP = 1.5
ROUNDING_SHIFT = 0.6  # A negative curvature under eps to this power is rounding.
FAR_STATIONARITY = 0.01  # A stationarity above this shows that the end is not near after all.


class Distance(NamedTuple):
    """The distance from a solution, on the scales of the stopping test."""

    size: Array  # the size of the scaled objective
    gap: Array  # the complementarity, over `size`
    error: Array  # the error in the other optimality conditions
    primal: Array  # the error in the residual r alone


def distance(slacks: Slacks, state: State, system: System, errors: Errors) -> Distance:
    sizes, point, slope = slacks.problem.sizes, state.point, state.units.slope
    terms = system.curvature.sum() / slacks.objective_scale
    terms = terms + inner(objective_slopes(sizes, point), system.unit)
    size = xp.minimum(xp.abs(objective(sizes, point)), terms)
    least = VANISHING * xp.where(slope > 0, slope, 1) * relative_size(sizes, state)
    size = slacks.objective_scale * xp.maximum(size, least)
    primal = divide(largest(xp.abs(errors.primal)), largest(system.unit))
    dual = xp.abs(errors.dual).sum() / xp.maximum(size, system.curvature.sum())
    return Distance(size, errors.complementarity.sum() / size, xp.maximum(primal, dual), primal)


def least_parameter(slacks: Slacks, distance: Distance, tol: Array) -> Array:
    """The floor under μ.

    A gap below the tolerance is asked for only as fast as Newton's method lowers the other errors.
    """
    gap = GAP_FLOOR * xp.minimum(tol, xp.maximum(distance.gap, distance.error) ** 2)
    count = xp.maximum(slacks.live.astype(tol.dtype).sum(), 1)
    return xp.maximum(gap, epsilon(tol) ** LEAST_GAP) * distance.size / count


def tested(
    slacks: Slacks, state: State, system: System, errors: Errors, distance: Distance, tol: Array
) -> State:
    """The state after the stopping test at a new point, which waits until the end is near."""
    problem, centre = slacks.problem, state.centre
    assert centre is not None
    # A warm start may be the solution already, though it was moved from the boundary.
    gap = xp.where(centre.attempt.warm & (state.steps < 2), xp.sqrt(tol), tol)
    near = (distance.gap <= gap + centre.search.noise / distance.size) & ~slacks.restoring
    near = near & (
        xp.where(is_tiny(state, centre), distance.primal, distance.error) <= xp.sqrt(tol)
    )
    error = optimality_error(slacks, centre.iterate, errors)
    count = xp.where(near, centre.steps_near_solution + 1, 0)
    centre = centre._replace(steps_near_solution=count, active=xp.zeros_like(centre.active))
    state = state._replace(centre=centre)
    state = with_feasibility(problem.sizes, state, tol, tight=not problem.sizes.added)

    def on_the_way() -> State:
        stationary = slacks.restoring & (error(0) <= RESTORATION_COST * tol) & (centre.shift == 0)
        stationary = stationary & (largest(violations(problem.sizes, state.point)) > xp.sqrt(tol))
        stop = xp.where(stationary, Stop.LEAST_VIOLATION, state.stop)
        return state._replace(stop=stop, plateau=watch_growth(problem, state))

    return lax.cond(near, lambda: _near_the_end(slacks, state, system, tol), on_the_way)


def _near_the_end(slacks: Slacks, state: State, system: System, tol: Array) -> State:
    problem, centre = slacks.problem, state.centre
    assert centre is not None
    model, step = _as_a_step(slacks, state, centre, system)
    terms = row_sums(step.hessian, model.gradient)
    terms = terms + objective_slopes(problem.sizes, state.point) * state.units.x
    # An interior-point step gives redundant rows huge multipliers, so the scale is the mean of the
    # terms and not the largest.
    scale = xp.maximum(terms.mean(), least_scale(state) / len(terms))
    active = step.weight > epsilon(tol) ** ACTIVE * scale
    centre = centre._replace(active=active[problem.sizes.m :])
    state = state._replace(centre=centre)

    optimality = check_optimality(problem.sizes, state, model, step, tol, scale)
    far = (optimality.stationarity > FAR_STATIONARITY) & ~is_tiny(state, centre)
    count = xp.where(far, 0, centre.steps_near_solution)
    centre = centre._replace(steps_near_solution=count)
    state = state._replace(centre=centre)
    # Only a step from a point near the solution has put variables on their bounds.
    holds = optimality.converged & (centre.steps_near_solution > (state.steps > 0))
    weight = xp.where(active, step.weight, 0)
    clear = lax.cond(
        holds, lambda: _is_convex(problem.sizes, model, step, weight, scale), lambda: holds
    )
    clear = within_cones(problem.sizes, model, step, optimality._replace(converged=clear)).converged
    if problem.sizes.factored:  # A multiplier on the rim of its cone may still be on its way there.
        holds = holds & (clear | is_tiny(state, centre))
    # Move off the saddle first, so that the boxed step can detect its negative curvature.
    x = state.point.x
    x = xp.where(clear, x, nudged(problem, x, epsilon(x) ** -ACTIVE * state.units.x))
    ended = choose(holds, handed_over(problem.sizes, state, centre, x, holds & ~clear), state)
    optimality = optimality._replace(converged=clear)
    ended = with_stop(problem, ended, model, step, optimality)
    # No probe is asked for at the start, because a restart is a trial point of the trust region,
    # which the interior-point step would not take.
    ended = with_probes_due(problem, ended, step, optimality, at_start=False)
    # A stop that only waits for the steps to shrink is no reason to hand over.
    waits = ended.plateau.patience > state.plateau.patience
    return choose(waits, state._replace(plateau=ended.plateau), ended)


def _as_a_step(slacks: Slacks, state: State, centre: Centre, system: System) -> tuple[Model, Step]:
    """The model and the direction in the units of the stopping test."""
    model, unit = linearise(slacks.problem, state, normalise_terms=True), state.units.x
    factor = slacks.in_users_units(model.norm)
    kinds, y = slacks.problem.sizes.kinds(len(factor)), factor * centre.iterate.multipliers
    y = xp.where(
        kinds.term, xp.clip(y, model.lo, model.hi), xp.where(kinds.equality, y, xp.maximum(y, 0))
    )
    weight = slacks.objective_scale * system.weight * (factor / system.norm) ** 2
    ratio = divide(unit, system.unit)
    hessian = system.hessian.scaled(ratio / slacks.objective_scale, ratio)
    step, zero = divide(centre.direction.x, unit), xp.zeros_like(centre.shift)
    reduction = xp.abs(inner(model.rows.combine(model.gradient, y), step))
    return model, Step(step, reduction, zero, y, hessian, weight)


def _is_convex(sizes: Sizes, model: Model, step: Step, weight: Array, scale: Array) -> Array:
    """Whether the Hessian is convex on the null space of the surely active rows.

    The barrier on the other rows could hide a saddle. Any weight on the active rows that makes the
    Hessian definite is a proof. A long chain of rows needs a high weight, but under a very high one
    rounding can make any Hessian look indefinite.
    """
    shift = epsilon(weight) ** (CONE_SHIFT if sizes.factored else ROUNDING_SHIFT) * scale
    caps = epsilon(weight) ** xp.array(CONVEXITY_WEIGHTS, weight.dtype) * scale

    def attempt(count: Array, _: Array) -> tuple[Array, Array]:
        definite = model.rows.is_definite(
            step.hessian, shift, xp.minimum(weight, caps[count]), scale
        )
        return definite, definite

    return repeat(attempt, xp.bool_(False), len(CONVEXITY_WEIGHTS))

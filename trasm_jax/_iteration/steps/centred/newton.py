"""Newton's step towards the central path, with one factorisation and two solves.

    [ B + δI   Aᵀ ] [ s  ]     [ g + Aᵀy                    ]
    [ A       -D  ] [ dy ] = - [ c - μ/(hi - y) + μ/(y - lo) ],    D = p/(hi - y) + q/(y - lo).

This is the paper's (3.19) and (3.25) at once, with D where it has |c|. As in Mehrotra, "On the
implementation of a primal-dual interior point method", a first solve with μ = 0 chooses μ and
predicts the second-order terms. As in Wächter and Biegler, "On the implementation of an
interior-point filter line-search algorithm", δ rises until the model is convex.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, largest, repeat
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.matrix import Matrix, row_sums

from ...model import ROUNDING, Model, Step
from ...state import State
from ...termination.optimality import VANISHING
from ...units import objective, objective_slopes, steepest_slopes
from .pairs import DAMPING_TERM, Pairs
from .path import Centre, Direction

FIRST_SHIFT = 1e-4  # δ, over the curvature scale, when none has been needed yet
SHIFT_RISE, SHIFT_FALL = 8.0, 3.0  # within a step, and from one to the next
MAX_SHIFTS = 20
BOUNDARY = 0.99  # A step goes at least this fraction of the way to where a slack would vanish.
ACTIVE = -0.25  # A row is surely active if 1/D over the curvature scale is above eps to this power.
PROVING = (-0.5, -0.625, -0.75)  # The weights that such rows are then given, likewise.
ROUNDING_SHIFT = 0.6  # A negative curvature under eps to this power is rounding.
BLOCKED = 0.1  # After a step that the slacks cut to this fraction, short of the constraints,
BARRIER_INCREASE = 10.0  # μ rises by this factor, since the multipliers have had no time to grow.
MAX_BARRIER_INCREASES = 10
LEAST_GAP = 1.5  # As a power of eps. A small component of the gradient needs it so low.
NEAR = 0.5  # The stopping test may hold once the residuals are under tol to this power.


class _Solution(NamedTuple):
    step: Array  # s, in scaled variables
    multipliers: Array
    slack: Array
    dual: Array
    barrier_parameter: Array  # μ
    slope: Array  # of φ


class _System(NamedTuple):
    """What does not depend on δ or μ."""

    pairs: Pairs
    model: Model
    centre: Centre
    hessian: Matrix
    weight: Array  # 1/D
    curvature_scale: Array  # a typical curvature or slope of the objective
    scale: Array  # of the objective
    value: Array  # c
    dual_residual: Array  # g + Aᵀy
    damping_term: Array  # its change for each unit of μ
    feasible: Array
    increases_barrier: Array


def centred_step(
    pairs: Pairs,
    state: State,
    centre: Centre,
    model: Model,
    hessian_for: Callable[[Array], Matrix],
    tol: Array,
) -> tuple[Centre, Step]:
    """The next direction to search along, and the step as the stopping test needs it."""
    y = centre.multipliers * model.norm
    system = _system(pairs, state, centre, model, hessian_for(y), tol)
    shift, solution = _convex_solution(system)
    gap = divide(inner(centre.slack, centre.dual), system.scale)
    near = (
        largest(xp.abs(system.dual_residual))
        <= tol**NEAR * len(solution.step) * system.curvature_scale
    )
    m = pairs.problem.sizes.m
    of_terms = steepest_slopes(pairs.problem.sizes, model.value[:m])
    of_terms = inner(of_terms, (model.noise * model.norm)[:m])
    near_solution = (gap <= tol + of_terms / system.scale) & system.feasible & near
    fraction = xp.clip(1 - gap, BOUNDARY, 1 - epsilon(gap) ** 0.5)
    max_step_length = pairs.max_step_length(centre.slack, solution.slack, fraction)
    terms = xp.abs(objective(pairs.problem.sizes, state.point))
    terms = terms + inner(xp.abs(state.point.gradient), xp.abs(state.point.x))
    direction = Direction(
        x=solution.step * state.units.x,
        multipliers=solution.multipliers,
        slack=solution.slack,
        dual=solution.dual,
        barrier_parameter=solution.barrier_parameter,
        slope=solution.slope,
        noise=ROUNDING * epsilon(terms) * terms + inner(xp.abs(y), model.noise) + of_terms,
        step_length=max_step_length,
        max_step_length=max_step_length,
        dual_step_length=pairs.max_step_length(centre.dual, solution.dual, fraction),
        active=near_solution & (system.weight > epsilon(y) ** ACTIVE * system.curvature_scale),
    )
    centre = centre._replace(
        direction=direction,
        curvature_scale=system.curvature_scale,
        shift=shift,
        last_shift=xp.where(shift > 0, shift, centre.last_shift),
        barrier_increases=centre.barrier_increases + system.increases_barrier,
        steps_near_solution=xp.where(near_solution, centre.steps_near_solution + 1, 0),
    )
    reduction, zero = xp.abs(inner(system.dual_residual, solution.step)), xp.zeros_like(gap)
    return centre, Step(solution.step, reduction, zero, y, system.hessian, system.weight, zero)


def is_convex_on_active_rows(centre: Centre, model: Model, step: Step) -> Array:
    """A barrier can hide a saddle behind rows that are barely active, so those are let go.

    Any weight on the others that makes the Hessian definite is a proof. A long chain of rows needs
    a high one, and under a higher one rounding can make any Hessian look indefinite.
    """
    weight = xp.where(centre.direction.active, step.weight, 0)
    curvature_scale = centre.curvature_scale
    shift = epsilon(weight) ** ROUNDING_SHIFT * curvature_scale
    caps = epsilon(weight) ** xp.array(PROVING, weight.dtype) * curvature_scale

    def attempt(count: Array, _: Array) -> tuple[Array, Array]:
        capped = xp.minimum(weight, caps[count])
        definite = model.rows.is_definite(step.hessian, shift, capped, curvature_scale)
        return definite, definite

    return repeat(attempt, xp.bool_(False), len(PROVING))


def _system(
    pairs: Pairs, state: State, centre: Centre, model: Model, hessian: Matrix, tol: Array
) -> _System:
    sizes, point = pairs.problem.sizes, state.point
    terms = row_sums(hessian, sizes.n) + objective_slopes(sizes, point) * state.units.x
    least = VANISHING * xp.where(state.units.slope > 0, state.units.slope, 1)
    distance = pairs.collect(centre.slack / centre.dual) / model.norm**2
    counts = (pairs.collect(xp.ones_like(centre.slack)) > 0) | sizes.kinds(len(distance)).equality
    damping_term = pairs.collect(pairs.signed(DAMPING_TERM / pairs.spread(centre.size)))
    residual = largest(xp.abs(pairs.residual(point, centre.slack)) / model.norm)
    blocked = (centre.direction.max_step_length > 0) & (centre.direction.max_step_length < BLOCKED)
    blocked = blocked & (centre.barrier_increases < MAX_BARRIER_INCREASES)
    return _System(
        pairs, model, centre, hessian,
        weight=xp.where(counts, 1 / distance, 0),
        curvature_scale=xp.maximum(terms.mean(), least / sizes.n),
        scale=xp.maximum(xp.minimum(xp.abs(objective(sizes, point)), terms.sum()), least),
        value=pairs.values(point),
        dual_residual=model.rows.combine(model.gradient, centre.multipliers * model.norm),
        damping_term=model.rows.combine(xp.zeros_like(terms), -damping_term * model.norm),
        feasible=residual <= tol**NEAR,
        increases_barrier=blocked & (residual > tol),
    )  # fmt: skip


def _convex_solution(system: _System) -> tuple[Array, _Solution]:
    """δ, and the direction, which is NaN if no δ would do."""
    centre, zero = system.centre, xp.zeros_like(system.curvature_scale)
    first = xp.where(
        centre.last_shift > 0, centre.last_shift / SHIFT_FALL, FIRST_SHIFT * system.curvature_scale
    )
    parts = (system.dual_residual, system.value, centre.slack, centre.dual, zero, zero)
    blank = _Solution(*map(xp.zeros_like, parts))

    def attempt(count: Array, carry: tuple[Array, _Solution]) -> tuple[Array, tuple]:
        shift = xp.where(carry[0] > 0, SHIFT_RISE * carry[0], first)
        shift = xp.where(count == 0, centre.damping, shift)
        solve = system.model.rows.newton(
            system.hessian, shift, system.weight, system.curvature_scale
        )
        solution = _predict_and_correct(system, solve, blank)
        return xp.isfinite(solution.slope), (shift, solution)

    return repeat(attempt, (zero, blank), MAX_SHIFTS)


def _predict_and_correct(system: _System, solve: Callable, blank: _Solution) -> _Solution:
    """A third solve drops the second-order terms, if they have turned the step uphill."""
    pairs, slack, dual = system.pairs, system.centre.slack, system.centre.dual
    gap, count = inner(slack, dual), xp.maximum(pairs.live.sum(), 1).astype(slack.dtype)

    def once(solves: Array, last: _Solution) -> tuple[Array, _Solution]:
        of_slack = pairs.max_step_length(slack, last.slack, 1.0)
        of_dual = pairs.max_step_length(dual, last.dual, 1.0)
        left = divide(inner(slack + of_slack * last.slack, dual + of_dual * last.dual), gap)
        aim = (
            xp.maximum(xp.minimum(left, 1) ** 2 * gap, epsilon(gap) ** LEAST_GAP * system.scale)
            / count
        )
        aim = xp.where(system.increases_barrier, BARRIER_INCREASE * gap / count, aim)
        trusted = xp.minimum(of_slack, of_dual) * last.slack * last.dual
        barrier_parameter, second = choose(
            solves == 1, (aim, trusted), (last.barrier_parameter, xp.zeros_like(slack))
        )
        new = _solution(system, solve, barrier_parameter, barrier_parameter - second)
        uphill = (solves == 1) & system.feasible & (new.slope > 0)
        return ~xp.isfinite(new.slope) | ~((solves == 0) | uphill) | (gap == 0), new

    return repeat(once, blank, 3)


def _solution(
    system: _System, solve: Callable, barrier_parameter: Array, target: Array
) -> _Solution:
    """Aim each slack times its dual at `target`."""
    pairs, model, centre = system[:3]
    offset = system.value + pairs.collect(pairs.signed(target / centre.dual))
    step, change = solve(
        system.dual_residual + barrier_parameter * system.damping_term, offset / model.norm
    )
    change = change / model.norm
    dual = pairs.signed(pairs.spread(change))
    slack = xp.where(pairs.live, (target - centre.slack * dual) / centre.dual - centre.slack, 0)
    slope = pairs.barrier_slope(centre.slack, centre.size, barrier_parameter, slack)
    return _Solution(
        step, change, slack, dual, barrier_parameter, slope + inner(model.gradient, step)
    )

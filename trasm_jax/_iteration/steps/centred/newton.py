"""Newton's direction for the barrier problem, with one factorisation unless it is not convex."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner, repeat
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.matrix import Hessian, row_sums
from trasm_jax._kernels.scaling import Rows

from ...problem import Point
from ...stage import HessianRequest
from ...state import State
from .barrier import Errors, mehrotra
from .path import Centre, Direction, Iterate, Phase
from .slacks import Slacks, proximity

FIRST_SHIFT = 1e-4  # δ̄⁰ of WB 3.1
FIRST_RISE, RISE, FALL = 100.0, 8.0, 3.0  # κ̄⁺, κ⁺ and 1/κ⁻ of WB 3.1
MAX_SHIFTS = 30

# A step that backtracking cuts to this fraction shows too little curvature.
SHORT_STEP_LENGTH = 0.2
DAMPING_FACTOR = 4.0
BLOCKED = 0.1  # A longest step under this shows that the iterate is far from the central path.
FRACTION_TO_BOUNDARY = 0.99  # τ_min of WB (8)
# τ for a factor. A norm is about its factor's square, so it may still fall by 96%.
FRACTION_FOR_FACTORS = 0.8


class System(NamedTuple):
    """Newton's equations, with each variable measured in `unit`."""

    unit: Array
    rows: Rows
    norm: Array  # The divisor of each row of `rows`. Only those of the bounds differ from 1.
    hessian: Hessian
    proximity: Array  # the restoration phase's diagonal, which adds to the Hessian
    gradient: Array
    dual_residual: Array  # g + Aᵀy
    weight: Array  # 1/D
    curvature: Array  # the size of each variable's curvature and slope


def hessian_request(state: State, centre: Centre) -> HessianRequest:
    """Ask for the Hessian of the scaled Lagrangian. The restoration phase has no f."""
    y = centre.row_scale * centre.iterate.multipliers[: len(centre.row_scale)]
    return HessianRequest(state.point.x, y, _objective_factor(centre), centre.needs.direction)


def _objective_factor(centre: Centre) -> Array:
    return xp.where(centre.phase == Phase.RESTORING, 0, centre.objective_scale)


def newton_system(slacks: Slacks, state: State, centre: Centre, hessian: Hessian) -> System:
    problem, point, (slack, dual, y) = slacks.problem, state.point, centre.iterate
    bounded = problem.bounds is not None
    unit = xp.where(state.units.x > 0, xp.maximum(1, xp.abs(point.x)), 0)
    divisor = xp.where(unit > 0, unit, 1)
    norm = xp.concatenate([xp.ones_like(point.rows), *[divisor] * (2 * bounded)])
    rows = Rows(point.jacobian.scaled(slacks.row_scale, unit), bounded)
    factor, hessian = _objective_factor(centre), hessian.scaled(unit, unit)
    hessian = hessian.map(lambda entries: xp.where(xp.isfinite(entries), entries, 0))
    pull = proximity(slacks, centre)
    gradient = unit * (factor * point.gradient + pull * (point.x - centre.restoration.x))
    residual = rows.combine(gradient, y * norm)
    curvature = row_sums(hessian, unit) + xp.abs(gradient)
    weight = xp.where(slacks.counts, norm**2 / slacks.collect(slack / dual), 0)
    diagonal = xp.where(unit > 0, pull * unit**2, 1)
    return System(unit, rows, norm, hessian, diagonal, gradient, residual, weight, curvature)


def errors_of(slacks: Slacks, point: Point, iterate: Iterate, system: System) -> Errors:
    slack, dual, y = iterate
    of_slacks = xp.where(slacks.live, slacks.cost + slacks.signed(slacks.spread(y)) - dual, 0)
    of_x = divide(system.dual_residual, system.unit)
    return Errors(xp.concatenate([of_x, of_slacks]), slacks.residual(point, slack), slack * dual)


def with_direction(
    slacks: Slacks, centre: Centre, system: System, floor: Array, ending: Array, anew: Array
) -> Centre:
    """The centre with the Newton direction that removes `search.residual`.

    Unless `anew`, the inertia shift δ and the barrier parameter μ stay as they are.
    """
    last, zero = centre.last_shift, xp.zeros_like(floor)
    scale = xp.maximum(system.curvature.mean(), 1e-12)
    centre = centre._replace(damping=xp.where(anew, _damping(centre, scale), centre.damping))
    # At a minimum that is not isolated, a δ that comes and goes would wander along the flat.
    ending = ending & slacks.live.any() & (centre.shift > 0)
    least = xp.maximum(centre.damping, xp.where(ending, FIRST_SHIFT / FIRST_RISE * scale, 0))

    def attempt(count: Array, carry: tuple[Array, Any]) -> tuple[Array, tuple[Array, Any]]:
        first = xp.where(last > 0, last / FALL, FIRST_SHIFT * scale)
        shift = xp.where(carry[0] > 0, carry[0] * xp.where(last > 0, RISE, FIRST_RISE), first)
        shift = xp.where(count > 0, shift, xp.where(anew, least, centre.shift))
        solve = system.rows.newton(system.hessian, shift + system.proximity, system.weight, scale)
        counted = centre.direction._replace(products=carry[1][1].products)
        found = _predicted_and_corrected(
            slacks, centre._replace(direction=counted), system, solve, floor, anew
        )
        return xp.isfinite(found[1].slope), (shift, found)

    blank = zero, centre.direction
    shift, (parameter, direction) = repeat(attempt, (zero, blank), MAX_SHIFTS)
    fraction = xp.clip(1 - parameter, FRACTION_TO_BOUNDARY, 1 - epsilon(zero) ** 0.5)
    if slacks.problem.sizes.positive:
        # A factor that falls far below the central path lets its multipliers leave their cone.
        own = xp.asarray(slacks.problem.sizes.positive_factors(len(slacks.counts)))
        fraction = xp.where(slacks.spread(own), FRACTION_FOR_FACTORS, fraction)
    (slack, dual, _), change = centre.iterate, direction.iterate
    direction = direction._replace(
        max_step_length=slacks.max_step_length(slack, change.slack, fraction),
        dual_step_length=slacks.max_step_length(dual, change.dual, fraction),
    )
    return centre._replace(
        direction=direction,
        barrier=centre.barrier._replace(parameter=parameter),
        shift=shift,
        last_shift=xp.where(shift > 0, shift, last),
    )


def _damping(centre: Centre, scale: Array) -> Array:
    """The least δ, which rises after a step that was cut short, and otherwise dies away."""
    search = centre.search
    cut = (
        search.step_length < SHORT_STEP_LENGTH * centre.direction.max_step_length
    ) & search.backtracks
    raised = xp.maximum(DAMPING_FACTOR * centre.shift, FIRST_SHIFT * scale)
    lowered = xp.where(centre.damping > FIRST_SHIFT**2 * scale, centre.damping / DAMPING_FACTOR, 0)
    return xp.maximum(xp.where(cut, raised, 0), lowered)


def _predicted_and_corrected(
    slacks: Slacks, centre: Centre, system: System, solve: Callable, floor: Array, anew: Array
) -> tuple[Array, Direction]:
    """μ and the direction, by Mehrotra's predictor and corrector if μ is free."""
    barrier = centre.barrier
    predicts = anew & ~barrier.monotone & slacks.live.any()
    reach = centre.direction.max_step_length
    blocked = (reach > 0) & (reach < BLOCKED) & (centre.steps_near_solution == 0)
    unmet = xp.abs(centre.search.residual[: slacks.problem.sizes.m]).sum()
    blocked = blocked & (unmet > epsilon(reach) ** 0.5)
    parameter = xp.where(predicts, 0, barrier.parameter)
    target = xp.where(anew, parameter, centre.direction.target)

    def once(count: Array, last: tuple[Array, Direction]) -> tuple[Array, tuple[Array, Direction]]:
        aim = lax.cond(
            count > 0,
            lambda: mehrotra(slacks, centre.iterate, last[1].iterate, floor, blocked),
            lambda: (parameter, target),
        )
        direction = _solved(slacks, centre._replace(direction=last[1]), system, solve, *aim)
        return ~predicts | ~xp.isfinite(direction.slope), (aim[0], direction)

    return repeat(once, (parameter, centre.direction), 2)


def _solved(
    slacks: Slacks, centre: Centre, system: System, solve: Callable, parameter: Array, target: Array
) -> Direction:
    (slack, dual, y), cost = centre.iterate, slacks.damped_cost(parameter)
    # The change of each slack, without the part that follows from the change of its row's
    # multiplier.
    free = (target - slack * (cost + slacks.signed(slacks.spread(y)))) / dual
    offset = centre.search.residual + slacks.collect(slacks.signed(free))
    step, dy, products = solve(system.dual_residual, offset / system.norm)
    dy = dy / system.norm
    d_slack = xp.where(slacks.live, free - slack / dual * slacks.signed(slacks.spread(dy)), 0)
    d_dual = xp.where(slacks.live, (target - dual * d_slack) / slack - dual, 0)
    slope = inner(system.gradient, step) + inner(cost - parameter / slack, d_slack)
    change = Iterate(d_slack, d_dual, dy)
    before = centre.direction.products
    return centre.direction._replace(
        x=system.unit * step,
        iterate=change,
        target=target,
        slope=slope,
        products=None if before is None else before + products,
    )

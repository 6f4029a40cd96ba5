"""The start of an interior-point solve: the problem's scaling, and the first slacks and duals."""

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, largest, norm
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.matrix import row_lengths
from trasm_jax._kernels.scaling import Rows

from ...acceptance import penalty
from ...problem import Point, Problem
from ...state import State
from ...units import objective_slopes
from .barrier import first_barrier
from .filter import first_filter
from .path import (
    Attempt,
    Barrier,
    Centre,
    Direction,
    Iterate,
    LineSearch,
    Needs,
    Phase,
    Restoration,
)
from .slacks import Slacks, with_bound_multipliers

MAX_GRADIENT = 100.0  # g_max of WB 3.8
# A fainter gradient is scaled up. WB only scale down, but our tolerances are relative.
MIN_GRADIENT = 1e-4
BOUND_PUSH = 0.01  # κ₁ of WB 3.6
LARGE_SLACK = 10.0  # A slack of more than this many units starts with a lower dual.
WARM = 0.03  # A warm start's μ, over the size of its residuals.


def blank_centre(problem: Problem, x: Array, multipliers: Array, warm: Array) -> Centre:
    m, zero, no, none = problem.sizes.m, xp.zeros((), x.dtype), xp.bool_(False), xp.int32(0)
    rows, slack = xp.zeros_like(multipliers), xp.zeros(m + len(multipliers), x.dtype)
    iterate, products = Iterate(slack, slack, rows), none if problem.by_products else None
    return Centre(
        phase=xp.int32(Phase.STARTING),
        attempt=Attempt(x, zero, zero, none, warm, no, no),
        objective_scale=zero + 1,
        row_scale=rows[:m] + 1,
        iterate=iterate,
        barrier=first_barrier(zero, no),
        filter=first_filter(zero),
        direction=Direction(xp.zeros_like(x), iterate, slack, zero, zero, zero, products),
        search=LineSearch(zero, zero, zero, zero, zero, zero, none, no, rows, zero),
        restoration=Restoration(x, zero, zero, none),
        relaxation=xp.zeros_like(x),
        shift=zero,
        damping=zero,
        last_shift=zero,
        steps_near_solution=none,
        active=rows[m:] > 0,
        needs=Needs(no, no, no),
        boxed_factorisations=none,
    )


def started(problem: Problem, state: State, centre: Centre, curvature: Array) -> Centre:
    """The centre at the start of an attempt, with its scaling, slacks and duals.

    `curvature` is the second derivative of f along a step of one unit in every variable.
    """
    point, sizes, attempt = state.point, problem.sizes, centre.attempt
    free = (state.units.x > 0).astype(point.x.dtype)
    slope = largest(objective_slopes(sizes, point) * free)
    curvature = xp.where(xp.isfinite(curvature), xp.abs(curvature), 0) / len(free)
    centre = centre._replace(
        phase=xp.int32(Phase.CENTRING),
        attempt=attempt._replace(
            x=point.x, merit=penalty.merit(sizes, state.penalty, point), step=state.steps
        ),
        objective_scale=_scale(slope, curvature),
        row_scale=_scale(row_lengths(point.jacobian, free), xp.abs(point.rows)),
        restoration=Restoration(point.x, xp.full_like(slope, xp.inf), slope, xp.int32(0)),
        relaxation=xp.zeros_like(point.x),
        steps_near_solution=xp.int32(0),
    )
    slacks = Slacks.of(problem, centre)
    cold = _cold(slacks, state, curvature)
    parameter = slacks.mean(cold.slack * cold.dual)
    iterate, parameter = choose(attempt.warm, _warm(slacks, state), (cold, parameter))
    return afresh(slacks, centre, point, iterate, first_barrier(parameter, attempt.monotone))


def afresh(
    slacks: Slacks, centre: Centre, point: Point, iterate: Iterate, barrier: Barrier
) -> Centre:
    """The centre at this iterate, with an empty filter and no memory of the inertia shift δ."""
    infeasibility = xp.abs(slacks.residual(point, iterate.slack)).sum()
    iterate = with_bound_multipliers(slacks, iterate)
    zero = xp.zeros_like(infeasibility)
    centre = centre._replace(shift=zero, damping=zero, last_shift=zero)
    return centre._replace(iterate=iterate, barrier=barrier, filter=first_filter(infeasibility))


def _scale(slope: Array, size: Array) -> Array:
    """The factor that brings a gradient down to MAX_GRADIENT, or a faint one up to MIN_GRADIENT.

    A row with a value, or an objective with a curvature, is not faint, even if it is level at the
    start. `size` is that value or curvature.
    """
    down = xp.minimum(divide(xp.full_like(slope, MAX_GRADIENT), slope, 1), 1)
    up = divide(xp.full_like(slope, MIN_GRADIENT), xp.maximum(slope, size), 1)
    return down * xp.maximum(up, 1)


def _cold(slacks: Slacks, state: State, curvature: Array) -> Iterate:
    """Slacks of the rows' typical size, with duals that could balance the objective."""
    problem, point, m = slacks.problem, state.point, slacks.problem.sizes.m
    values, unit = slacks.values(point), state.units.x
    length = slacks.row_scale * row_lengths(point.jacobian, unit)
    length = xp.concatenate([length, *[unit] * (0 if problem.bounds is None else 2)])
    length = xp.maximum(length, BOUND_PUSH * xp.abs(values))
    length = slacks.spread(xp.where(length > 0, length, 1))
    room, index = -slacks.signed(slacks.spread(values)), xp.arange(len(length))
    is_term = slacks.spread(slacks.collect(xp.ones_like(room))) > 1
    is_inequality = slacks.live & ~is_term & (index < 2 * m)

    typical = length * xp.maximum(_mean(room / length, is_inequality), BOUND_PUSH)
    slack = xp.where(room > 0, xp.maximum(room, is_inequality * BOUND_PUSH * typical), typical)
    # With fewer rows than variables, each dual must balance several variables' slopes.
    each = xp.sqrt(xp.maximum(len(unit) / xp.maximum(slacks.live.astype(room.dtype).sum(), 1), 1))
    dual = each * _typical_slope(slacks, state, curvature) / xp.maximum(length, slack / LARGE_SLACK)
    dual = xp.minimum(dual, 1)  # WB 3.6 start them all at 1.
    # A term starts halfway between its slopes. An inactive hinge pulls as an inequality does.
    width = slacks.spread(slacks.collect(slacks.cost))
    of_q = xp.where((slacks.cost == 0) & (room > 0), xp.minimum(dual, width / 2), width / 2)
    of_q = slacks.spread(of_q[m:])
    pad = _mean(of_q * room, is_term)
    pad = xp.where(pad > 0, pad, BOUND_PUSH * _mean(of_q * length, is_term))
    dual = xp.where(is_term, xp.where(index < m, width - of_q, of_q), dual)
    slack = xp.where(is_term, xp.maximum(room, 0) + pad / dual, slack)
    y = xp.where(slacks.live, dual - slacks.cost, 0)[m:]
    return Iterate(xp.where(slacks.live, slack, 1), xp.where(slacks.live, dual, 0), y)


def _mean(v: Array, chosen: Array) -> Array:
    return divide(xp.where(chosen, xp.abs(v), 0).sum(), chosen.sum().astype(v.dtype))


def _typical_slope(slacks: Slacks, state: State, curvature: Array) -> Array:
    """The scaled objective's slope in one variable, or its curvature if it is level."""
    problem, unit = slacks.problem, state.units.x
    slope = norm(objective_slopes(problem.sizes, state.point) * unit) / len(unit) ** 0.5
    slope = xp.where(slope > 0, slope + BOUND_PUSH * curvature, curvature)
    return xp.where(slope > 0, slacks.objective_scale * slope, 1)


def _warm(slacks: Slacks, state: State) -> tuple[Iterate, Array]:
    """The slacks, duals and μ of a warm start.

    The earlier slacks and duals are moved away from zero, in proportion to how far the point now is
    from a solution.
    """
    point, sizes = state.point, slacks.problem.sizes
    y = state.multipliers / slacks.in_users_units(xp.ones_like(state.multipliers))
    slack = xp.maximum(-slacks.signed(slacks.spread(slacks.values(point))), 0)
    dual = xp.maximum(slacks.cost + slacks.signed(slacks.spread(y)), 0)
    rows = Rows(point.jacobian, slacks.problem.bounds is not None)
    unbalanced = slacks.objective_scale * rows.combine(point.gradient, state.multipliers)
    force = slacks.objective_scale * objective_slopes(sizes, point).mean()
    force = xp.where(force > 0, force, 1)
    error = xp.abs(unbalanced * state.units.x).mean()
    error = error + force * xp.abs(slacks.residual(point, slack)).sum() / max(sizes.constraints, 1)
    parameter = xp.maximum(slacks.mean(slack * dual) + WARM * error, epsilon(y) * force)

    # Where a slack and its dual are both small, each becomes the root of μ.
    dual = xp.maximum(dual, parameter / xp.maximum(slack, xp.sqrt(parameter / force)))
    slack = xp.where(slacks.live, xp.maximum(slack, parameter / dual), 1)
    return Iterate(slacks.reset(point, slack), xp.where(slacks.live, dual, 0), y), parameter

"""The first slacks and duals of the centred step, cold or warm."""

from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner, norm
from trasm_jax._kernels.backend import xp

from ...acceptance import penalty
from ...model import Model
from ...problem import Problem
from ...state import State
from ...units import objective_slopes
from .backtracking import violation
from .pairs import Pairs
from .path import Centre, Direction, Phase

FAR = 10.0  # A slack of more than this many units starts with a lower dual.
LEAST = 0.01  # A first slack is at least this fraction of the typical one, and that of a unit.
WORSE = 10.0  # The violation may rise to this multiple of its first value, or to LEAST.
WARM = 0.1  # A warm start's μ, over the size of its residuals.


def blank_centre(problem: Problem, x: Array, multipliers: Array, warm: bool) -> Centre:
    zero, rows = xp.zeros((), x.dtype), xp.zeros_like(multipliers)
    slack, none = xp.zeros(len(Pairs.of(problem).live), x.dtype), xp.int32(0)
    direction = Direction._make([xp.zeros_like(x), rows, slack, slack, *[zero] * 6, rows > 0])
    phase, guess = xp.int32(Phase.STARTING), multipliers if warm else None
    return Centre._make(
        [phase, slack, slack, rows, rows, direction, x, *[zero] * 6, *[none] * 3, guess]
    )


def started(pairs: Pairs, state: State, centre: Centre, model: Model) -> Centre:
    sizes, point, value = pairs.problem.sizes, state.point, pairs.values(state.point)
    size, force = xp.maximum(model.norm, LEAST * xp.abs(value)), _force(pairs.problem, state)
    unit, room = pairs.spread(size), -pairs.signed(pairs.spread(value))
    if centre.guess is None:
        slack, dual, y = _cold(pairs, room, unit, force)
    else:
        slack, dual, y = _warm(pairs, model, room, unit, force, centre.guess)
    centre = centre._replace(
        phase=xp.int32(Phase.CENTRING),
        slack=xp.where(pairs.live, slack, 1),
        dual=xp.where(pairs.live, dual, 0),
        multipliers=y,
        size=size,
        origin=point.x,
        first_merit=penalty.merit(sizes, state.penalty, point),
    )
    max_violation = xp.maximum(WORSE * violation(pairs, centre, point, centre.slack), LEAST)
    return centre._replace(max_violation=max_violation)


def _force(problem: Problem, state: State) -> Array:
    """The objective's typical slope in one variable. Where it is level, its curvature tells."""
    n, unit = problem.sizes.n, state.units.x
    curvature = xp.abs(problem.curvature(state.point.x, unit)[0]) / n
    force = norm(objective_slopes(problem.sizes, state.point) * unit) / n**0.5
    curvature = xp.where(xp.isfinite(curvature), curvature, 0)
    force = xp.where(force > 0, force + LEAST * curvature, curvature)
    return xp.where(force > 0, force, 1)


def _mean(v: Array, chosen: Array) -> Array:
    return divide(xp.where(chosen, xp.abs(v), 0).sum(), chosen.sum().astype(v.dtype))


def _cold(pairs: Pairs, room: Array, unit: Array, force: Array) -> tuple[Array, Array, Array]:
    """Slacks of the rows' typical size, with duals that could balance the objective."""
    index = xp.arange(len(room)) - 2 * pairs.problem.sizes.terms
    is_inequality = (index >= 0) & (index < pairs.problem.sizes.inequalities)
    costs = pairs.costs(room.dtype)
    of_terms = _duals_of_terms(pairs, room, force / xp.maximum(unit, room / FAR))
    least = xp.minimum(of_terms, pairs.spread(pairs.collect(costs)) - of_terms)
    pad = _mean(least * room, pairs.is_term)
    pad = xp.where(pad > 0, pad, LEAST * _mean(least * unit, pairs.is_term)) / of_terms
    typical = unit * xp.maximum(_mean(room / unit, is_inequality), LEAST)
    slack = xp.where(room > 0, xp.maximum(room, is_inequality * LEAST * typical), typical)
    slack = xp.where(pairs.is_term, xp.maximum(room, 0) + pad, slack)
    dual = xp.where(pairs.is_term, of_terms, force / xp.maximum(unit, slack / FAR))
    return slack, dual, _multipliers(pairs, dual)


def _duals_of_terms(pairs: Pairs, room: Array, as_inequality: Array) -> Array:
    """Halfway between the slopes. An inactive hinge pulls no harder than an inequality would."""
    costs = pairs.costs(room.dtype)
    width = pairs.spread(pairs.collect(costs))
    lowered = xp.where((costs == 0) & (room > 0), xp.maximum(width / 2 - as_inequality, 0), 0)
    of_q = xp.where(lowered > 0, as_inequality, width / 2)
    return xp.where(costs == 0, of_q, width / 2 + pairs.spread(pairs.collect(lowered)))


def _multipliers(pairs: Pairs, dual: Array) -> Array:
    """A term's is told by its lower dual, whose small digits the upper one rounds away."""
    is_p = xp.arange(len(dual)) < pairs.problem.sizes.terms
    return pairs.collect(xp.where(is_p, 0, dual - pairs.costs(dual.dtype)))


def _warm(
    pairs: Pairs, model: Model, room: Array, unit: Array, force: Array, guess: Array
) -> tuple[Array, Array, Array]:
    """The old ones, moved from zero in proportion to how far they now are from a solution."""
    kinds, eps = pairs.problem.sizes.kinds(len(guess)), epsilon(force)
    slack = xp.maximum(room, 0)
    costs = pairs.costs(room.dtype)
    dual = xp.maximum(costs + pairs.signed(pairs.spread(guess)), 0)
    dual_residual = model.rows.combine(model.gradient, guess * model.norm)
    unmet = xp.where(kinds.equality, xp.abs(model.value), xp.maximum(model.value, 0))
    error = xp.abs(dual_residual).mean() + force * _mean(unmet, xp.asarray(kinds.constraint))
    gap = inner(slack, dual) / xp.maximum(pairs.live.sum(), 1)
    barrier_parameter = xp.maximum(gap + WARM * error, eps * force)

    # Where both are small, each gets the root of μ in its own units.
    least = unit * xp.sqrt(barrier_parameter / force)
    dual = xp.maximum(dual, barrier_parameter / xp.maximum(slack, least))
    slack = xp.where(
        pairs.is_term, slack + barrier_parameter, xp.maximum(slack, barrier_parameter / dual)
    )
    # The two duals of a term add up to hi - lo.
    dual = dual * xp.where(
        pairs.is_term, pairs.spread(pairs.collect(costs) / pairs.collect(dual)), 1
    )
    return slack, dual, xp.where(kinds.equality, guess, _multipliers(pairs, dual))

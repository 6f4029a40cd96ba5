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

import jax.numpy as jnp
from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, largest, repeat
from trasm_jax._kernels.matrix import Matrix, row_sums

from ...model import ROUNDING, Model, Step
from ...state import Centre, Ray, State
from ...termination.optimality import VANISHING
from ...units import objective, objective_slopes, steepest_slopes
from .pairs import TETHER, Pairs

FIRST_SHIFT = 1e-4  # δ, over the stiffness, when none has been needed yet
SHIFT_RISE, SHIFT_FALL = 8.0, 3.0  # within a step, and from one to the next
MAX_SHIFTS = 20
BOUNDARY = 0.99  # A step goes at least this share of the way to where a slack would vanish.
FIRM = -0.25  # A row is surely active if 1/D over the stiffness is above eps to this power.
PROVING = (-0.5, -0.625, -0.75)  # The weights that such rows are then given, likewise.
ROUNDING_SHIFT = 0.6  # A negative curvature under eps to this power is rounding.
BLOCKED = 0.1  # After a step that the slacks cut to this share, short of the constraints,
LIFT = 10.0  # μ rises by this factor, since the multipliers have had no time to grow.
MAX_LIFTS = 10
LEAST_GAP = 1.5  # As a power of eps. A small component of the gradient needs it so low.
NEAR = 0.5  # The stopping test may hold once the residuals are under tol to this power.


class _Direction(NamedTuple):
    step: Array  # s, in scaled variables
    multipliers: Array
    slack: Array
    price: Array
    centring: Array  # μ
    slope: Array  # of φ


class _System(NamedTuple):
    """What does not depend on δ or μ."""

    pairs: Pairs
    model: Model
    centre: Centre
    hessian: Matrix
    weight: Array  # 1/D
    stiffness: Array  # a typical curvature or slope of the objective
    scale: Array  # of the objective
    value: Array  # c
    dual: Array  # g + Aᵀy
    tether: Array  # its change for each unit of μ
    feasible: Array
    lifted: Array


def centred_step(
    pairs: Pairs,
    state: State,
    centre: Centre,
    model: Model,
    hessian_for: Callable[[Array], Matrix],
    tol: Array,
) -> tuple[Centre, Step]:
    """The next ray to search along, and the step as the stopping test needs it."""
    y = centre.multipliers * model.norm
    system = _system(pairs, state, centre, model, hessian_for(y), tol)
    shift, direction = _convex_direction(system)
    gap = divide(inner(centre.slack, centre.price), system.scale)
    near = largest(jnp.abs(system.dual)) <= tol**NEAR * len(direction.step) * system.stiffness
    m = pairs.problem.sizes.m
    of_terms = steepest_slopes(pairs.problem.sizes, model.value[:m])
    of_terms = inner(of_terms, (model.noise * model.norm)[:m])
    ripe = (gap <= tol + of_terms / system.scale) & system.feasible & near
    share = jnp.clip(1 - gap, BOUNDARY, 1 - epsilon(gap) ** 0.5)
    longest = pairs.room(centre.slack, direction.slack, share)
    terms = jnp.abs(objective(pairs.problem.sizes, state.point))
    terms += inner(jnp.abs(state.point.gradient), jnp.abs(state.point.x))
    ray = Ray(
        x=direction.step * state.units.x,
        multipliers=direction.multipliers,
        slack=direction.slack,
        price=direction.price,
        centring=direction.centring,
        slope=direction.slope,
        noise=ROUNDING * epsilon(terms) * terms + inner(jnp.abs(y), model.noise) + of_terms,
        share=longest,
        longest=longest,
        dual_share=pairs.room(centre.price, direction.price, share),
        firm=ripe & (system.weight > epsilon(y) ** FIRM * system.stiffness),
    )
    centre = centre._replace(
        ray=ray,
        stiffness=system.stiffness,
        shift=shift,
        last_shift=jnp.where(shift > 0, shift, centre.last_shift),
        lifts=centre.lifts + system.lifted,
        ripe=jnp.where(ripe, centre.ripe + 1, 0),
    )
    gain, zero = jnp.abs(inner(system.dual, direction.step)), jnp.zeros_like(gap)
    return centre, Step(direction.step, gain, zero, y, system.hessian, system.weight, zero)


def is_convex_on_firm_rows(centre: Centre, model: Model, step: Step) -> Array:
    """A barrier can hide a saddle behind rows that are barely active, so those are let go.

    Any weight on the others that makes the Hessian definite is a proof. A long chain of rows needs
    a high one, and under a higher one rounding can make any Hessian look indefinite.
    """
    weight, stiffness = jnp.where(centre.ray.firm, step.weight, 0), centre.stiffness
    shift = epsilon(weight) ** ROUNDING_SHIFT * stiffness
    caps = epsilon(weight) ** jnp.array(PROVING, weight.dtype) * stiffness

    def attempt(count: Array, _: Array) -> tuple[Array, Array]:
        capped = jnp.minimum(weight, caps[count])
        definite = model.rows.is_definite(step.hessian, shift, capped, stiffness)
        return definite, definite

    return repeat(attempt, jnp.bool_(False), len(PROVING))


def _system(
    pairs: Pairs, state: State, centre: Centre, model: Model, hessian: Matrix, tol: Array
) -> _System:
    sizes, point = pairs.problem.sizes, state.point
    terms = row_sums(hessian, sizes.n) + objective_slopes(sizes, point) * state.units.x
    least = VANISHING * jnp.where(state.units.slope > 0, state.units.slope, 1)
    distance = pairs.collect(centre.slack / centre.price) / model.norm**2
    counts = (pairs.collect(jnp.ones_like(centre.slack)) > 0) | sizes.kinds(len(distance)).equality
    tether = pairs.collect(pairs.signed(TETHER / pairs.spread(centre.size)))
    residual = largest(jnp.abs(pairs.residual(point, centre.slack)) / model.norm)
    blocked = (centre.ray.longest > 0) & (centre.ray.longest < BLOCKED)
    return _System(
        pairs, model, centre, hessian,
        weight=jnp.where(counts, 1 / distance, 0),
        stiffness=jnp.maximum(terms.mean(), least / sizes.n),
        scale=jnp.maximum(jnp.minimum(jnp.abs(objective(sizes, point)), terms.sum()), least),
        value=pairs.values(point),
        dual=model.rows.combine(model.gradient, centre.multipliers * model.norm),
        tether=model.rows.combine(jnp.zeros_like(terms), -tether * model.norm),
        feasible=residual <= tol**NEAR,
        lifted=blocked & (residual > tol) & (centre.lifts < MAX_LIFTS),
    )  # fmt: skip


def _convex_direction(system: _System) -> tuple[Array, _Direction]:
    """δ, and the direction, which is NaN if no δ would do."""
    centre, zero = system.centre, jnp.zeros_like(system.stiffness)
    first = jnp.where(
        centre.last_shift > 0, centre.last_shift / SHIFT_FALL, FIRST_SHIFT * system.stiffness
    )
    parts = (system.dual, system.value, centre.slack, centre.price, zero, zero)
    blank = _Direction(*map(jnp.zeros_like, parts))

    def attempt(count: Array, carry: tuple[Array, _Direction]) -> tuple[Array, tuple]:
        shift = jnp.where(carry[0] > 0, SHIFT_RISE * carry[0], first)
        shift = jnp.where(count == 0, centre.damping, shift)
        solve = system.model.rows.newton(system.hessian, shift, system.weight, system.stiffness)
        direction = _predict_and_correct(system, solve, blank)
        return jnp.isfinite(direction.slope), (shift, direction)

    return repeat(attempt, (zero, blank), MAX_SHIFTS)


def _predict_and_correct(system: _System, solve: Callable, blank: _Direction) -> _Direction:
    """A third solve drops the second-order terms, if they have turned the step uphill."""
    pairs, slack, price = system.pairs, system.centre.slack, system.centre.price
    gap, count = inner(slack, price), jnp.maximum(pairs.live.sum(), 1).astype(slack.dtype)

    def once(solves: Array, last: _Direction) -> tuple[Array, _Direction]:
        primal, dual = pairs.room(slack, last.slack, 1.0), pairs.room(price, last.price, 1.0)
        left = divide(inner(slack + primal * last.slack, price + dual * last.price), gap)
        aim = (
            jnp.maximum(jnp.minimum(left, 1) ** 2 * gap, epsilon(gap) ** LEAST_GAP * system.scale)
            / count
        )
        aim = jnp.where(system.lifted, LIFT * gap / count, aim)
        trusted = jnp.minimum(primal, dual) * last.slack * last.price
        centring, second = choose(
            solves == 1, (aim, trusted), (last.centring, jnp.zeros_like(slack))
        )
        new = _direction(system, solve, centring, centring - second)
        uphill = (solves == 1) & system.feasible & (new.slope > 0)
        return ~jnp.isfinite(new.slope) | ~((solves == 0) | uphill) | (gap == 0), new

    return repeat(once, blank, 3)


def _direction(system: _System, solve: Callable, centring: Array, target: Array) -> _Direction:
    """Aim each slack times its price at `target`."""
    pairs, model, centre = system[:3]
    offset = system.value + pairs.collect(pairs.signed(target / centre.price))
    step, change = solve(system.dual + centring * system.tether, offset / model.norm)
    change /= model.norm
    price = pairs.signed(pairs.spread(change))
    slack = jnp.where(pairs.live, (target - centre.slack * price) / centre.price - centre.slack, 0)
    slope = pairs.barrier_slope(centre.slack, centre.size, centring, slack)
    return _Direction(step, change, slack, price, centring, slope + inner(model.gradient, step))

"""The default step rule.

It keeps the paper's scaling and subproblem, and changes three things. Boxed multipliers release
any number of rows at once. The line search passes through every breakpoint. And when rows are in
the way of the subproblem's step, landing steps go exactly to their kinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import choose, divide, epsilon, inner, largest, norm, repeat
from .._kernels.line_search import minimise
from .._kernels.matrix import Matrix
from .._kernels.multipliers import Box, boxed_multipliers
from .._kernels.subproblem import solve_subproblem
from .model import Model, Step

GRADIENT_CREDIT = 0.5  # The gradient step is taken only if it gains twice as much as the others.
MAX_LANDINGS = 8
NEAR = 0.1  # A row that the step brings within this share of its value is pinned.
NORMAL_SHARE = 0.8  # Of the radius, for reaching the pinned rows.
TILT = 1e-4
CUT = 0.5
UNPIN = 2
LCLEAR = 1
W2 = 1


class _Candidate(NamedTuple):
    step: Array
    gain: Array
    merit: Array


class _Plan(NamedTuple):
    """The rows' roles in the next candidate."""

    weight: Array  # M⁻², zero for a row that only adds its slope
    slope: Array
    pinned: Array


def boxed_step(
    model: Model, radius: Array, guess: Array, hessian_for: Callable[[Array], Matrix], polish: Array
) -> Step:
    rows, value, lo, hi = model.rows, model.value, model.lo, model.hi
    n, eps = len(model.gradient), epsilon(value)
    box = Box(model.distance, jnp.where(polish & (value == 0), jnp.clip(guess, lo, hi), model.side), lo, hi)
    descent, y = boxed_multipliers(model.gradient, rows, box, guess)
    hessian = hessian_for(y)

    # A multiplier within rounding of its limit releases its row, or a saddle behind it is missed.
    slack = 100 * eps * largest(jnp.abs(model.gradient))
    released = (y <= lo + slack) | (y >= hi - slack)
    held = (value == 0) & ~released
    weight = jnp.where(released, 0, 1 / model.distance)
    stiff = largest(jnp.abs(model.gradient) + hessian.map(jnp.abs).dot(jnp.ones_like(descent)))
    stiff = stiff + largest(jnp.abs(y))


    def search(direction: Array, held: Array, credit: float = 1.0) -> tuple[_Candidate, Array]:
        line = model.line(direction, inner(direction, hessian.dot(direction)), held)
        limit = jnp.minimum(divide(radius, norm(direction)), model.room(direction))
        # Negative curvature must not tunnel through a kink: the penalty may be unbounded behind it.
        concave = jnp.minimum(line.curvature, 0)
        convex = line._replace(slope=line.slope + TILT * concave * limit, curvature=line.curvature - concave)
        t, lowest = minimise(convex, limit)
        lowest += concave * t * (0.5 * t - TILT * limit)
        gain = jnp.where(lowest < 0, -lowest, 0)
        return _Candidate(jnp.where(gain > 0, t * direction, 0), gain, credit * gain), t

    def attempt(count: Array, carry: tuple[_Candidate, _Plan]) -> tuple[Array, tuple]:
        best, plan = carry
        landing = count > 0
        scaling = rows.scale(plan.weight, n)
        normal, _ = scaling.project(jnp.zeros_like(descent), jnp.where(plan.pinned, value, 0))
        normal *= jnp.minimum(1, divide(NORMAL_SHARE * radius, norm(normal), 1))
        gradient = rows.combine(model.gradient, plan.slope)
        curvature = jnp.where(plan.pinned, stiff, jnp.abs(y - model.side))
        pencil = scaling.pencil(gradient + hessian.dot(normal), hessian, curvature)
        tangent, shift = solve_subproblem(pencil, jnp.sqrt(radius**2 - inner(normal, normal)))
        still = plan.pinned & (value == 0)
        step = model.steady(normal + tangent, still)
        direction = _orient(model, hessian, step, still)
        candidate, t = search(direction, still)
        better = candidate.merit >= best.merit
        clear = better & (t * norm(direction) >= CUT * jnp.minimum(norm(step), radius))

        force = gradient + hessian.dot(step) + shift * step
        _, change = scaling.project(force, jnp.zeros_like(value))
        following = _land(model, plan, value + rows.dot(step), plan.slope + change, count > UNPIN)
        settled = ((following.pinned == plan.pinned) & (following.pinned | (following.slope == plan.slope))).all()
        return jnp.where(landing, settled | clear & (count >= LCLEAR), clear), (choose(better, candidate, best), following)

    descent = model.clip(model.steady(descent * divide(eps**0.5, norm(descent)), held)) / eps**0.5
    steepest, _ = search(descent, held, GRADIENT_CREDIT)
    first = _Plan(weight, jnp.where(released | held, y, model.side), held)
    best, _ = repeat(attempt, (steepest, first), 1 + MAX_LANDINGS)
    after = jnp.maximum(jnp.abs(value + rows.dot(best.step)), eps**0.5 * model.distance + eps)
    length = norm(best.step)
    if W2 == 1: weight = 1 / after
    if W2 == 2: weight = jnp.where(released & (after > NEAR * model.distance), 0, 1 / after)
    return Step(best.step, best.gain, length, y, hessian, weight)


def _orient(model: Model, hessian: Matrix, step: Array, held: Array) -> Array:
    """The step, unless its projection on the box or its opposite is better.

    At a saddle on a kink or a bound, the subproblem cannot tell which way along it is open.
    """

    def height(s: Array) -> Array:
        return model.line(s, inner(s, hessian.dot(s)), held).value(jnp.ones((), s.dtype))

    best = step * jnp.minimum(1, model.room(step))
    lowest = jnp.minimum(height(best), 0)
    for other in (model.clip(step), model.clip(-step)) if model.rows.bounded else (-step,):
        level = height(other)
        best, lowest = choose(level < lowest, (other, level), (best, lowest))
    return best


def _land(model: Model, plan: _Plan, after: Array, multipliers: Array, keep: Array) -> _Plan:
    """Pin the rows that the step crossed or nearly reached, and free those that pull away."""
    value, lo, hi = model.value, model.lo, model.hi
    eps = epsilon(value)
    positive = plan.slope > 0
    crossed = jnp.where(positive, after < 0, after > 0)
    near = (plan.weight > 0) & (jnp.abs(after) <= NEAR * jnp.abs(value))
    stays = keep | (multipliers >= lo) & (multipliers <= hi)
    pinned = jnp.where(plan.pinned, stays, crossed | near)
    slope = jnp.where(plan.pinned, jnp.clip(multipliers, lo, hi), jnp.where(pinned, 0, plan.slope))
    # Less than the greatest weight, so that pinned rows that contradict each other stay solvable.
    weight = jnp.where(pinned, 1 / jnp.maximum(eps**0.5 * jnp.abs(value), eps), 0)
    return _Plan(weight, slope, pinned)

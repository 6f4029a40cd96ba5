"""The boxed step, which is the default step rule for problems that are not centred.

The rule keeps the paper's scaling and subproblem, and changes three things. Boxed multipliers
release any number of rows at once. The line search passes through every breakpoint. And when rows
are in the way of the subproblem's step, landing steps go exactly to their kinks. The line search
and the landings are limited by the plain norm ‖s‖ ≤ Δ, which is also the length that updates the
radius.
"""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, largest, norm, repeat
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.line_search import minimise
from trasm_jax._kernels.matrix import Hessian
from trasm_jax._kernels.multipliers import Box, boxed_multipliers
from trasm_jax._kernels.subproblem import solve_subproblem

from ..model import Model, Step

GRADIENT_CREDIT = 0.5  # The gradient step is taken only if it gains twice as much as the others.
CUT = 0.5  # Rows are in the way of a step that the line search cuts below this fraction.
MAX_LANDINGS = 8
FREEING_LANDINGS = 2  # Only this many landings may free a pinned row, so that they cannot cycle.
PIN_FRACTION = 0.1  # A row that the step brings within this fraction of its value is pinned.
NORMAL_FRACTION = 0.8  # The fraction of the radius that the normal step to the pinned rows may use.
ENFORCED_DISTANCE = 1e-3  # The fraction of its distance that an enforced row keeps in (3.19).
SLACK = 100.0  # A multiplier within this many rounding errors of its limit counts as at the limit.
TILT = 1e-4  # The fraction of a negative curvature that may pull a step off a level kink.
FORCE_ROUNDING = (
    1e3  # Rounding in the rows' forces may move a free variable by the radius over this.
)


class Hints(NamedTuple):
    """What earlier steps have shown about the rows."""

    multipliers: Array
    refine: Array  # The point has not moved, so the multipliers can be refined.
    enforced: Array  # Rows that are never released, as if their slopes were infinite.
    valleys: Array  # A shorter step may be taken beside a valley of minima.


class _Candidate(NamedTuple):
    step: Array
    predicted_reduction: Array
    merit: Array


class _WorkingSet(NamedTuple):
    """The role of each row in the next candidate step."""

    weight: Array  # M⁻², zero for a row that only adds its slope
    slope: Array
    pinned: Array
    shift: Array  # a guess of the subproblem's γ


class Estimate(NamedTuple):
    """Step 1 of Fig. 5: the multipliers, and the scaling M that follows from them."""

    descent: Array  # the projected gradient
    multipliers: Array
    working_set: _WorkingSet
    factorisations: Array


def boxed_step(
    model: Model, radius: Array, hints: Hints, estimate: Estimate, hessian: Hessian
) -> Step:
    """The best of the gradient step, the subproblem's step and its landings.

    `hessian` is B for the estimated multipliers.
    """
    rows, value, eps = model.rows, model.value, epsilon(radius)
    descent, y, first, passes = estimate
    held_curvature = model.curvature_scale(hessian) + largest(xp.abs(y))
    noise = FORCE_ROUNDING * eps * largest(xp.abs(y))

    def attempt(count: Array, carry: tuple) -> tuple[Array, tuple]:
        """Find one candidate: the subproblem's step (3.25) at first, and then the landings."""
        best, working, factorisations = carry
        scaling = rows.scale(working.weight, len(descent))
        normal, _ = scaling.project(xp.zeros_like(descent), xp.where(working.pinned, value, 0))
        normal = normal * xp.minimum(1, divide(NORMAL_FRACTION * radius, norm(normal), 1))
        gradient = rows.combine(model.gradient, working.slope)
        curvature = xp.where(working.pinned, held_curvature, xp.abs(y - model.side))
        pencil = scaling.pencil(gradient + hessian.dot(normal), hessian, curvature)
        room = xp.sqrt(radius**2 - inner(normal, normal))
        tangent, shift, shifts = solve_subproblem(
            pencil, room, working.shift, noise=noise, valleys=hints.valleys
        )

        held = working.pinned & (value == 0)
        step = model.without_drift(normal + tangent, held)
        candidate = _search(model, hessian, radius, _orient(model, hessian, step, held), held)
        better = candidate.merit >= best.merit
        clear = better & (norm(candidate.step) >= CUT * xp.minimum(norm(step), radius))

        def land() -> _WorkingSet:
            force = gradient + hessian.dot(step) + shift * step
            multipliers = working.slope + scaling.project(force, xp.zeros_like(value))[1]
            kept = working.pinned & (count > FREEING_LANDINGS) | hints.enforced
            return _land(model, working._replace(shift=shift), step, multipliers, kept)

        following = lax.cond(clear, lambda: working, land)
        same = (following.pinned == working.pinned) & (
            working.pinned | (following.slope == working.slope)
        )
        done = clear | (count > 0) & same.all() | xp.isnan(descent).any()
        return done, (choose(better, candidate, best), following, factorisations + 1 + shifts)

    # A short step is clipped only by the bounds that it starts on.
    short = model.without_drift(descent * divide(eps**0.5, norm(descent)), first.pinned)
    steepest = _search(model, hessian, radius, model.clip(short) / eps**0.5, first.pinned)
    steepest = steepest._replace(merit=GRADIENT_CREDIT * steepest.predicted_reduction)
    best, _, factorisations = repeat(attempt, (steepest, first, passes), 1 + MAX_LANDINGS)
    step, weight = best.step, correction_weight(model, best.step)
    return Step(step, best.predicted_reduction, norm(step), y, hessian, weight, factorisations)


def correction_weight(model: Model, step: Array) -> Array:
    """The weights M⁻² for the second-order correction.

    The correction holds the rows that are near their kinks after the step, and not before it.
    """
    eps, after = epsilon(step), xp.abs(model.value + model.rows.dot(step))
    return 1 / xp.maximum(after, eps**0.5 * model.distance + eps)


def estimate_multipliers(model: Model, hints: Hints) -> Estimate:
    lo, hi = (
        xp.where(hints.enforced, -xp.inf, model.lo),
        xp.where(hints.enforced, xp.inf, model.hi),
    )
    on_kink = model.value == 0
    centre = xp.where(hints.refine & on_kink, xp.clip(hints.multipliers, lo, hi), model.side)
    # An enforced row is taken to be on its kink already, or its multiplier would echo the penalty.
    centre = xp.where(hints.enforced & ~on_kink, 0, centre)
    distance = xp.maximum(ENFORCED_DISTANCE * model.distance, epsilon(centre))
    box = Box(xp.where(hints.enforced, distance, model.distance), centre, lo, hi)
    descent, y, passes = boxed_multipliers(model.gradient, model.rows, box, hints.multipliers)
    # A multiplier at its limit must release its row, or a saddle behind it is missed.
    slack = SLACK * epsilon(y) * largest(xp.abs(model.gradient))
    at_lo, at_hi = y <= lo + slack, y >= hi - slack
    slope = xp.where(at_lo, lo, xp.where(at_hi, hi, xp.where(on_kink, y, model.side)))
    weight = xp.where(at_lo | at_hi, 0, 1 / model.distance)
    pinned = on_kink & ~(at_lo | at_hi)
    return Estimate(descent, y, _WorkingSet(weight, slope, pinned, xp.zeros_like(slack)), passes)


def _search(model: Model, hessian: Hessian, radius: Array, step: Array, held: Array) -> _Candidate:
    """Minimise the model along a step.

    Negative curvature may not tunnel through a kink, behind which the penalty function may be
    unbounded. So the search is on the model's convex part, and the rest only adds to the reduction.
    """
    line = model.line(step, inner(step, hessian.dot(step)), held)
    limit = xp.minimum(divide(radius, norm(step)), model.max_step_length(step))
    concave = xp.minimum(line.curvature, 0)
    tilt = TILT * concave * limit
    convex = line._replace(slope=line.slope + tilt, curvature=line.curvature - concave)
    t, lowest = minimise(convex, limit)
    reduction = t * (tilt - 0.5 * concave * t) - lowest
    reduction = xp.where(reduction > 0, reduction, 0)
    return _Candidate(xp.where(reduction > 0, t * step, 0), reduction, reduction)


def _orient(model: Model, hessian: Hessian, step: Array, held: Array) -> Array:
    """The step, unless its projection on the box or its opposite is better.

    At a saddle on a kink or a bound, the subproblem cannot tell which way along it is open.
    """

    def height(s: Array) -> Array:
        return model.line(s, inner(s, hessian.dot(s)), held).value(xp.ones((), s.dtype))

    best = step * xp.minimum(1, model.max_step_length(step))
    lowest = xp.minimum(height(best), 0)
    for other in (model.clip(step), model.clip(-step)) if model.rows.bounded else (-step,):
        level = height(other)
        best, lowest = choose(level < lowest, (other, level), (best, lowest))
    return best


def _land(
    model: Model, working: _WorkingSet, step: Array, multipliers: Array, kept: Array
) -> _WorkingSet:
    """Pin the rows that the step crossed or nearly reached, and free those that pull away."""
    value, lo, hi, eps = model.value, model.lo, model.hi, epsilon(step)
    after = value + model.rows.dot(step)
    crossed = xp.where(working.slope > 0, after < 0, after > 0)
    near = (working.weight > 0) & (xp.abs(after) <= PIN_FRACTION * xp.abs(value))
    stays = (multipliers >= lo) & (multipliers <= hi)
    pinned = kept | xp.where(working.pinned, stays, crossed | near)
    slope = xp.where(
        working.pinned, xp.clip(multipliers, lo, hi), xp.where(pinned, 0, working.slope)
    )
    # A pinned row gets less than the greatest weight, so that the system stays solvable when pinned
    # rows contradict each other.
    weight = xp.where(pinned, 1 / xp.maximum(eps**0.5 * xp.abs(value), eps), 0)
    return _WorkingSet(weight, slope, pinned, working.shift)

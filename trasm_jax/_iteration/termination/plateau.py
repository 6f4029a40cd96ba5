"""Tell a minimum from a place where the objective has only levelled off.

The stopping test sees a small gradient and a small gain. Three other places show both.

- **A long, gentle slope.** At a minimum the steps shrink. While they stay long and gain more than
  the gradient's rounding could fake, the iteration goes on. If they go on for `PATIENCE` steps, and
  outward, it is in a valley to infinity.
- **The far end of such a valley,** where the terms of the objective have grown until their rounding
  hides the slope. Its sign is a variable that has grown far, and whose last stretch of growth
  gained no more than that rounding, or than the rounding of the curvature over such a stretch.
- **A plateau,** where a variable has no effect because an `exp` or its like has saturated. It has
  one again when the saturation is undone, which an unused variable, or one that is multiplied by
  zero, has not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._kernels.arrays import choose, epsilon, inner

from ..acceptance.penalty import merit
from ..model import Model, Step
from ..state import RUNNING, Course, Problem, State, Status
from .cancellation import hides_decrease
from .optimality import Progress

LONG = 0.01  # A step of this many units has not shrunk.
FULL = 0.1  # Nor has one of this share of the radius, in a variable that has grown far.
PATIENCE = 12
SUSTAINED = 3  # Fewer long steps than this show no trend.
STRETCH = 1.25  # The growth of a variable that is one stretch.
FAR = 100.0  # A variable that is this many times its first unit has grown far.
HIDDEN = 100.0  # A gain under this many times the rounding is no evidence of a minimum.
DEAD = 2000.0  # On exp(-x) at x = log(1/eps), the curvature in units is up to this many gains.
REVIVED = 100.0  # The factor by which undoing the saturation must raise a variable's effect.
HELD = 1e-4  # A variable with this much of a row on its kink is fixed by that row.


def first_course(x: Array) -> Course:
    zero = jnp.zeros_like(x)
    return Course(
        jnp.int32(0), zero, zero, zero + jnp.inf, zero + jnp.inf, zero > 0, jnp.bool_(False)
    )


def review(problem: Problem, state: State, model: Model, step: Step, progress: Progress) -> State:
    """The state, with its verdict withdrawn or changed if this is not shown to be a minimum."""
    course, x = follow(problem, state), state.point.x
    converged = state.status == Status.CONVERGED.value
    faked = epsilon(x) * inner(progress.forces, jnp.abs(step.step))
    far = jnp.abs(x) > FAR * course.first
    # In a curved valley the radius stays small, and with it the gain that the test sees.
    confined = far & (step.gain > progress.noise)
    long = jnp.abs(step.step) >= jnp.where(confined, jnp.minimum(LONG, FULL * state.radius), LONG)
    sloping = converged & long.any() & (step.gain > faked)
    goes_on = sloping & (course.patience < PATIENCE)
    ended = converged & ~goes_on | (state.status == Status.STALLED.value) & progress.feasible

    outward = sloping & long & (step.step * x > 0) & (jnp.abs(x) > course.first)
    lost = far & (course.gained <= HIDDEN * progress.noise + epsilon(x) * progress.bending)
    lost &= jnp.abs(x) * STRETCH > course.size
    flat = (outward | course.flat | lost) & _is_free_outward(problem, x) & ended

    def is_hidden() -> Array:
        # Nothing linear has a valley, and float32 loses sight of the slope too soon to tell.
        unsure = ~progress.bending.any() | (x.dtype != np.float64)
        return hides_decrease(problem.sizes, state, model, step, progress) | unsure & lost.any()

    hidden = lax.cond(ended, is_hidden, lambda: ended)
    if problem.saturates:
        dead = _is_dead(problem, state, model, progress) & ended
        flat |= lax.cond(
            dead.any(), lambda: dead & _revives(problem, state, progress), lambda: dead
        )

    status = jnp.where(flat.any(), Status.FLAT.value, jnp.where(goes_on, RUNNING, state.status))
    # A long step whose gain is about to vanish in rounding is the last that will be seen.
    fading = outward & (step.gain <= HIDDEN * faked) & (course.patience >= SUSTAINED)
    course = course._replace(
        patience=course.patience + goes_on, flat=jnp.where(ended, flat, fading), hidden=hidden
    )
    return state._replace(status=jnp.where(hidden, Status.STALLED.value, status), course=course)


def follow(problem: Problem, state: State) -> Course:
    """Note the merit each time that a variable has grown by a stretch."""
    course, size = state.course, jnp.abs(state.point.x)
    value = merit(problem.sizes, state.penalty, state.point)
    first = jnp.where(course.first > 0, course.first, jnp.maximum(size, state.units.x))
    size, value, gained = choose(
        size > STRETCH * course.size,
        (size, value, jnp.abs(course.value - value)),
        (course.size, course.value, course.gained),
    )
    return course._replace(first=first, size=size, value=value, gained=gained)


def _is_free_outward(problem: Problem, x: Array) -> Array:
    if problem.bounds is None:
        return jnp.bool_(True)
    return jnp.isinf(jnp.where(x > 0, problem.bounds[1], problem.bounds[0]))


def _is_dead(problem: Problem, state: State, model: Model, progress: Progress) -> Array:
    """The variables that neither the objective nor an active row depends on."""
    active = (jnp.abs(model.value) <= progress.tol)[: problem.sizes.m].astype(model.value.dtype)
    held = model.rows.matrix.map(jnp.abs).tdot(active) > HELD
    return (progress.forces + progress.bending <= DEAD * progress.negligible) & ~held


def _revives(problem: Problem, state: State, progress: Progress) -> Array:
    """The variables that matter without the saturation. An overflow makes their slope NaN."""
    x = state.point.x
    slope = problem.unsaturated_gradient(x, state.multipliers[: problem.sizes.m]) * state.units.x
    least = jnp.maximum(REVIVED * (progress.forces + progress.bending), DEAD * progress.negligible)
    revives = ~(jnp.abs(slope) <= least) & (state.units.x > 0)
    if problem.bounds is None:
        return revives
    return revives & (x != jnp.where(slope > 0, *problem.bounds))

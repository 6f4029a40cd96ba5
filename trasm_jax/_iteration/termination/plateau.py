"""Tell a minimum from a place where the objective has only levelled off.

The stopping test sees a small gradient and a small reduction. Three other places show both.

- **A long, gentle slope.** At a minimum the steps shrink. While they stay long and gain more than
  the gradient's rounding could fake, the iteration goes on. After `MAX_LONG_STEPS` of them it has
  failed, and if they lead outward it is in a valley to infinity.
- **The far end of such a valley,** where the terms of the objective have grown until their rounding
  hides the slope. Its sign is a variable that has grown far, and whose last stretch of growth
  gained no more than that rounding, or than the rounding of the curvature over such a stretch.
- **A plateau,** where a variable has no effect because an `exp` or its like has saturated. It has
  one again when the saturation is undone, which an unused variable, or one that is multiplied by
  zero, has not.
"""

from typing import Any

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner
from trasm_jax._kernels.backend import lax, xp

from ..acceptance.penalty import merit
from ..model import Model, Step
from ..problem import Point, Problem
from ..stage import Stage
from ..state import State, Stop
from .cancellation import hides_decrease
from .evidence import PlateauWatch
from .optimality import Optimality

LONG_STEP = 0.01  # A step of this many units has not shrunk.
# In a variable that has grown far, a step of this fraction of the radius has not shrunk.
FULL = 0.1
MAX_LONG_STEPS = 12
SUSTAINED = 3  # Fewer long steps than this show no trend.
STRETCH = 1.25  # The growth of a variable that is one stretch.
FAR_GROWTH = 100.0  # A variable that is this many times its first unit has grown far.
HIDDEN = 100.0  # A reduction under this many times the rounding is no evidence of a minimum.
# A variable has no effect if its slope and curvature are under this many negligible reductions. On
# exp(-x) at x = log(1/eps) they reach that size.
NO_EFFECT = 2000.0
UNSATURATED = 100.0  # The factor by which undoing the saturation must raise a variable's effect.
HELD_ENTRY = 1e-4  # A variable with so large an entry in an active row is fixed by that row.


def check_plateau(
    problem: Problem, state: State, model: Model, step: Step, optimality: Optimality, stop: Array
) -> tuple[PlateauWatch, Array]:
    """The evidence at a point with this reason to stop, and the reason that stands."""
    plateau, x, converged = watch_growth(problem, state), state.point.x, stop == Stop.OPTIMAL
    rounding = epsilon(x) * inner(optimality.gradient_terms, xp.abs(step.step))
    far = xp.abs(x) > FAR_GROWTH * plateau.first
    # In a curved valley the radius stays small, and with it the reduction that the test sees.
    confined = far & (step.predicted_reduction > optimality.noise)
    long = xp.abs(step.step) >= xp.where(
        confined, xp.minimum(LONG_STEP, FULL * state.region.radius), LONG_STEP
    )
    sloping = converged & long.any() & (step.predicted_reduction > rounding)
    goes_on = sloping & (plateau.patience < MAX_LONG_STEPS)
    ended = converged & ~goes_on | (stop == Stop.NO_PROGRESS) & state.feasible

    outward = sloping & long & (step.step * x > 0) & (xp.abs(x) > plateau.first)
    lost = far & (
        plateau.gained <= HIDDEN * optimality.noise + epsilon(x) * optimality.curvature_terms
    )
    lost = lost & (xp.abs(x) * STRETCH > plateau.size)
    flat = (outward | plateau.fading | lost) & _is_free_outward(problem, x) & ended

    def is_hidden() -> Array:
        # Nothing linear has a valley, and float32 loses sight of the slope too soon to tell.
        unsure = ~optimality.curvature_terms.any() | (x.dtype != np.float64)
        return hides_decrease(problem.sizes, state, model, step, optimality) | unsure & lost.any()

    hidden = lax.cond(ended, is_hidden, lambda: ended)
    if problem.saturates:
        terms = optimality.gradient_terms + optimality.curvature_terms
        plateau = plateau._replace(
            without_effect=_has_no_effect(problem, state, model, optimality) & ended,
            least_effect=xp.maximum(UNSATURATED * terms, NO_EFFECT * optimality.negligible),
        )

    # A long step whose reduction is about to vanish in rounding is the last that will be seen.
    fading = (
        outward & (step.predicted_reduction <= HIDDEN * rounding) & (plateau.patience >= SUSTAINED)
    )
    patience = plateau.patience + goes_on
    stop = xp.where(goes_on, Stop.RUNNING, xp.where(sloping, Stop.NO_PROGRESS, stop))
    return plateau._replace(patience=patience, flat=flat, fading=fading, hidden=hidden), stop


def watch_growth(problem: Problem, state: State) -> PlateauWatch:
    """Note the merit each time that a variable has grown by a stretch."""
    plateau, size = state.plateau, xp.abs(state.point.x)
    value = merit(problem.sizes, state.penalty, state.point)
    first = xp.where(plateau.first > 0, plateau.first, xp.maximum(size, state.units.x))
    size, value, gained = choose(
        size > STRETCH * plateau.size,
        (size, value, xp.abs(plateau.value - value)),
        (plateau.size, plateau.value, plateau.gained),
    )
    return plateau._replace(first=first, size=size, value=value, gained=gained)


def _is_free_outward(problem: Problem, x: Array) -> Array:
    if problem.bounds is None:
        return xp.bool_(True)
    return xp.isinf(xp.where(x > 0, problem.bounds[1], problem.bounds[0]))


def _has_no_effect(problem: Problem, state: State, model: Model, optimality: Optimality) -> Array:
    """The variables that neither the objective nor an active row depends on."""
    active = (xp.abs(model.value) <= optimality.tol)[: problem.sizes.m].astype(model.value.dtype)
    held = model.rows.matrix.map(xp.abs).tdot(active) > HELD_ENTRY
    return (
        optimality.gradient_terms + optimality.curvature_terms <= NO_EFFECT * optimality.negligible
    ) & ~held


class Saturation(Stage):
    """Mark a variable as flat if only a saturated `exp` or its like keeps it from mattering.

    The test needs the gradient of rewritten functions, which the loop cannot supply.
    """

    def applies(self, state: State) -> bool:
        return self.problem.saturates

    def is_due(self, state: State) -> Array:
        return state.plateau.without_effect.any()

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        problem, plateau, x, unit = self.problem, state.plateau, state.point.x, state.units.x
        slope = problem.unsaturated_gradient(x, state.multipliers[: problem.sizes.m]) * unit
        # An overflow makes the slope NaN, and such a variable matters too.
        matters = plateau.without_effect & ~(xp.abs(slope) <= plateau.least_effect) & (unit > 0)
        if problem.bounds is not None:
            matters = matters & (x != xp.where(slope > 0, *problem.bounds))
        plateau = plateau._replace(
            flat=plateau.flat | matters, without_effect=xp.zeros_like(matters)
        )
        return state._replace(plateau=plateau)

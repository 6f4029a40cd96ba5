"""The model φ(s) + ½sᵀBs of (3.27), in scaled variables and with rows of every kind alike.

Every row adds max(lo·c, hi·c) to the penalty function:

    l1 term      -1, 1        inequality   0, w
    hinge         0, 1        bound        0, ∞
    equality     -w, w

A row is divided by the norm of its gradient, and its slopes are multiplied by it. Its value is
then the distance to its kink, and the scaling D of (3.3) does not depend on the row's units.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner, largest, norm
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.line_search import Line, restrict
from trasm_jax._kernels.matrix import Hessian, row_lengths, row_sums
from trasm_jax._kernels.scaling import Rows

from .domain import with_walls
from .problem import Problem
from .state import State

VALUE_ROUNDING = (
    4.0  # A value is taken to be uncertain by this many eps times the size of its terms.
)
ZERO = 1e-6  # Near x = 0 the terms vanish too, and this fraction of a unit stands for them.
LEAK = 0.75  # A step keeps a row on its kink if it changes the row by under eps to this power.


class Model(NamedTuple):
    """Vectors over the rows end with 2n entries for the bounds, if there are any."""

    gradient: Array  # ∇f, (n,)
    rows: Rows
    value: Array  # c, exactly zero where it is below its rounding error
    distance: Array  # D² of (3.3), floored so that dependent rows need no special case
    lo: Array  # the slope of each row below its kink
    hi: Array  # the slope of each row above its kink
    norm: Array  # the length by which each row was divided
    noise: Array  # the rounding error of `value`

    @property
    def side(self) -> Array:
        """The slope on the row's side, the paper's sgn(c). On the kink, 0 is a valid one."""
        return xp.where(self.value > 0, self.hi, xp.where(self.value < 0, self.lo, 0))

    @property
    def finite_hi(self) -> Array:
        """`hi`, with zero for the infinite slopes of the bounds, which no step crosses."""
        return xp.where(self.hi == xp.inf, 0, self.hi) if self.rows.bounded else self.hi

    def curvature_scale(self, hessian: Hessian) -> Array:
        """A curvature for held rows, at least as large as anything else in the model."""
        return largest(xp.abs(self.gradient) + row_sums(hessian, self.gradient))

    def cost(self, value: Array) -> Array:
        """Each row's part of the penalty function."""
        return xp.maximum(self.lo * value, self.finite_hi * value)

    def clip(self, step: Array) -> Array:
        if not self.rows.bounded:
            return step
        _, below, above = self.rows.split(self.value, len(step))
        return xp.clip(step, below, -above)

    def max_step_length(self, step: Array) -> Array:
        """The largest multiple of the step that stays inside the bounds."""
        if not self.rows.bounded:
            return xp.asarray(xp.inf, step.dtype)
        _, below, above = self.rows.split(self.value, len(step))
        return divide(xp.where(step < 0, below, -above), step, xp.inf).min()

    def without_drift(self, step: Array, held: Array) -> Array:
        """The step without the rounding noise that would cross a held bound."""
        if not self.rows.bounded:
            return step
        _, lower, upper = self.rows.split(held, len(step))
        return xp.where(lower | upper, 0, step)

    def line(self, step: Array, curvature: Array, held: Array) -> Line:
        """The model along a step.

        A `held` row is on its kink and stays there. Its rounding noise, times a steep slope,
        would otherwise outweigh the last digits of the decrease.
        """
        m = len(self.value) - 2 * len(step) * self.rows.bounded
        change = self.rows.matrix.dot(step)
        change = xp.where(
            held[:m] & (xp.abs(change) <= epsilon(step) ** LEAK * norm(step)), 0, change
        )
        slope = inner(self.gradient, step)
        return restrict(slope, curvature, self.value[:m], change, self.lo[:m], self.hi[:m])


class Step(NamedTuple):
    """A step, as a step rule returns it."""

    step: Array  # s, in scaled variables
    predicted_reduction: Array  # -Γ(s)
    length: Array  # the step's length, in the trust region's norm
    multipliers: Array  # y, inside [lo, hi]
    hessian: Hessian  # B
    weight: Array  # the M⁻² for the correction, all zero for none
    factorisations: Array | int = 0  # how many the boxed step took


def linearise(problem: Problem, state: State, normalise_terms: bool) -> Model:
    """The model at the current point. The paper's own method leaves the l1 terms unscaled."""
    sizes, point, unit = problem.sizes, state.point, state.units.x
    eps, kinds = epsilon(unit), sizes.kinds()
    entries = point.jacobian.map(xp.abs)
    length = row_lengths(point.jacobian, unit)
    norm = xp.maximum(length, eps * xp.abs(point.rows))
    norm = xp.where(norm >= xp.finfo(norm.dtype).tiny, norm, 1)
    if not normalise_terms:
        norm = xp.where(kinds.term, 1, norm)
    hi = xp.ones(sizes.terms, unit.dtype)
    if state.penalty is not None:
        hi = xp.concatenate([hi, state.penalty.weights(sizes)])
    hi = hi * norm
    two_sided = (np.arange(sizes.m) < sizes.terms - sizes.hinges) | kinds.equality
    lo = xp.where(two_sided, -hi, 0)
    rows = Rows(point.jacobian.scaled(1 / norm, unit), problem.bounds is not None)
    value = point.rows / norm
    noise = eps * (VALUE_ROUNDING * entries.dot(xp.abs(point.x)) + ZERO * length) / norm
    floor = eps * xp.where(length > 0, length / norm, 1) ** 2

    if problem.bounds is not None:
        lower, upper = problem.bounds
        x, units = xp.tile(point.x, 2), xp.tile(unit, 2)
        gaps = xp.concatenate([lower - point.x, point.x - upper])
        # A fixed variable has a zero column, so its bounds can be as far away as absent ones.
        gaps = xp.maximum(divide(gaps, units, -xp.inf), -(eps**-2))
        zero = xp.zeros_like(gaps)
        value = xp.concatenate([value, gaps])
        # A variable may have to come far closer to a singular bound than to any other.
        least = ZERO * (state.singular is None or ~state.singular[sizes.m :])
        noise = xp.concatenate([noise, eps * (VALUE_ROUNDING * divide(xp.abs(x), units) + least)])
        floor = xp.concatenate([floor, zero + eps])
        lo, hi = xp.concatenate([lo, zero]), xp.concatenate([hi, zero + xp.inf])
        norm = xp.concatenate([norm, xp.where(units > 0, units, 1)])

    if state.singular is not None:
        value, hi = with_walls(sizes, state.singular, value, hi)
    value = xp.where(xp.abs(value) <= noise, 0, value)
    distance = xp.maximum(xp.abs(value), xp.maximum(floor, eps**3 if eps < 1e-10 else eps**2))
    return Model(point.gradient * unit, rows, value, distance, lo, hi, norm, noise)

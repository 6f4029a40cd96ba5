"""Whether rounding may hide a sizeable decrease.

The stopping test allows for rounding, which is harmless while x is made of terms that add up. In a
parabola through calendar years, terms of 10⁵ cancel to data of 10², and float32 then loses the
direction along which the fit improves. That direction is close to x itself. So the test is whether
the first or the second derivative along x cancels, and leaves an error that is not small beside the
objective.
"""

from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner
from trasm_jax._kernels.backend import xp

from ..model import Model, Step
from ..problem import Sizes
from ..state import State
from ..units import objective, steepest_slopes
from .optimality import GRADIENT_ROUNDING, Optimality, is_at_rounding

SIZEABLE = 0.01  # An error of this fraction of the objective is not small.
# Rows have cancelled if their sum is under eps to this power, times their terms.
ROWS_CANCEL = 1 / 3
# The curvature has cancelled if it is under this many eps, times its terms.
CURVATURE_CANCELS = 200.0
SIGNAL = 10.0  # Rows that reproduce data are this many times their rounding.


def hides_decrease(
    sizes: Sizes, state: State, model: Model, step: Step, optimality: Optimality
) -> Array:
    x, value = divide(state.point.x, state.units.x), xp.abs(objective(sizes, state.point))
    # The stopping test has then made no allowance for rounding in the gradient.
    unpolished = ~is_at_rounding(state)
    return (
        _in_rows(sizes, model, optimality, x, value) | _in_curvature(step, x, value) & ~unpolished
    )


def _in_rows(sizes: Sizes, model: Model, optimality: Optimality, x: Array, value: Array) -> Array:
    matrix, is_term = model.rows.matrix, sizes.kinds().term
    of_terms = steepest_slopes(sizes, model.value[: sizes.m]) * model.hi[: sizes.m]
    weight = xp.where(is_term, of_terms, xp.abs(optimality.multipliers[: sizes.m]))
    net = inner(weight, xp.abs(matrix.dot(x)))
    terms = inner(weight, matrix.map(xp.abs).dot(xp.abs(x)))
    noise = inner(weight, model.noise[: sizes.m])
    # Where neither holds, the rows and the objective are zero, and nothing has cancelled.
    something = (value > optimality.negligible) | (net > SIGNAL * noise)
    return (net < epsilon(x) ** ROWS_CANCEL * terms) & (noise > SIZEABLE * value) & something


def _in_curvature(step: Step, x: Array, value: Array) -> Array:
    net = xp.abs(inner(x, step.hessian.dot(x)))
    noise = epsilon(x) * inner(xp.abs(x), step.hessian.absolute_dot(xp.abs(x)))
    # A sum of squares that is zero but for the rounding of x is about eps·noise.
    something = value > GRADIENT_ROUNDING * epsilon(x) * noise
    return (net < CURVATURE_CANCELS * noise) & (noise > SIZEABLE * value) & something

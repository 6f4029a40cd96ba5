"""A line search along a kink. It bisects on the slope, and so lands on the next kink."""

from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner, largest
from trasm_jax._kernels.backend import xp

from ..acceptance.trust_region import is_finite
from ..model import Model
from ..problem import Point
from ..state import State
from .bundle import Scales, penalised
from .evidence import Slide

CURVATURE_CONDITION = 0.1  # Wolfe's c₂


def tried(
    state: State, model: Model, scales: Scales, slide: Slide, new: Point
) -> tuple[Slide, Array, Array]:
    """The search after a trial, whether the point moves there, and whether the search is over."""
    after, gradient, _ = penalised(model, new)
    lower = is_finite(new) & (after < penalised(model, state.point)[0])
    slope = inner(gradient, new.x - state.point.x)
    level = lower & (xp.abs(slope) <= CURVATURE_CONDITION * xp.abs(slide.slope))
    moves = level | lower & (slope < 0)
    bracketed, size = slide.bracketed | ~moves, largest(divide(xp.abs(slide.step), state.units.x))
    # A sample from across the next kink counts only if x is well within a negligible change of it.
    left = inner(xp.abs(gradient), xp.abs(slide.step))
    lands = (left < CURVATURE_CONDITION**2 * scales.negligible) | ~(size > epsilon(size))
    factor = xp.where(bracketed, 0.5, 2.0)
    over = level | xp.where(bracketed, lands, size >= 1)
    return Slide(factor * slide.step, factor * slide.slope, bracketed), moves, over

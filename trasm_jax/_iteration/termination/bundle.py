"""A bundle of gradients from around a kink, and the point of least norm in their convex hull.

The gradients are those of the penalty function, so rows on their kinks need no care of their own.
As in Wolfe, "Finding the nearest point in a polytope", the next one is taken in the direction of
-r, where r is the point of least norm so far. Either the penalty function falls there, or that
gradient brings r nearer to zero. As in a bundle method, a gradient counts only if its linearisation
error at x is negligible, so x must lie on the kink and not merely beside it.
"""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, largest, norm
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.multipliers import Box, boxed_multipliers
from trasm_jax._kernels.products import apply, apply_transposed, diagonal, product
from trasm_jax._kernels.scaling import Rows
from trasm_jax._kernels.triangular import inverse_cholesky

from ..model import Model
from ..problem import Point, Problem
from ..state import State, Stop
from .evidence import Bundle
from .probes import MAX_RESTARTS, nudged

MAX_SAMPLED_VARIABLES = 100  # With more variables, only the gradient at x can give the certificate.
# The most samples for each variable, beside the first few in fixed directions.
SAMPLES_PER_VARIABLE = 8
LOOSER = 0.75  # r must meet this power of tol, because its equations square the condition number.
# The factor on the sampling radius, after a gradient with too large an error.
SAMPLING_SHRINK = 0.25
MAX_SHRINKS = 8
# Each sample is offset by this fraction of the radius, and the first ones by no more.
SCATTER = 0.01
CURVED = 0.5  # Smooth curvature changes a gradient by under the distance to this power.
STIFF = -0.5  # The curvature across a kink, as a power of eps.


class Scales(NamedTuple):
    negligible: Array  # a change of the objective that is too small to count
    floor: Array  # (n,), the least scale against which a component of r is measured


def blank_bundle(problem: Problem, x: Array) -> Bundle:
    n, zero, none, no = len(x), xp.zeros((), x.dtype), xp.int32(0), xp.bool_(False)
    size = 1 + MAX_RESTARTS + SAMPLES_PER_VARIABLE * n if n <= MAX_SAMPLED_VARIABLES else 1
    vectors, multipliers = (xp.zeros((size, width), x.dtype) for width in (n, problem.sizes.m))
    weights = xp.zeros(size + 2 * n, x.dtype)
    return Bundle(
        vectors, vectors, multipliers, none, weights, xp.zeros_like(x), zero, zero, none, no
    )


def first_bundle(
    problem: Problem, state: State, model: Model, scales: Scales, tol: Array
) -> Bundle:
    (n, *_), m, y = problem.sizes, problem.sizes.m, state.multipliers
    # The multipliers of a stalled solve may be those of rows that are far from their kinks.
    gap = xp.abs((y * model.norm - model.side) * model.value) > scales.negligible
    y = xp.where(gap & (state.stop != Stop.OPTIMAL), model.side / model.norm, y)
    gradient = model.gradient + model.rows.matrix.tdot((y * model.norm)[:m])
    offsets = blank_bundle(problem, state.point.x).offsets
    first = xp.arange(len(offsets))[:, None] == 0
    _, lower, upper = model.rows.split(y * model.norm, n)
    bundle = Bundle(
        offsets, first * gradient, first * y[:m], samples=xp.int32(1),
        weights=xp.concatenate([first[:, 0].astype(y.dtype), lower, upper]),
        residual=gradient - lower + upper, radius=tol**0.5,
        stationarity=state.stationarity, evaluations=xp.int32(0), falls=xp.bool_(False),
    )  # fmt: skip
    return bundle._replace(stationarity=_stationarity(model, scales, bundle))


def penalised(model: Model, point: Point) -> tuple[Array, Array, Array]:
    """The penalty function at a point, its gradient, and the rows' slopes, in the user's units."""
    lo, hi = ((slope / model.norm)[: len(point.rows)] for slope in (model.lo, model.hi))
    y = xp.where(point.rows > 0, hi, lo)
    return point.f + inner(y, point.rows), point.gradient + point.jacobian.tdot(y), y


def next_sample(problem: Problem, state: State, bundle: Bundle) -> Array:
    """The point at which to take the next gradient."""
    x, unit, count = state.point.x, state.units.x, bundle.evaluations
    reach = xp.where(count < MAX_RESTARTS, 0, bundle.radius * divide(1, norm(bundle.residual)))
    point = x - reach * unit * bundle.residual
    point = point if problem.bounds is None else xp.clip(point, *problem.bounds)
    # Once r runs along a kink, rounding would put every sample on the same side of it.
    return nudged(problem, point, SCATTER * bundle.radius * unit, count)


def with_sample(
    state: State, model: Model, scales: Scales, bundle: Bundle, new: Point, tol: Array
) -> tuple[Array, Bundle]:
    """Whether the sampling is over, and the bundle with the gradient at `new` if that counts."""
    unit, count, size = state.units.x, bundle.evaluations, len(bundle.offsets)
    here, (there, gradient, y) = penalised(model, state.point)[0], penalised(model, new)
    allowed = scales.negligible + inner(xp.abs(state.multipliers * model.norm), model.noise)
    offset, gradient = divide(new.x - state.point.x, unit), xp.where(unit > 0, gradient, 0) * unit
    counts = xp.abs(here - there + inner(gradient, offset)) <= allowed

    slot = xp.arange(size)[:, None] == bundle.samples
    more = bundle._replace(
        offsets=xp.where(slot, offset, bundle.offsets),
        gradients=xp.where(slot, gradient, bundle.gradients),
        multipliers=xp.where(slot, y, bundle.multipliers),
        samples=bundle.samples + 1,
    )
    nearer = bundle._replace(
        radius=bundle.radius * xp.where(count < MAX_RESTARTS, 1, SAMPLING_SHRINK)
    )
    bundle = choose(counts, more, nearer)._replace(evaluations=count + 1)
    bundle = _with_least_norm(model, scales, bundle)
    falls = there < here - allowed
    bundle = bundle._replace(falls=bundle.falls | falls)
    done = (count + 1 >= MAX_RESTARTS) & (bundle.stationarity <= tol**LOOSER)
    spent = (bundle.samples == size) | (bundle.radius < SAMPLING_SHRINK**MAX_SHRINKS * tol**0.5)
    descends = falls & (count >= MAX_RESTARTS)  # along -r
    return done | spent | descends | (count + 1 >= size + MAX_RESTARTS + MAX_SHRINKS), bundle


def _with_least_norm(model: Model, scales: Scales, bundle: Bundle) -> Bundle:
    """Minimise ‖Σ λg‖² + (Σ λ - 1)² over λ ≥ 0, whose solution is a multiple of the one wanted."""
    (size, n), eps = bundle.gradients.shape, epsilon(bundle.radius)
    scale = divide(1, largest(xp.abs(bundle.gradients)), 1)
    used = (xp.arange(size) < bundle.samples).astype(scale.dtype)
    # The iteration may stop just short of a bound. Like a sample, that bound counts if its
    # linearisation error is small.
    gaps = xp.abs(xp.stack(model.rows.split(model.value, n)[1:]))
    errors = gaps * xp.abs(bundle.gradients[0])
    near = (gaps <= bundle.radius) & (errors <= scales.negligible) & model.rows.bounded
    walls = xp.pad(near, ((0, 0), (0, 1))).ravel()
    distance = xp.where(xp.concatenate([used > 0, walls]), eps, 1 / eps).astype(scale.dtype)
    zero = xp.zeros_like(distance)
    rows = Rows(Dense(xp.vstack([scale * bundle.gradients.T, used[None]])), True)
    target = -(xp.arange(n + 1) == n).astype(scale.dtype)
    _, y, _ = boxed_multipliers(target, rows, Box(distance, zero, zero, zero + xp.inf), zero, eps)
    weights, lower, upper = rows.split(xp.where(distance < 1, y, 0) / y[:size].sum(), n + 1)
    lower, upper = lower[:n] / scale, upper[:n] / scale
    bundle = bundle._replace(
        weights=xp.concatenate([weights, lower, upper]),
        residual=apply_transposed(bundle.gradients, weights) - lower + upper,
    )
    counts = (xp.where(near, gaps, 0) * xp.stack([lower, upper]) <= scales.negligible).all()
    stationarity = xp.where(counts, _stationarity(model, scales, bundle), xp.inf)
    return bundle._replace(stationarity=stationarity)


def _stationarity(model: Model, scales: Scales, bundle: Bundle) -> Array:
    """The largest component of r, relative to the terms that make it up."""
    size, m = bundle.multipliers.shape
    y = apply_transposed(bundle.multipliers, bundle.weights[:size]) * model.norm[:m]
    terms = xp.abs(model.gradient) + model.rows.matrix.map(xp.abs).tdot(xp.abs(y))
    return largest(divide(xp.abs(bundle.residual), xp.maximum(terms, scales.floor)))


def mean_multipliers(problem: Problem, state: State, bundle: Bundle) -> Array:
    size = len(bundle.offsets)
    y = apply_transposed(bundle.multipliers, bundle.weights[:size])
    if problem.bounds is None:
        return y
    return xp.concatenate([y, divide(bundle.weights[size:], xp.tile(state.units.x, 2))])


def _typical_slope(model: Model, scales: Scales) -> Array:
    return xp.maximum(largest(xp.abs(model.gradient)), largest(scales.floor))


def jumps_upwards(model: Model, scales: Scales, bundle: Bundle) -> Array:
    """Whether the gradient jumps, and (gⱼ - gₖ)ᵀ(xⱼ - xₖ) ≥ 0 for every pair, up to curvature."""
    offsets, gradients, m = bundle.offsets, bundle.gradients, bundle.multipliers.shape[1]
    used, lengths = xp.arange(len(offsets)) < bundle.samples, norm(offsets)
    scale = _typical_slope(model, scales)
    rise = inner(gradients, offsets)[:, None] - lax.map(lambda g: apply(offsets, g), gradients)
    rise = xp.where(used[:, None] & used[None], rise + rise.T, 0)
    monotone = (rise >= -scale * (lengths[:, None] + lengths[None]) ** (1 + CURVED)).all()
    # A stall among the rows' own kinks has another cause, which this test does not cover.
    own = gradients - lax.map(model.rows.matrix.tdot, bundle.multipliers * model.norm[:m])
    return monotone & (used & (norm(own - own[0]) > scale * lengths**CURVED)).any()


def along_the_kink(model: Model, scales: Scales, bundle: Bundle, mean: Array) -> Array:
    """Newton's step on r that crosses no jump, with the `mean` of the samples' Hessians.

    The step is NaN if the curvature along the kink is negative.
    """
    offsets, gradients = bundle.offsets, bundle.gradients
    (size, n), eps, scale = gradients.shape, epsilon(gradients), _typical_slope(model, scales)
    weights, lower, upper = xp.split(bundle.weights, [size, size + n])
    jumps = (gradients - apply_transposed(gradients, weights)) / scale
    jumps = xp.where((weights > 0) & (norm(jumps) > norm(offsets) ** CURVED), jumps.T, 0)
    held = xp.diag(((lower > 0) | (upper > 0)).astype(mean.dtype))
    across = eps**STIFF * scale * (product(jumps, jumps.T) + held)
    shift = eps**LOOSER * (scale + largest(xp.abs(mean))) + 16 * eps * diagonal(across)
    inverse = inverse_cholesky(mean + across + xp.diag(shift))
    return -apply_transposed(inverse, apply(inverse, bundle.residual))

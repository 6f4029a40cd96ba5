"""The default step for a tall problem, found on a few thousand of its l1 terms.

Each term is drawn with a probability p that grows as it nears its kink, and is then counted 1/p
times. The terms left out keep their slopes, in the gradient. So the small model has the true
derivative, is exact near x, and is unbiased further away. Its steps are cheap, and several are
taken for one evaluation. The result is checked on the whole model, which takes over if it is poor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, norm, repeat
from trasm_jax._kernels.backend import lax, put, xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Hessian, Matrix
from trasm_jax._kernels.scaling import Rows

from ..model import VALUE_ROUNDING, Model, Step
from ..problem import Sizes
from .boxed import Hints, boxed_step, correction_weight, estimate_multipliers

LEAST_DRAWS = 2048
DRAWS_PER_VARIABLE = 200
# Draws over the root of the number of terms. With many terms, a larger sample saves whole steps.
DRAWS_PER_ROOT = 8
LEAST_SAVING = 16  # With fewer terms for each draw, a sample does not repay its compilation.
MAX_SAMPLE_STEPS = 12  # The most steps that are taken on one sample.
SETTLED = 1e-3  # The steps on a sample end when one adds under this fraction to the reduction.
TRUST = 0.5  # The fraction of its predicted reduction that the step must keep on the whole model.


class _Sample(NamedTuple):
    rows: Array  # the drawn terms, and then all other rows
    times: Array  # 1/p, and 0 for an unused draw


def draws(sizes: Sizes, matrix: Matrix) -> int:
    """The size of the sample, or 0 for a problem that is better off without."""
    wanted = max(
        LEAST_DRAWS, DRAWS_PER_VARIABLE * sizes.n, DRAWS_PER_ROOT * math.isqrt(sizes.terms)
    )
    return wanted if isinstance(matrix, Dense) and sizes.terms >= LEAST_SAVING * wanted else 0


def sampled_step(
    sizes: Sizes, model: Model, radius: Array, hints: Hints, hessian_for: Callable[[Array], Hessian]
) -> Step:
    size = draws(sizes, model.rows.matrix)
    sample = _draw(model, sizes.terms, size)
    certain = xp.where(sample.times == 1, sample.rows, len(model.value))

    def widen(y: Array) -> Array:
        return put(model.side, certain, y)

    own = hints._replace(
        multipliers=hints.multipliers[sample.rows], enforced=hints.enforced[sample.rows]
    )
    step = _descend(_thin(model, sample), radius, own, lambda y: hessian_for(widen(y)))
    s = step.step
    line = model.line(s, inner(s, step.hessian.dot(s)), model.value == 0)
    reduction = -line.value(xp.ones_like(radius))
    whole = step._replace(
        predicted_reduction=reduction,
        multipliers=widen(step.multipliers),
        weight=correction_weight(model, s),
    )
    roomy = (model.value[: sizes.terms] == 0).astype(s.dtype).sum() < size / 2
    trusted = roomy & (reduction >= TRUST * step.predicted_reduction) & ~hints.refine
    return lax.cond(trusted, lambda: whole, lambda: _boxed(model, radius, hints, hessian_for))


def _boxed(
    model: Model, radius: Array, hints: Hints, hessian_for: Callable[[Array], Hessian]
) -> Step:
    estimate = estimate_multipliers(model, hints)
    return boxed_step(model, radius, hints, estimate, hessian_for(estimate.multipliers))


def _draw(model: Model, terms: int, size: int) -> _Sample:
    """Draw about `size` terms, each with a chance in proportion to its urgency.

    A term's urgency is its fraction of each column's weight, over its distance from its kink.
    """
    squares, rows = model.rows.matrix.map(xp.square), len(model.value)
    jump = (model.hi - model.lo)[: squares.values.shape[1]]
    jump = xp.where(xp.arange(len(jump)) < terms, jump, 0)
    share = jump * squares.dot(divide(1, squares.tdot(jump)))
    urgency = divide(share[:terms], xp.abs(model.value[:terms]), xp.inf)

    def widen(_: Array, rate: Array) -> tuple[Array, Array]:
        """Newton's method from below, on the concave Σ min(1, rate·urgency) = size."""
        sure = urgency >= 1 / rate
        spare = size - sure.astype(rate.dtype).sum()
        better = xp.maximum(rate, divide(spare, xp.where(sure, 0, urgency).sum()))
        return better <= 1.5 * rate, better

    rate = repeat(widen, xp.zeros((), urgency.dtype), 20)
    chance = xp.where(urgency >= 1 / rate, 1, rate * urgency)
    # Evenly spaced draws need no random numbers, and never miss a term whose chance is 1.
    index = xp.searchsorted(xp.cumsum(chance), xp.arange(size, dtype=chance.dtype) + 0.5)
    drawn = xp.minimum(index, terms - 1)
    count = divide(1, xp.where(index < terms, chance[drawn], 0))
    others = xp.arange(terms, rows, dtype=index.dtype)
    index = xp.concatenate([drawn, others])
    return _Sample(index, xp.concatenate([count, xp.ones(len(others), count.dtype)]))


def _thin(model: Model, sample: _Sample) -> Model:
    """The model with only the sampled terms, and the slopes of the others in its gradient."""
    index, count = sample
    n, m = model.rows.matrix.values.shape
    kept = len(index) - (len(model.value) - m)
    rows = Rows(Dense(model.rows.matrix.values[:, index[:kept]] * count[:kept]), model.rows.bounded)
    value, distance, noise = (
        xp.where(count > 0, count * part[index], 1)
        for part in (model.value, model.distance, model.noise)
    )
    lo, hi, norm = model.lo[index], model.hi[index], model.norm[index]
    thin = Model(model.gradient, rows, value, distance, lo, hi, norm, noise * (count > 0))
    zero = xp.zeros(n, value.dtype)
    missing = model.rows.combine(zero, model.side) - rows.combine(zero, thin.side)
    return thin._replace(gradient=model.gradient + missing)


def _descend(
    model: Model, radius: Array, hints: Hints, hessian_for: Callable[[Array], Hessian]
) -> Step:
    """Take several steps on one model, and report the multipliers and Hessian of the first."""
    zero, none = xp.zeros_like(radius), xp.zeros_like(model.gradient)

    def advance(count: Array, carry: tuple[Step, Array]) -> tuple[Array, tuple[Step, Array]]:
        total, guess = carry
        step = _boxed(
            _moved(model, total.step, total.hessian),
            radius - total.length,
            hints._replace(multipliers=guess),
            lambda y: lax.cond(count == 0, hessian_for, lambda _: total.hessian, y),
        )
        s, reduction = total.step + step.step, total.predicted_reduction + step.predicted_reduction
        total = choose(
            count == 0, step, total._replace(step=s, predicted_reduction=reduction, length=norm(s))
        )
        done = ~(step.predicted_reduction > SETTLED * reduction) | (total.length > 0.9 * radius)
        return done, (total, step.multipliers)

    flat = Dense(xp.zeros((len(none), len(none)), none.dtype))
    start = Step(none, zero, zero, hints.multipliers, flat, model.distance, xp.int32(0))
    return repeat(advance, (start, hints.multipliers), MAX_SAMPLE_STEPS)[0]


def _moved(model: Model, step: Array, hessian: Hessian) -> Model:
    """The same model, expanded about the end of a step."""
    eps, change = epsilon(step), model.rows.dot(step)
    value = model.value + change
    value = xp.where(xp.abs(value) <= model.noise + VALUE_ROUNDING * eps * norm(step), 0, value)
    distance = xp.where(change == 0, model.distance, xp.maximum(xp.abs(value), eps))
    return model._replace(
        gradient=model.gradient + hessian.dot(step), value=value, distance=distance
    )

"""The paper's step rule: Steps 1 to 3 of its Fig. 6."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from trasm_jax._kernels.arrays import choose, divide, inner
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.line_search import Line, minimise
from trasm_jax._kernels.matrix import Hessian
from trasm_jax._kernels.subproblem import solve_subproblem

from ..model import Model, Step

EPSILON = 1e-3  # ε of the index set V, before (3.18)
BETA_1 = 0.05  # D is kept if its gradient step gains this fraction of what the step with 𝒟 gains.
# The subproblem's step is taken if it gains this fraction of the gradient step's gain.
BETA_2 = 0.1


class _Scaled(NamedTuple):
    """One choice of the scaling M, and its projected gradient step."""

    weight: Array  # M⁻²
    slope: Array  # sgn(c)
    change: Array  # λ of (3.19)
    hessian: Hessian
    step: Array
    length: Array
    decrease: Array  # Γ of the step
    benchmark: Array  # Ψ* along the projected gradient, up to the second breakpoint
    smooth: Array  # The step is inside the sign region, where Γ is ψ.


class _Direction(NamedTuple):
    """The three models along a direction, and how far it may be followed."""

    linear: Line  # φ
    quadratic: Line  # φ + ½sᵀBs
    augmented: Line  # Ψ of (3.28)
    length: Array  # ‖[s; w]‖
    limit: Array  # the longest step that the radius and the bounds allow
    first: Array  # the breakpoints of (3.29)
    second: Array


def li1994_step(
    model: Model,
    radius: Array,
    hessian_for: Callable[[Array], Hessian],
    second_scaling: bool = True,
) -> Step:
    n = len(model.gradient)

    def gradient_step(scaling: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _Scaled]:
        scaled = _gradient_step(model, radius, *scaling, hessian_for)
        return _free_one_row(model, scaled), scaled

    # The two scalings run in a scan, because independent batched LAPACK calls can deadlock.
    _, both = lax.scan(gradient_step, (1 / model.distance, model.side), length=1 + second_scaling)
    plain, freed = (jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in (0, -1))
    chosen = choose(plain.decrease <= BETA_1 * freed.decrease, plain, freed)
    weight, slope, change, hessian = chosen[:4]

    held = _held(model, weight)
    y = slope + change
    stiff = model.curvature_scale(hessian)
    curvature = xp.abs(change) + xp.where(held, stiff, 0)
    gradient = model.rows.combine(model.gradient, xp.where(held, y, slope))
    pencil = model.rows.scale(weight, n).pencil(gradient, hessian, curvature)
    newton = model.without_drift(solve_subproblem(pencil, radius)[0], held)
    direction = _direction(model, radius, newton, weight, change, hessian)
    t, reached = minimise(direction.augmented, xp.minimum(direction.limit, direction.first))

    take = reached <= BETA_2 * chosen.benchmark
    step, decrease, length, smooth = choose(
        take,
        (t * newton, direction.quadratic.value(t), t * direction.length, xp.bool_(True)),
        (chosen.step, chosen.decrease, chosen.length, chosen.smooth),
    )
    y = xp.clip(plain.slope + plain.change, model.lo, model.hi)
    return Step(step, -decrease, length, y, hessian, xp.where(smooth, weight, 0))


def _held(model: Model, weight: Array) -> Array:
    return (model.value == 0) & (weight != 1)


def _gradient_step(
    model: Model,
    radius: Array,
    weight: Array,
    slope: Array,
    hessian_for: Callable[[Array], Hessian],
) -> _Scaled:
    """Step 1, for one scaling."""
    scaling = model.rows.scale(weight, len(model.gradient))
    gradient = model.rows.combine(model.gradient, slope)
    descent, change = scaling.project(gradient, xp.zeros_like(weight))
    descent = model.without_drift(descent, _held(model, weight))
    hessian = hessian_for(slope + change)
    direction = _direction(model, radius, descent, weight, change, hessian)
    alpha, linear = minimise(direction.linear, direction.limit)
    tau, benchmark = minimise(direction.augmented, xp.minimum(direction.limit, direction.second))
    piecewise = linear <= benchmark
    t, decrease = choose(piecewise, (alpha, linear), (tau, direction.quadratic.value(tau)))
    smooth = ~piecewise & (tau <= direction.first)
    step, length = t * descent, t * direction.length
    return _Scaled(weight, slope, change, hessian, step, length, decrease, benchmark, smooth)


def _free_one_row(model: Model, scaled: _Scaled) -> tuple[Array, Array]:
    """The scaling 𝒟 of (3.18), which frees the nearest row whose multiplier is infeasible."""
    y = scaled.slope + scaled.change
    limit = xp.clip(y, model.lo, model.hi)
    wrong = xp.abs(model.value) < EPSILON * xp.abs(y - limit)
    if not len(y):
        return scaled.weight, scaled.slope
    # Among rows exactly on their kinks, the multiplier furthest past its limit wins.
    order = xp.where(model.value == 0, -xp.abs(y - limit), xp.abs(model.value))
    freed = wrong & (xp.arange(len(y)) == xp.where(wrong, order, xp.inf).argmin())
    slope = xp.where(freed & (model.value == 0), limit, scaled.slope)
    return xp.where(freed, 1, scaled.weight), slope


def _direction(
    model: Model, radius: Array, step: Array, weight: Array, change: Array, hessian: Hessian
) -> _Direction:
    held = _held(model, weight)
    w_squared = xp.where(held, 0, weight * model.rows.dot(step) ** 2)
    quadratic = model.line(step, inner(step, hessian.dot(step)), held)
    length = xp.sqrt(inner(step, step) + w_squared.sum())
    first = quadratic.knots.min(initial=xp.inf)
    return _Direction(
        linear=quadratic._replace(curvature=xp.zeros_like(length)),
        quadratic=quadratic,
        augmented=quadratic._replace(
            curvature=quadratic.curvature + inner(xp.abs(change), w_squared)
        ),
        length=length,
        limit=xp.minimum(divide(radius, length), model.max_step_length(step)),
        first=first,
        second=xp.where(quadratic.knots > first, quadratic.knots, xp.inf).min(initial=xp.inf),
    )

"""The approximate Hessian, for functions with first derivatives only."""

from jax import Array

from trasm_jax._kernels.arrays import epsilon, inner, norm
from trasm_jax._kernels.backend import xp

from ..problem import Point


def symmetric_rank_one(secant: Array, old: Point, new: Point, y: Array, unit: Array) -> Array:
    """The SR1 update of the approximate B of (3.26). Unlike BFGS it can be indefinite, as B can."""
    step = new.x - old.x
    change = new.gradient + new.jacobian.tdot(y) - old.gradient - old.jacobian.tdot(y)
    error = change - inner(secant, step[None])
    overlap = inner(error, step)
    sizes = norm(error * unit) * norm(step / xp.where(unit > 0, unit, 1))
    update = secant + error[:, None] * (error / overlap)[None]
    safe = (xp.abs(overlap) > epsilon(step) ** 0.5 * sizes) & xp.isfinite(update).all()
    return xp.where(safe, update, secant)

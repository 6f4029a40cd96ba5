"""The three losses, as functions of residuals that hold their weights.

Quantile regression is an l1 problem, since max(τr, (τ-1)r) = ½|r| + (τ-½)r.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LOSSES = ("absolute", "squares", "max")


def factors(loss: str, weights: Any, scale: Any) -> Any:
    """What multiplies the residuals, so that their `total` is the loss over `scale`."""
    if loss == "squares":
        return (weights / scale) ** 0.5
    return weights / (2 * scale if loss == "absolute" else scale)


def total(loss: str, residuals: Array, quantile: Any) -> Array:
    if loss == "squares":
        return (residuals**2).sum()
    if loss == "max":
        return jnp.abs(residuals).max()
    return jnp.abs(residuals).sum() + tilt(residuals, quantile)


def tilt(residuals: Array, quantile: Any) -> Array:
    return (2 * quantile - 1) * residuals.sum()


@jax.custom_jvp
def squares(residuals: Array, exactness: Array) -> Array:
    """r², whose sum has the true gradient, and the Hessian 2JᵀJ + 2·exactness·Σ r∇²r.

    Far from the answer the second term leads into poor basins. Near it, it is needed for fast
    convergence and to tell a saddle from a minimum.
    """
    return residuals**2


@squares.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return squares(*primals), 2 * _faded(*primals) * tangents[0]


@jax.custom_jvp
def _faded(residuals: Array, exactness: Array) -> Array:
    """r, whose value counts only `exactness` times as the coefficient of a further derivative."""
    return residuals


@_faded.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[1] * primals[0], tangents[0]

"""Quantile regression as an l1 problem: max(τr, (τ-1)r) = ½|r| + (τ-½)r."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._inputs.checks import call_each
from ..._solution import Solution
from ..solve import solve
from .data import Data


class Regression(NamedTuple):
    """A model and its data. Residuals are divided by `scale`, so that y's units do not matter."""

    model: Callable
    data: Data
    scale: float
    options: dict[str, Any]
    median_only: bool

    def solve(self, quantile: Any, weights: Any, **start: Any) -> Solution:
        options = dict(self.options)
        for name in ("eq", "ineq"):
            options[name] = None if options[name] is None else _CONSTRAINTS[name]
        given = _Arguments(
            self.model, self.options["eq"], self.options["ineq"], self.data.x, self.data.y,
            weights / (2 * self.scale), quantile,
        )  # fmt: skip
        return solve(
            None if self.median_only else _tilt, _residuals, args=(given,), **options, **start
        )


class _Arguments(NamedTuple):
    model: Callable
    eq: Any
    ineq: Any
    x: Any
    y: Any
    weights: Array
    quantile: Array


def data_scale(data: Data) -> float:
    """A typical weighted deviation of y, whatever its outliers."""
    sample = data.y[:: max(1, len(data.y) // 1000)]
    sizes = (np.median(np.abs(sample - np.median(sample))), np.abs(data.y).mean(), 1)
    return float(next(size for size in sizes if size > 0) * data.weights.mean())


def _residuals(params: Any, given: _Arguments) -> Array:
    predicted, y = jnp.asarray(given.model(given.x, params)), given.y
    if predicted.shape not in (y.shape, (*y.shape, 1)):
        raise ValueError(
            f"The model returns shape {predicted.shape}, but y has shape {y.shape}. "
            "It must return one value for each entry of y."
        )
    return jnp.expand_dims(given.weights, range(1, y.ndim)) * (y - predicted.reshape(y.shape))


def _tilt(params: Any, given: _Arguments) -> Array:
    return (2 * given.quantile - 1) * _residuals(params, given).sum()


_CONSTRAINTS = {
    "eq": lambda params, given: call_each(given.eq, params),
    "ineq": lambda params, given: call_each(given.ineq, params),
}

"""`fit` and its result."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._inputs.checks import checked_function, start_leaves
from ..._inputs.layout import Layout
from ..._iteration.state import Status
from ..._solution import Solution, brief, html_table
from .bootstrap import Draws, Interval, resample
from .data import predictors, read
from .regression import Regression, data_scale
from .summary import Summary, table

RESAMPLES = 1000


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """For an array of quantiles, every result has a leading axis over them.

    `solution` is that of the problem with its residuals divided by the scale of y.
    """

    solution: Solution
    quantile: np.ndarray
    _regression: Regression
    _by_name: bool

    @property
    def params(self) -> Any:
        """The fitted parameters, shaped like `p0`."""
        return self.solution.x

    @property
    def loss(self) -> Array:
        """Σ weight·max(τr, (τ-1)r) with r = y - model."""
        return self.solution.objective * self._regression.scale

    @property
    def success(self) -> Array:
        return self.solution.success

    def predict(self, x: Any) -> Array:
        """The fitted model at new predictors."""
        x = jax.tree.map(jnp.asarray, predictors(x, self._by_name))
        curves = [self._regression.model(x, solution.x) for _, solution in self._members()]
        return jnp.stack(curves) if self.quantile.ndim else curves[0]

    def conf_int(self, key: Any, level: float = 0.95, resamples: int = RESAMPLES) -> Interval:
        """Bootstrap percentile limits `(lower, upper)`. `key` is a JAX key or an integer seed.

        The result's `failed` counts the resamples that did not converge, and a warning names it.
        """
        draws = [self._resample(*member, key, resamples) for member in self._members()]
        limits = np.stack([draw.limits(level) for draw in draws], axis=1)
        limits = limits.reshape(2, *self.quantile.shape, -1)
        interval = Interval(map(Layout.of(self._members()[0][1].x).unflatten, limits))
        interval.failed = np.reshape([draw.failed for draw in draws], self.quantile.shape)[()]
        interval.resamples = resamples
        return interval

    def summary(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Summary:
        """A table of the estimates with bootstrap errors and limits, to print or display."""
        tables = []
        for quantile, solution in self._members():
            draws = None
            if solution.success:
                draws = self._resample(quantile, solution, key, resamples)
            facts = {
                "Quantile": f"{quantile:g}",
                "No. Observations": len(self._regression.data.y),
                "Status": Status(int(solution.status)).name,
                "No. Parameters": len(ravel_pytree(solution.x)[0]),
                "Loss": f"{solution.objective * self._regression.scale:.8g}",
                "Failed resamples": f"{draws.failed} of {resamples}" if draws else "not run",
            }
            tables.append(table(facts, solution.x, draws, level))
        return Summary("\n\n".join(tables))

    def _members(self) -> list[tuple[float, Solution]]:
        if not self.quantile.ndim:
            return [(float(self.quantile), self.solution)]
        return [
            (float(quantile), jax.tree.map(lambda leaf, k=k: leaf[k], self.solution))
            for k, quantile in enumerate(self.quantile)
        ]

    def _resample(
        self, quantile: float, solution: Solution, key: Any, resamples: int = RESAMPLES
    ) -> Draws:
        return resample(self._regression, quantile, solution, key, resamples)

    def _rows(self) -> list[tuple[str, str]]:
        names = ("params", "loss", "quantile", "success")
        return [(name, brief(getattr(self, name))) for name in names]

    def __repr__(self) -> str:
        return f"FitResult({', '.join(map('='.join, self._rows()))})"

    def _repr_html_(self) -> str:
        return html_table([*self._rows()], self.solution.message)


def fit(
    model: Callable,
    x: Any,
    y: Any,
    p0: Any,
    *,
    quantile: Any = 0.5,
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    eq: Callable | Sequence[Callable] | None = None,
    ineq: Callable | Sequence[Callable] | None = None,
    nan_policy: str = "raise",
    **options: Any,
) -> FitResult:
    """Fit `model(x, params)` to y by least absolute deviations, or at another quantile.

    Args:
        x: One row for each observation: an array, a list, a data frame, or a tuple or dict of them.
        p0: The first parameters, as any pytree.
        quantile: τ strictly between 0 and 1, or an array of them for one batched solve.
        weights: A factor of at least 0 for each row's loss.
        bounds: As for `solve`. Likewise `eq(params) == 0` and `ineq(params) <= 0`.
        nan_policy: "raise" names the rows with NaN, and "omit" drops them.
        options: Other options of `solve`, such as `tol` and `max_steps`.

    >>> result = fit(lambda x, p: p[0] + p[1] * x, [0, 1, 2, 3, 4], [1, 3, 5, 70, 9], [0, 0])
    >>> [round(float(p), 3) for p in result.params]
    [1.0, 2.0]
    """
    if not callable(model):
        raise TypeError(f"model must be a function, not a {type(model).__name__}.")
    eq, ineq = checked_function(eq, "eq"), checked_function(ineq, "ineq")
    quantile = np.array(quantile, float)
    if quantile.ndim > 1 or not quantile.size or not ((quantile > 0) & (quantile < 1)).all():
        raise ValueError("quantile must be a number strictly between 0 and 1, or a list of them.")
    leaves, layout, _ = start_leaves(p0, "p0")
    p0 = layout.tree.unflatten(leaves)
    by_name = hasattr(x, "columns") and _asks_by_name(model, x, p0)
    data = read(predictors(x, by_name), y, weights, nan_policy)
    options |= {"bounds": copy.deepcopy(bounds), "eq": eq, "ineq": ineq}
    regression = Regression(model, data, data_scale(data), options, bool((quantile == 0.5).all()))
    if quantile.ndim:
        solution = jax.vmap(lambda tau: regression.solve(tau, data.weights, x0=p0))(quantile)
    else:
        solution = regression.solve(float(quantile), data.weights, x0=p0)
    return FitResult(solution, quantile, regression, by_name)


def _asks_by_name(model: Callable, frame: Any, p0: Any) -> bool:
    """Whether the model reads a data frame's columns by name, rather than as a matrix."""
    try:
        jax.eval_shape(model, {key: np.zeros(len(frame), np.float32) for key in frame}, p0)
    except Exception:  # Any real fault shows again, with the matrix.
        return False
    return True

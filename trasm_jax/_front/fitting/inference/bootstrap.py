"""The pairs bootstrap. A resample is a set of integer weights, so all share one compilation."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from trasm_jax._inputs.checks import check_positive
from trasm_jax._jaxprs.source import callers_level
from trasm_jax._program.solution import Solution
from trasm_jax._versions.devices import is_cpu

from ..regression import Regression

# The most resamples in a batch, and the most entries of their Jacobians. A CPU's stay in its cache.
CPU_BATCH = 50, 2**16
ACCELERATOR_BATCH = 1024, 2**24


class Interval(tuple):
    """`(lower, upper)`, each shaped like the parameters.

    `failed` of the `resamples` did not converge and were left out.
    """

    failed: Any
    resamples: int
    method = "bootstrap percentiles"

    def __repr__(self) -> str:
        return f"{tuple(self)!r}  # {self.method}"


class Draws(NamedTuple):
    """Flat parameters for one quantile, without the resamples that failed."""

    values: np.ndarray  # (kept, n)
    failed: int

    def limits(self, level: float) -> np.ndarray:
        """Percentile limits, of shape (2, n)."""
        shares = tails(level)
        if not len(self.values):
            return np.full((2, self.values.shape[1]), np.nan)
        return np.quantile(self.values, shares, axis=0)

    def covariance(self) -> np.ndarray:
        count, n = self.values.shape
        if count < 2:
            return np.full((n, n), np.nan)
        centred = (self.values - self.values[0]).astype(float)  # A fixed one is then exactly zero.
        return np.cov(centred, rowvar=False).reshape(n, n)


def tails(level: float) -> list[float]:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def resample(
    regression: Regression, quantile: float, fitted: Solution, key: Any, count: int
) -> Draws:
    check_positive(count, "resamples", integer=True)
    if not fitted.success:
        raise ValueError(f"The fit did not converge, so it has no interval. {fitted.message}")
    seed: Any = key if np.isscalar(key) else np.asarray(jax.random.key_data(key))
    rng, weights = np.random.default_rng(seed), regression.data.weights
    rows, n = len(weights), len(ravel_pytree(fitted.x)[0])
    most, entries = CPU_BATCH if is_cpu() else ACCELERATOR_BATCH
    batch = int(np.clip(entries // (regression.data.y.size * n), 1, most))

    codes = regression.codes()
    order, lengths = codes.argsort(kind="stable"), np.bincount(codes)

    def drawn() -> np.ndarray:
        """The rows of one resample.

        Each is drawn from its own group, so that no group is left without rows.
        """
        if regression.grouping is None:
            return rng.integers(rows, size=rows)
        return order[(lengths.cumsum() - lengths)[codes] + rng.integers(lengths[codes])]

    def refit(weights: Any) -> tuple[jax.Array, jax.Array]:
        solution = regression.solve(quantile, weights, warm_start=fitted, jit=True, time_limit=None)
        return ravel_pytree(solution.x)[0], solution.success

    parts = []
    for _ in range(0, count, batch):
        counts = [np.bincount(drawn(), minlength=rows) for _ in range(batch)]
        # A repeated row does not change the largest residual.
        counts = np.minimum(counts, 1 if regression.loss == "max" else rows)
        parts.append(jax.vmap(refit)((weights * counts).astype(weights.dtype)))
    values, success = (np.concatenate(column)[:count] for column in zip(*parts, strict=True))
    failed = int(count - success.sum())
    if failed:
        warnings.warn(
            f"{failed} of {count} resamples did not converge and are left out.",
            stacklevel=callers_level(),
        )
    return Draws(values[success], failed)

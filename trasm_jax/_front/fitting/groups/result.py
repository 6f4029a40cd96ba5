"""What `fit` returns for groups that share nothing: each group's own result, side by side."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from trasm_jax._inputs.layout import vector
from trasm_jax._program.solution import Solution

from ..inference.bootstrap import Interval
from ..inference.goodness import Goodness
from ..inference.summary import Table
from ..prediction import NewRows
from ..regression import Regression
from ..result import RESAMPLES, FitResult, precise

LISTED_GROUPS = 10  # The most failed groups that the message describes.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SeparateFits(FitResult):
    """The fits of groups that share nothing.

    Each array has an axis over the groups, after any over the quantiles.

    A group that has not converged has NaN for its errors and limits.
    """

    _scales: Any = None  # the scale of each group's objective
    _undetermined: Any = None  # by group, quantile and flat parameter

    @cached_property
    def solution(self) -> Solution:
        return self._padded

    @property
    @precise
    def loss(self) -> Array:
        return self._padded.objective * self._scales

    @property
    def message(self) -> str:
        converged = np.reshape(self.success, (-1, len(self._scales))).all(axis=0)
        lines = [f"{converged.sum()} of {converged.size} groups converged."]
        failed = np.flatnonzero(~converged)[:LISTED_GROUPS]
        return "\n".join(lines + [f"{self.groups[k]}: {self._own(k).message}" for k in failed])

    @property
    def undetermined(self) -> list[str]:
        loose = self._undetermined.any(axis=1)
        return [
            str(name._replace(group=self.groups[k]))
            for k in np.flatnonzero(loose.any(axis=1))
            for j, name in self._own(k)._names()
            if loose[k, j]
        ]

    @precise
    def standard_errors(self, key: Any = 0, resamples: int = RESAMPLES) -> Any:
        return self._side_by_side(
            self._each(lambda own: own.standard_errors(key, resamples), lambda own: own.params)
        )

    @precise
    def covariance(self, key: Any = 0, resamples: int = RESAMPLES) -> Array:
        n = self._undetermined.shape[-1]
        blank = np.zeros((*self.quantile.shape, n, n))
        blocks = self._each(lambda own: own.covariance(key, resamples), lambda _: blank)
        by_quantile = np.reshape(blocks, (len(blocks), -1, n, n)).swapaxes(0, 1)
        return self._stacked([block_diag(*own) for own in by_quantile])

    @precise
    def conf_int(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Interval:
        def limits(own: FitResult) -> Any:
            interval = own.conf_int(key, level, resamples)
            return *interval, interval.failed

        parts = self._each(limits, lambda own: (own.params, own.params, own.quantile))
        lower, upper, failed = ([part[j] for part in parts] for j in range(3))
        interval = Interval(map(self._side_by_side, (lower, upper)))
        interval.failed = np.nan_to_num(np.stack(failed, axis=-1), nan=resamples).astype(int)
        interval.resamples = resamples
        return interval

    def _band(self, rows: NewRows, level: float, sigma: Any, key: Any, resamples: int) -> Any:
        def of_group(k: int) -> np.ndarray:
            index = np.flatnonzero(rows.codes == k)
            own = NewRows(jax.tree.map(lambda leaf: leaf[index], rows.x))
            own_sigma = sigma[index] if np.ndim(sigma) else sigma
            return self._own(k)._band(own, level, own_sigma, key, resamples)

        by_group = np.concatenate([*map(of_group, np.unique(rows.codes))], axis=2)
        return by_group.take(rows.codes.argsort(kind="stable").argsort(), axis=2)

    def _tables(self, key: Any, level: float, resamples: int) -> list[Table]:
        return [
            table._replace(
                facts={"Group": label} | table.facts,
                rows=[(name._replace(group=label), *rest) for name, *rest in table.rows],
            )
            for k, label in enumerate(self.groups)
            for table in self._own(k)._tables(key, level, resamples)
        ]

    @cached_property
    def _goodness(self) -> Goodness:
        parts = [self._own(k)._goodness for k in range(len(self._scales))]
        return Goodness(*np.transpose(parts))

    def _own(self, k: Any) -> FitResult:
        """One group's own result."""
        regression = self._regression.of_group(k)
        with regression.precision():
            solution = solution_of_group(self._padded, regression, k)
        result = FitResult(solution, self.quantile, regression, self.searched[..., k])
        vars(result)["_loose"] = self._undetermined[k]
        return result

    def _each(self, method: Callable[[FitResult], Any], like: Callable[[FitResult], Any]) -> list:
        """A result of each group, or for a failed one NaN in the shape of `like`."""
        return [
            method(own)
            if np.all(own.success)
            else jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), like(own))
            for own in map(self._own, range(len(self._scales)))
        ]

    def _side_by_side(self, parts: list[Any]) -> Any:
        axis, dtype = self.quantile.ndim, vector(self._padded.x).dtype
        joined = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves, axis), dtype), *parts)
        return self._regression.calling.ordered(joined)


def solution_of_group(batch: Solution, regression: Regression, k: Any) -> Solution:
    """A member of the batch, without the multipliers that pad it to the longest group's."""
    axis = batch.status.ndim - 1
    member = jax.tree.map(lambda leaf: np.asarray(leaf).take(k, axis), batch)
    return regression.resized(member, np.shape(member.multipliers.c)[axis], len(regression.data.y))

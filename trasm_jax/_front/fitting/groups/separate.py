"""Fit each group alone.

Many groups are first solved as one batch. That settles those that converge to parameters which the
data plainly determine. Any other group then has an ordinary fit, with its search.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from trasm_jax._inputs.layout import Layout
from trasm_jax._program.solution import Solution

from ..data.parameters import Start
from ..descent import fitted
from ..rationing import for_the_fit
from ..regression import Regression
from .batch import can_batch, fitted_together
from .result import SeparateFits, solution_of_group

MANY = 32  # Fewer groups than this do not repay the compilation of a batch.


def fitted_separately(
    regression: Regression, quantile: np.ndarray, start: Start, warm_start: Any, search: Any
) -> SeparateFits:
    grouping, axis = regression.grouping, quantile.ndim
    assert grouping is not None
    _check_warm_start(warm_start, (*quantile.shape, grouping.count))
    parts: list[tuple[np.ndarray, Solution]] = []
    scales, searched = (
        np.full(grouping.count, np.nan),
        np.zeros((grouping.count, quantile.size), bool),
    )
    loose = np.zeros((grouping.count, quantile.size, Layout.of(start.params).size), bool)
    will_search = start.guessed if isinstance(search, str) else search
    if can_batch(regression) and not (axis or will_search) and warm_start is None:
        for members, lengths, rows in grouping.blocks():
            if len(members) >= MANY:
                together = fitted_together(regression, float(quantile), start.params, lengths, rows)
                settled, solutions, scales[members] = together
                parts.append((members[settled], solutions))
    is_left, limits = np.ones(grouping.count, bool), []
    for members, _ in parts:
        is_left[members] = False
    for k in np.flatnonzero(is_left):
        own = regression.of_group(k)
        warm = warm_start and solution_of_group(warm_start, own, k)
        has_rows = np.isfinite(own.data.y).all()
        own = for_the_fit(own, start.params, warm)
        result = fitted(own, quantile, start, warm, search if has_rows else False)
        solution = jax.tree.map(lambda v: np.expand_dims(np.asarray(v), axis), result.solution)
        if not has_rows:
            solution = dataclasses.replace(
                solution, x=jax.tree.map(lambda v: v * np.nan, solution.x)
            )
        parts.append((np.array([k]), solution))
        scales[k], searched[k], loose[k] = own.scale, result.searched, result._loose
        limits.append(own.loops)
    if regression.loops is not None:  # The bootstrap needs a limit too.
        regression = regression._replace(loops=max(limits))
    searched = searched.T.reshape(*quantile.shape, -1)
    return SeparateFits(_joined(parts, axis), quantile, regression, searched, scales, loose)


def _check_warm_start(warm_start: Any, shape: tuple[int, ...]) -> None:
    is_batch = isinstance(warm_start, Solution) and warm_start.status.shape == shape
    if not (warm_start is None or is_batch):
        raise ValueError("warm_start must be the .solution of a fit to the same groups.")


def _joined(parts: list[tuple[np.ndarray, Solution]], axis: int) -> Solution:
    """One batch, in the order of the groups. A shorter group's arrays are padded with zeros."""
    order = np.concatenate([members for members, _ in parts]).argsort()

    def joined(*leaves: np.ndarray) -> np.ndarray:
        shapes = np.array([leaf.shape for leaf in leaves])
        gaps = (shapes.max(axis=0) - shapes) * (np.arange(shapes.shape[1]) != axis)
        padded = (
            np.pad(leaf, np.c_[0 * gap, gap]) if gap.any() else leaf
            for leaf, gap in zip(leaves, gaps, strict=True)
        )
        return np.concatenate([*padded], axis).take(order, axis)

    return jax.device_put(jax.tree.map(joined, *(solution for _, solution in parts)))

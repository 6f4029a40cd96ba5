"""Solve the fits of many groups as one batch, on all cores."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._inputs.layout import table
from trasm_jax._inputs.settings import declines_jit
from trasm_jax._program.execution.batches import solve_in_chunks
from trasm_jax._program.execution.device import with_own
from trasm_jax._program.execution.residuals import Residuals
from trasm_jax._program.prepare import prepare
from trasm_jax._program.program import Inputs
from trasm_jax._program.solution import Solution

from .. import losses
from ..data.observations import Data
from ..inference.identify import gram_matrix, is_plainly_determined, visible_change
from ..regression import GAUSS_NEWTON_STEPS, Regression, data_scales

OPTIONS = {"eq", "ineq", "bounds", "tol", "max_steps", "method", "hessian", "jit"}


def can_batch(regression: Regression) -> bool:
    """Whether a group's fit is no more than one solve, or two for least squares."""
    plain = regression.context is None and regression.loops is None
    return plain and OPTIONS.issuperset(regression.options) and not declines_jit(regression.options)


def fitted_together(
    regression: Regression, quantile: float, p0: Any, lengths: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, Solution, np.ndarray]:
    """Which groups are settled, the solutions of those, and the scales of all."""
    data, scales, visible = regression.data.rows(rows), *np.zeros((2, len(rows)))
    for length in np.unique(lengths):
        own = lengths == length
        y, weights = data.y[own, :length], data.weights[own, :length]
        scales[own] = data_scales(y, weights, regression.loss)
        factors = losses.factors(regression.loss, weights.mean(axis=1), scales[own])
        largest = np.abs(y).reshape(len(y), -1).max(axis=1) * factors
        visible[own] = visible_change(largest, y[0].size, np.finfo(y.dtype).eps)
    is_own_row = np.arange(rows.shape[1]) < lengths[:, None]
    factors = losses.factors(regression.loss, data.weights, scales[:, None]) * is_own_row
    batch = _Batch(regression, data._replace(weights=factors.astype(data.y.dtype)))

    solutions = batch.descend(quantile, p0)
    x = table(solutions.x)
    determined = is_plainly_determined(batch.gram_matrices(p0, x), x, visible)
    settled = determined & np.asarray(solutions.success)
    if regression.loss == "absolute":
        c = (solutions.multipliers.c.T * is_own_row.T).T
        solutions = dataclasses.replace(solutions, multipliers=solutions.multipliers._replace(c=c))
    return settled, solutions[settled], scales


class _Batch:
    """The problem of the first group, with the arrays of all to put in the places of its own."""

    def __init__(self, regression: Regression, data: Data) -> None:
        """`data` holds the factors of the residuals, in place of their weights."""
        self._data, self._first = data, jax.device_put(jax.tree.map(lambda v: v[0], data))
        alone = {"data": data.rows(np.array(0)), "rowwise": False, "grouping": None}
        self._regression = regression._replace(**alone)

    def descend(self, quantile: float, p0: Any) -> Solution:
        """Take the steps of `Regression.descend` for every group at once."""
        starts = [np.repeat(np.asarray(v)[None], len(self._data.y), 0) for v in jax.tree.leaves(p0)]
        if self._regression.loss != "squares":
            return self._solve(quantile, True, p0, starts)
        limit = min(self._regression.options.get("max_steps", np.inf), GAUSS_NEWTON_STEPS)
        first = self._solve(quantile, False, p0, starts, max_steps=limit)
        last = self._solve(quantile, True, p0, jax.tree.leaves(first.x))
        return dataclasses.replace(
            last,
            status=np.where(first.success, last.status, first.status),
            steps=first.steps + last.steps,
            evaluations=first.evaluations + last.evaluations,
        )

    def gram_matrices(self, p0: Any, x: np.ndarray) -> np.ndarray:
        program, inputs = self._prepared(self._regression.rows_problem(p0))
        # The batch is padded to a power of two, so that batches of different sizes share their
        # compilations.
        index = np.arange(1 << (len(x) - 1).bit_length()) % len(x)
        arrays = jax.tree.map(lambda leaf: leaf[index], (x, self._varying(inputs)))
        return Residuals(program, inputs).run(_gram_matrices, *arrays)[: len(x)]

    def _solve(self, quantile: float, exact: bool, p0: Any, starts: Any, **own: Any) -> Solution:
        problem = self._regression.problem(quantile, None, exact, own | {"x0": p0})
        program, inputs = self._prepared(problem)
        starts = [leaf.astype(program.form.dtype) for leaf in starts]
        batch = solve_in_chunks(
            program, inputs._replace(x0=starts), None, False, self._varying(inputs)
        )
        return jax.tree.map(np.asarray, batch)

    def _prepared(self, problem: dict[str, Any]) -> tuple[Any, Inputs]:
        x, y, factors = self._first
        given = problem["args"][0]._replace(x=x, y=y, factors=factors)
        return prepare(**problem | {"args": (given,), "jit": True})

    def _varying(self, inputs: Inputs) -> dict[int, np.ndarray]:
        """The arrays of all groups, by the places that the first group's have among the inputs."""
        pairs = zip(*map(jax.tree.leaves, (self._first, self._data)), strict=True)
        places = {id(parameter): k for k, parameter in enumerate(inputs.parameters)}
        return {places[id(first)]: every for first, every in pairs}


def _gram_matrices(problem: FlatProblem, x: Array, varying: dict[int, Array]) -> Array:
    def of_group(x: Array, own: dict[int, Array]) -> Array:
        return gram_matrix(problem._replace(parameters=with_own(problem.parameters, own)), x)

    return jax.vmap(of_group)(x, varying)

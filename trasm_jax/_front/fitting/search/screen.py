"""Rate many candidates at about the cost of evaluating them.

The parameters that enter linearly need no guess, since least squares gives them for any value of
the others. They are found by trial: moving them leaves their own columns of the Jacobian unchanged.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._kernels.arrays import divide, epsilon, inner
from trasm_jax._kernels.products import apply, apply_transposed
from trasm_jax._kernels.triangular import inverse_cholesky
from trasm_jax._program.execution.residuals import Residuals

from .. import losses
from ..inference.identify import linearised

PROBES = 12
UNCHANGED = 0.5  # A column is unchanged to within eps to this power.
RIDGE = 100.0  # The ridge of the linear least-squares problem, in eps.
REWEIGHTINGS = 1  # The rows are weighted anew this many times, against outliers.
FULL_WEIGHT = 0.5  # A residual under this fraction of the mean keeps its full weight.


def linear_parameters(residuals: Residuals, candidates: np.ndarray) -> np.ndarray:
    """A mask of parameters that are jointly linear. From a product it takes the first factor."""
    probes = []
    for x in candidates[: 8 * PROBES]:
        values, columns = residuals.run(linearised, x)
        if len(probes) < PROBES and np.isfinite(values).all() and np.isfinite(columns).all():
            probes.append((x, columns))
        if len(probes) == PROBES:
            break
    linear = np.zeros(candidates.shape[1], bool)
    tolerance = np.finfo(candidates.dtype).eps ** UNCHANGED

    def is_linear(chosen: np.ndarray) -> bool:
        for (x, columns), other in zip(probes, candidates[::-1], strict=False):
            moved = residuals.run(linearised, np.where(chosen, other, x))[1]
            with np.errstate(all="ignore"):
                change = np.abs(moved - columns).max(axis=1)
            if not (change <= tolerance * np.abs(columns).max(axis=1))[chosen].all():
                return False
        return True

    for k in range(len(linear)):
        matters = any(columns[k].any() for _, columns in probes)
        linear[k] = (
            matters
            and np.less(*residuals.box)[k]
            and is_linear(linear | (np.arange(len(linear)) == k))
        )
    return linear


def screened(
    residuals: Residuals, candidates: np.ndarray, linear: np.ndarray, loss: str, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """The candidates with their linear parameters set, and their losses."""
    chosen = tuple(np.flatnonzero(linear).tolist())
    points, values = residuals.run(_screen, candidates, quantile, linear=chosen, loss=loss)
    return points, np.where(np.isfinite(values) & np.isfinite(points).all(axis=1), values, np.inf)


def _screen(
    problem: FlatProblem, candidates: Array, quantile: Array, linear: tuple[int, ...], loss: str
) -> tuple[Array, Array]:
    basis = np.eye(candidates.shape[1], dtype=candidates.dtype)[list(linear)]

    def inside(x: Array) -> Array:
        return x if problem.bounds is None else jnp.clip(x, *problem.bounds)

    def rate(x: Array) -> tuple[Array, Array]:
        x = inside(jnp.where(basis.any(axis=0), 0, x))
        if not linear:
            return x, losses.total(loss, problem.rows(x), quantile)
        if problem.modes.forward:
            values, slope = jax.linearize(problem.rows, x)
            columns = lax.map(slope, jnp.asarray(basis))
        else:
            values, columns = linearised(problem, x)
            columns = columns[np.array(linear)]
        change = _projection(values, columns, REWEIGHTINGS * (loss == "absolute"))
        moved = inside(x + apply_transposed(jnp.asarray(basis), change))
        values += apply_transposed(columns, apply(jnp.asarray(basis), moved - x))
        return moved, losses.total(loss, values, quantile)

    return lax.map(rate, candidates)


def _projection(values: Array, columns: Array, reweightings: int) -> Array:
    """The multiples of the columns that cancel most of the values."""
    size = divide(1, jnp.abs(columns).max(axis=1))
    columns, identity = columns * size[:, None], jnp.eye(len(columns), dtype=values.dtype)

    def refit(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weighted = columns * carry[1]
        gram = lax.map(lambda column: apply(weighted, column), columns)
        ridge = RIDGE * epsilon(gram) * jnp.where(gram > 0, gram, 1) * identity
        inverse = inverse_cholesky(gram + ridge)
        change = -apply_transposed(inverse, apply(inverse, inner(weighted, values)))
        left = jnp.abs(values + apply_transposed(columns, change))
        return change, divide(left.mean(), jnp.maximum(left, FULL_WEIGHT * left.mean()), 1)

    start = jnp.zeros_like(size), jnp.ones_like(values)
    return size * lax.fori_loop(0, 1 + reweightings, refit, start)[0]

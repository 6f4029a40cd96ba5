"""What the data fix at an answer, from the Jacobian J of the residuals there.

A parameter is undetermined if it moves along a direction that changes neither the residuals nor a
binding constraint, to first order. The columns of J are scaled to unit length, so that units do not
matter. That would hide a dead parameter, whose column is mere rounding or the tail of an `exp`. It
is told from one that only has a small unit by trying a step that should have a visible effect.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._inputs.layout import vector
from trasm_jax._iteration.state import Status
from trasm_jax._kernels.products import product
from trasm_jax._program.diagnosis.cause import Cause
from trasm_jax._program.execution.residuals import Residuals
from trasm_jax._program.solution import Solution

from ..regression import Regression, is_success

# The next three thresholds are powers of eps.
SINGULAR = 2 / 3  # A singular value below this is zero.
INVOLVED = 1 / 4  # A parameter's least fraction of such a direction.
CLEAR = 1 / 2  # An eigenvalue of JᵀJ, a residual or a multiplier above this is not rounding.
DATA_ROUNDING = 100.0  # A visible change is also this many times the rounding of y.
LINEAR_EFFECT = 0.5  # A live parameter has this fraction of the effect that its column promises.


class Identification(NamedTuple):
    """Which flat parameters are undetermined, and the covariance of the others."""

    undetermined: np.ndarray
    covariance: np.ndarray | None  # for least squares, unless a constraint binds
    freedom: int  # the rows less the rank


def undetermined(regression: Regression, solution: Solution, columns: Any = None) -> np.ndarray:
    """Which flat parameters are undetermined.

    The answer is that of `identify`, but comes quickly when J plainly has full rank. `columns` is
    Jᵀ, if that is known.
    """
    x = vector(solution.x)
    if not regression.has_room(len(x)):
        return _named_flat(solution, len(x))
    if columns is None or not is_success(solution):
        gram = regression.residuals(solution.x).run(gram_matrix, x)
    else:
        with np.errstate(all="ignore"):
            gram = columns @ columns.T
    if is_plainly_determined(gram, x, np.array(_visible(regression, np.finfo(x.dtype).eps))):
        return _named_flat(solution, len(x))
    return identify(regression, solution).undetermined


def is_plainly_determined(gram: np.ndarray, x: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """Whether JᵀJ has full rank, and each parameter a visible effect. Leading axes are kept."""
    with np.errstate(all="ignore"):
        lengths = np.sqrt(gram.diagonal(axis1=-2, axis2=-1))
        scaled = gram / lengths[..., None] / lengths[..., None, :]
        usable = np.isfinite(scaled).all((-2, -1)) & (lengths * np.abs(x) > visible[..., None]).all(
            -1
        )
    least = np.linalg.eigvalsh(np.where(np.expand_dims(usable, (-2, -1)), scaled, 0))[..., 0]
    return least > np.finfo(x.dtype).eps ** CLEAR


def identify(regression: Regression, solution: Solution) -> Identification:
    x = vector(solution.x)
    n, eps, flat = len(x), np.finfo(x.dtype).eps, _named_flat(solution, len(x))
    if not regression.has_room(n):
        return Identification(flat, None, 0)
    residuals = regression.residuals(solution.x)
    values, columns = (part.astype(float) for part in residuals.run(linearised, x))
    if not np.isfinite(values).all():
        return Identification(flat, None, 0)
    fixed = np.equal(*residuals.box)
    steep = ~np.isfinite(columns).all(axis=1) & ~fixed  # An infinite slope fixes its parameter.
    columns[steep | fixed] = 0
    columns[_is_dead(regression, residuals, x, values, columns)] = 0
    lengths = _lengths(columns)
    scale = np.where(lengths > 0, lengths, 1 / np.where(x == 0, 1, np.abs(x)))
    binding = _binding(regression, residuals, solution, scale)
    stacked = np.vstack([columns.T / scale, binding, np.eye(n)[steep | fixed], np.zeros((n, n))])
    _, singular, directions = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
    null = singular <= eps**SINGULAR
    loose = flat | (np.linalg.norm(directions[null], axis=0) > eps**INVOLVED)
    freedom = regression.data.y.size - int((~null).sum() - fixed.sum())
    if regression.loss != "squares" or len(binding) or steep.any():
        return Identification(loose, None, freedom)
    root = directions[~null] / singular[~null, None] / scale
    variance = values @ values / freedom if freedom > 0 else np.nan
    variance = 1 / regression.scale if regression.absolute_sigma else variance
    return Identification(
        loose, np.where(fixed | fixed[:, None], 0, variance * root.T @ root), freedom
    )


def linearised(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    """The residuals and Jᵀ."""
    point = problem.evaluate(x)
    return point.rows, point.jacobian.values


def gram_matrix(problem: FlatProblem, x: Array) -> Array:
    columns = linearised(problem, x)[1]
    return product(columns, columns.T)


def _lengths(rows: np.ndarray) -> np.ndarray:
    """The norm of each row, without overflow or underflow."""
    size = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return size * np.linalg.norm(rows / size[:, None], axis=1)


def _named_flat(solution: Solution, n: int) -> np.ndarray:
    flat = np.zeros(n, bool)
    if np.asarray(solution.status).item() == Status.FLAT:
        flat[Cause.unpacked(solution._cause).places] = True
    return flat


def _visible(regression: Regression, eps: Any) -> float:
    y, weight = regression.data.y, regression.data.weights.mean()
    return visible_change(np.abs(y).max() * regression.factors(weight), y.size, eps)


def visible_change(largest: Any, count: int, eps: Any) -> Any:
    """The least change of so many scaled residuals that means something, beside the largest y."""
    return np.maximum(eps**CLEAR, DATA_ROUNDING * eps * largest) * count**0.5


def _is_faint(regression: Regression, x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return ~(lengths * np.abs(x) > _visible(regression, np.finfo(x.dtype).eps))


def _is_dead(
    regression: Regression,
    residuals: Residuals,
    x: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    lengths, (lower, upper) = _lengths(columns), residuals.box
    dead = lengths == 0
    for k in np.flatnonzero(_is_faint(regression, x, lengths) & ~dead):
        moved, sign = x.copy(), 1 if upper[k] - x[k] >= x[k] - lower[k] else -1
        with np.errstate(all="ignore"):
            step = sign * _visible(regression, np.finfo(x.dtype).eps) / lengths[k]
            moved[k] = np.clip(x[k] + step, lower[k], upper[k])
            promised = (moved[k] - x[k]) * columns[k]
            error = residuals.run(linearised, moved)[0] - values - promised
            dead[k] = not np.linalg.norm(error) < LINEAR_EFFECT * np.linalg.norm(promised)
    return dead


def _binding(
    regression: Regression, residuals: Residuals, solution: Solution, scale: np.ndarray
) -> np.ndarray:
    """The unit normals of the equalities, and of the inequalities and bounds that push."""
    x, y = vector(solution.x), solution.multipliers
    normals = [np.eye(len(x))]
    forces = [np.where(np.equal(*residuals.box), 0, vector(y.lower) + vector(y.upper))]
    for name in ("eq", "ineq"):
        if regression.options[name] is not None:
            rows = regression.constraint(name, solution.x)
            normals.append(rows.run(linearised, x)[1].T)
            forces.append(vector(y.ineq) if name == "ineq" else np.full(len(normals[-1]), np.inf))
    normals = np.nan_to_num(np.vstack(normals) / scale)
    lengths, least = _lengths(normals), np.finfo(x.dtype).eps ** CLEAR
    binds = lengths > 0
    binds[binds] = np.concatenate(forces)[binds] * lengths[binds] > least
    return normals[binds] / lengths[binds, None]

"""Data as people have it, checked and turned into arrays with one row for each observation."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from ..._inputs.checks import check_choice, default_float, notice_float64

NAMED = 10  # Bad rows that an error lists.


class Data(NamedTuple):
    """`x` is an array or a pytree of arrays."""

    x: Any
    y: np.ndarray
    weights: np.ndarray


def numbers(value: Any, name: str) -> np.ndarray:
    """A float array. None and pandas's missing values become NaN."""
    if isinstance(value, Tracer):
        raise TypeError(f"fit checks its data, so {name} cannot be traced. Use solve(c=...).")
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        value = value.astype(object).where(~value.isna(), np.nan).infer_objects().to_numpy()
    if np.iscomplexobj(value):
        raise TypeError(f"{name} is complex. Fit its real and imaginary parts as two columns.")
    notice_float64(value)
    try:
        return np.ma.filled(np.ma.array(value, default_float(), copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error


def predictors(x: Any, by_name: bool) -> Any:
    """A dict or a tuple of arrays stays one. A data frame is a matrix, or a dict if `by_name`."""
    if isinstance(x, dict) or (by_name and hasattr(x, "columns")):
        return {key: predictors(x[key], by_name) for key in x}
    if isinstance(x, tuple) and x and np.ndim(x[0]):
        return tuple(predictors(part, by_name) for part in x)
    return numbers(x, "x")


def read(x: Any, y: Any, weights: Any, nan_policy: str) -> Data:
    """`x` has been through `predictors`."""
    check_choice(nan_policy, "nan_policy", ("raise", "omit"))
    y = _column(numbers(y, "y"))
    if not y.ndim or not y.size:
        raise ValueError("y must have at least one row.")
    weights = np.ones(len(y), y.dtype) if weights is None else _column(numbers(weights, "weights"))
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must have shape {y.shape[:1]}, like y, not {weights.shape}.")
    for leaf in jax.tree.leaves(x):
        if leaf.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"x has shape {leaf.shape}, but y has {len(y)} rows. Give one row for each "
                "observation, with several predictors as columns, or as a tuple or dict."
            )
    data = Data(x, y, weights)
    _refuse(_rows_where(np.isinf, data), "is infinite", "Remove them.")
    missing = _rows_where(np.isnan, data)
    if nan_policy == "raise":
        _refuse(missing, "holds NaN", 'Pass nan_policy="omit" to drop them.')
    if (weights < 0).any() or not weights[~missing].any():
        raise ValueError("weights must not be negative, and some row without NaN must have one.")
    kept = ~missing & (weights > 0)
    return data if kept.all() else jax.tree.map(lambda leaf: leaf[kept], data)


def _column(array: np.ndarray) -> np.ndarray:
    return array[:, 0] if array.shape[1:] == (1,) else array


def _rows_where(test: np.ufunc, data: Data) -> np.ndarray:
    found = [test(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in jax.tree.leaves(data)]
    return np.any(found, axis=0)


def _refuse(bad: np.ndarray, fault: str, cure: str) -> None:
    rows = np.flatnonzero(bad)
    if len(rows):
        more = f" and {len(rows) - NAMED} more" if len(rows) > NAMED else ""
        raise ValueError(f"x, y or weights {fault} in rows {rows[:NAMED].tolist()}{more}. {cure}")

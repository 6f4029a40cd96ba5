"""Data as people have it, checked and turned into arrays with one row for each observation."""

import contextlib
import datetime
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from trasm_jax._inputs.checks import check_choice, default_float, mask_of
from trasm_jax._versions.names import Tracer

from .calling import pairs
from .frames import columns, entries, is_frame, is_series

LISTED_ROWS = 10  # The most bad rows that an error lists.
INTEGER_ROUNDING = 1000  # Integers may lose this many eps of their range to rounding.
TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Data(NamedTuple):
    """The rows of a fit. `x` is an array or a pytree of arrays."""

    x: Any
    y: np.ndarray
    weights: np.ndarray

    def rows(self, index: np.ndarray) -> "Data":
        return jax.tree.map(lambda leaf: leaf[index], self)


class Context(NamedTuple):
    """The rows that a model is given, where it may mix them and some are not fitted."""

    x: Any
    used: np.ndarray  # the indices of the rows that are fitted


def is_double(*values: Any) -> bool:
    """Whether the data hold float64, or are Python's or NumPy's integers and nothing narrower.

    Integers that float32 would round, such as times in seconds, need float64 too.
    """
    arrays = [array for value in values for array in _arrays(value)]
    types = {*map(_type, arrays)}
    floats = [np.finfo(dtype).dtype for dtype in types if dtype.kind in "fc"]
    return any(dtype.itemsize >= 8 for dtype in floats or types) or any(map(_is_long, arrays))


def _arrays(value: Any) -> list[Any]:
    """The members of a tuple or a dict, and the columns of a frame that hold numbers."""
    if is_frame(value):
        found = (entries(series) for _, series in columns(value))
        return [array for array in found if array.dtype.kind in "fciub"]
    if isinstance(value, dict | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [array for part in parts for array in _arrays(part)]
    return [entries(value) if is_series(value) else value]


def _type(array: Any) -> np.dtype:
    if isinstance(array, list) and array:
        return _type(array[0])
    dtype = getattr(array, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind != "O" else np.dtype(float)


def _is_long(array: Any) -> bool:
    if _type(array).kind in "iu":
        with contextlib.suppress(TypeError, ValueError):  # `numbers` reports what is no number.
            return bool((np.abs(np.array(array, float)) > 2**24).any())
    return False


def numbers(value: Any, name: str) -> np.ndarray:
    """The value as a float array. None and the missing values of a frame become NaN."""
    if isinstance(value, Tracer):
        raise TypeError(f"fit checks its data, so {name} cannot be traced. Use solve(c=...).")
    if is_frame(value):
        parts = [numbers(series, f"{name}[{label!r}]") for label, series in columns(value)]
        return np.stack(parts, axis=1) if parts else np.zeros((len(value), 0), default_float())
    value = entries(value) if is_series(value) else value
    try:
        array = (np.ma.array if _holds_masks(value) else np.asanyarray)(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_time, array.flat))):
        raise TypeError(
            f"{name} holds dates or durations, so the parameters would have no clear unit. "
            'Convert it to one of your choice, as in (t - t.min()) / np.timedelta64(1, "D") for '
            'days since the first date, or t / np.timedelta64(1, "s") for a duration in seconds.'
        )
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex, and only y may be. Pass its parts.")
    if array.dtype == object and hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    try:
        floats = np.array(array, default_float())
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind in "iu" and _are_rounded(np.asarray(array), floats):
        warnings.warn(
            f"{name} holds integers that {floats.dtype} rounds. Subtract the first from them all.",
            stacklevel=2,
        )
    if np.any(mask := mask_of(array)):
        floats[mask] = np.nan
    return floats


def _holds_masks(value: Any) -> bool:
    return isinstance(value, list | tuple) and np.ma.MaskedArray in {
        base for kind in {*map(type, value)} for base in kind.__mro__
    }


def _are_rounded(integers: np.ndarray, floats: np.ndarray) -> bool:
    """Whether the floats round the integers by more than they would round their differences."""
    eps, size = np.finfo(floats.dtype).eps, np.abs(floats).max(initial=0)
    if size * eps <= 2:
        return False
    with np.errstate(invalid="ignore"):
        error = np.abs((floats.astype(integers.dtype) - integers).astype(np.int64)).max()
    return error > INTEGER_ROUNDING * eps * np.ptp(floats)


def _is_time(entry: Any) -> bool:
    return isinstance(entry, TIMES) or hasattr(entry, "to_timestamp")


def read(
    x: Any, y: Any, weights: Any, nan_policy: str, rowwise: bool
) -> tuple[Data, Context | None]:
    """The rows to fit. `x` holds float arrays already."""
    check_choice(nan_policy, "nan_policy", ("raise", "omit"))
    y = response(y)
    weights = np.ones(len(y), y.dtype) if weights is None else _column(numbers(weights, "weights"))
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must have shape {y.shape[:1]}, like y, not {weights.shape}.")
    for leaf in jax.tree.leaves(x):
        if leaf.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"x has shape {leaf.shape}, but y has {len(y)} rows. Give one row for each "
                "observation, with several predictors as columns, or as a tuple or dict."
            )
    data, missing = Data(x, y, weights), np.zeros(len(y), bool)
    if not is_finite(data):
        missing = _rows_where(np.isnan, data)
        _refuse(_rows_where(np.isinf, data) & ~missing, "is infinite", "Remove them.")
        if nan_policy == "raise":
            _refuse(missing, "holds NaN", 'Pass nan_policy="omit" to drop them.')
    kept = (weights > 0) & ~missing
    if ((weights < 0) & ~missing).any() or not kept.any():
        raise ValueError("weights must not be negative, and some row without NaN must have one.")
    if kept.all():
        return data, None
    return data.rows(kept), None if rowwise else _context(x, kept)


def _context(x: Any, kept: np.ndarray) -> Context | None:
    known = ~_rows_where(lambda leaf: ~np.isfinite(leaf), (x, kept))
    if not known.all():
        warnings.warn(
            "The rows where x is missing are not given to the model. If it mixes its rows, as a "
            "cumsum, a mean or an ODE does, that changes its other values.",
            stacklevel=5,
        )
    if (known == kept).all():
        return None
    return Context(jax.tree.map(lambda leaf: leaf[known], x), np.flatnonzero(kept[known]))


def is_complex(y: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):  # `numbers` reports what is no number.
        return np.iscomplexobj(y if isinstance(y, Tracer) else np.asarray(y))
    return False


def weights_from(sigma: Any, x: Any, y: np.ndarray, power: int) -> np.ndarray:
    """The weights that `sigma` stands for.

    A row with NaN is refused or omitted later, so its sigma may be anything.
    """
    sigma, rows = _column(numbers(sigma, "sigma")), len(y)
    if sigma.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"sigma must be one number or one for each of the {rows} rows, not of shape "
            f"{sigma.shape}. For correlated errors, whiten y and the model."
        )
    with np.errstate(all="ignore"):
        weights = np.broadcast_to(sigma, rows) ** -power
    missing = _rows_where(np.isnan, [v for v in jax.tree.leaves((x, y)) if v.shape[:1] == (rows,)])
    bad = ((sigma <= 0) | np.isinf(weights)) & ~missing
    if bad.any() or not (weights > 0).any():
        where = f", but is not in rows {np.flatnonzero(bad)[:LISTED_ROWS].tolist()}" * bool(
            bad.any()
        )
        raise ValueError(f"sigma must be positive and finite{where}.")
    return weights


def response(y: Any) -> np.ndarray:
    if is_complex(y) and not isinstance(y, Tracer):
        y = np.ma.array(y)
        y = pairs(numbers(y.real, "y") + 1j * numbers(y.imag, "y")) if y.ndim else 0.0
    y = _column(numbers(y, "y"))
    if not y.ndim or not y.size:
        raise ValueError("y must have at least one row.")
    return y


def is_finite(arrays: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arrays))


def compare_indexes(x: Any, *others: Any) -> None:
    """Warn if pandas indexes disagree, since their users may expect a match by label."""
    parts = x.values() if isinstance(x, dict) else x if isinstance(x, tuple) else [x]
    indexes = [getattr(part, "index", None) for part in (*parts, *others)]
    indexes = [index for index in indexes if hasattr(index, "equals")]
    if any(len(other) == len(indexes[0]) and not other.equals(indexes[0]) for other in indexes[1:]):
        warnings.warn(
            "The indexes of x, y, weights or groups disagree, and rows are matched by position. "
            "To match them by label, pass y.loc[x.index].",
            stacklevel=3,
        )


def _column(array: np.ndarray) -> np.ndarray:
    return array[:, 0] if array.shape[1:] == (1,) else array


def _rows_where(test: Callable, data: Any) -> np.ndarray:
    found = [test(leaf).reshape(len(leaf), -1).any(axis=1) for leaf in jax.tree.leaves(data)]
    return np.any(found, axis=0)


def _refuse(bad: np.ndarray, fault: str, cure: str) -> None:
    rows = np.flatnonzero(bad)
    if len(rows):
        more = f" and {len(rows) - LISTED_ROWS} more" if len(rows) > LISTED_ROWS else ""
        raise ValueError(
            f"x, y, sigma or weights {fault} in rows {rows[:LISTED_ROWS].tolist()}{more}. {cure}"
        )

"""Data frames and series of any library, read through narwhals one column at a time.

Converting a whole frame would give all its columns one type, and so misread some.
"""

from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series
from narwhals.exceptions import DuplicateError

is_frame, is_series = is_into_dataframe, is_into_series


def columns(frame: Any) -> list[tuple[Any, Any]]:
    """Each label of a frame, with its series."""
    try:
        table = nw.from_native(frame, eager_only=True)
    except DuplicateError:  # Only pandas allows such a frame.
        return [*frame.items()]
    return [(label, table.get_column(label).to_native()) for label in table.columns]


def entries(series: Any) -> np.ndarray:
    """The entries of a series in their own type, with a mask over any that are missing."""
    series = nw.from_native(series, series_only=True)
    missing = series.is_null().to_numpy()
    if not missing.any():
        return series.to_numpy()
    present = series.drop_nulls().to_numpy()
    array = np.ma.array(np.zeros((len(missing), *present.shape[1:]), present.dtype), mask=True)
    array[~missing] = present
    return array

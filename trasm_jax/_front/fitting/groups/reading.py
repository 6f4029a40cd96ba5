"""Check the arguments `groups` and `shared`, and read the rows with their labels."""

import warnings
from typing import Any

import jax
import numpy as np

from trasm_jax._jaxprs.source import callers_level
from trasm_jax._versions.names import is_transformed

from ..data.grouping import MISSING, Grouping, coded
from ..data.observations import LISTED_ROWS, Context, Data, read
from ..data.parameters import Start, stems_of


def checked_groups(groups: Any, rows: int, nan_policy: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, and each row's index among them."""
    if is_transformed(if_unknown=False):
        raise ValueError("fit cannot take groups under jit, vmap or grad. Call it outside them.")
    labels, codes = coded(groups, rows)
    missing = np.flatnonzero(codes == MISSING)
    if len(missing) == rows or (len(missing) and nan_policy == "raise"):
        raise ValueError(
            f"groups has no label in rows {missing[:LISTED_ROWS].tolist()}. Label them, or pass "
            'nan_policy="omit" to drop them.'
        )
    return labels, codes


def checked_shared(shared: Any, start: Start) -> tuple[bool, ...]:
    """Whether each leaf of the parameters is shared."""
    names = [shared] if isinstance(shared, str) else [*shared]
    stems = stems_of(start.params, start.calling)
    chosen = np.zeros(len(stems), bool)
    for name in names:
        own = [f"{stem}.".startswith(f"{name}.") for stem in stems]
        if not any(own):
            raise ValueError(
                f"shared names {name!r}, but the parameters are {stems}. An array is shared whole, "
                "so give the model a separate argument for a number that is to be shared alone."
            )
        chosen |= own
    return tuple(chosen.tolist())


def read_groups(
    x: Any, y: Any, weights: Any, nan_policy: str, grouping: Grouping, labels: np.ndarray
) -> tuple[Data, Context | None, Grouping]:
    """`read`, with the grouping of the rows that the model is given."""
    codes = np.where(grouping.codes == MISSING, np.nan, grouping.codes)
    data, context = read((x, codes), y, weights, nan_policy, grouping.rowwise)
    empty = np.bincount(data.x[1].astype(int), minlength=len(labels)) == 0
    if empty.any():
        warnings.warn(
            f"No row is left in the groups {labels[empty][:LISTED_ROWS].tolist()}, so their own "
            "parameters mean nothing.",
            stacklevel=callers_level(),
        )
    grouping = grouping.of_rows((context or data).x[1])
    return data._replace(x=data.x[0]), context and context._replace(x=context.x[0]), grouping


def of_one_group(x: Any, codes: np.ndarray | None) -> Any:
    """The rows of the longest group, on which the model can be tried, or all if there are none."""
    if codes is None:
        return x
    rows = np.flatnonzero(codes == np.bincount(codes[codes != MISSING]).argmax())
    # `read` reports a predictor of the wrong length.
    return jax.tree.map(lambda leaf: leaf[rows] if leaf.shape[:1] == codes.shape else leaf, x)

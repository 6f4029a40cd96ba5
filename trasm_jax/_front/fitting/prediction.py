"""The rows at which a fitted model is evaluated anew, with their groups."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .data.grouping import codes_among
from .data.tables import predictors
from .regression import Regression


class NewRows(NamedTuple):
    x: Any
    codes: Any = None  # the index of each row's group
    axes: tuple[int, ...] | None = None  # what the user expects in place of the axis over the rows

    @classmethod
    def of(cls, regression: Regression, x: Any, groups: Any) -> "NewRows":
        """The rows of x.

        `groups` is one label, one for each row, or None for all rows in every group.
        """
        labels, like = regression.labels, regression.data.x
        x = jax.tree.map(jnp.asarray, predictors(x, regression.calling, like))
        if labels is None:
            refuse_groups(groups)
            return cls(x)
        is_one_row = jax.tree.leaves(x)[0].ndim < jax.tree.leaves(like)[0].ndim
        x = jax.tree.map(lambda leaf: leaf[None], x) if is_one_row else x
        rows = len(jax.tree.leaves(x)[0])
        axes = () if is_one_row else (rows,)
        if groups is None:
            codes, index = np.divmod(np.arange(len(labels) * rows), rows)
            return cls(jax.tree.map(lambda leaf: leaf[index], x), codes, (len(labels), *axes))
        is_one_label = not np.ndim(groups) or (type(groups) is tuple and groups in [*labels])
        return cls(x, codes_among(labels, [groups] * rows if is_one_label else groups, rows), axes)

    def for_them(self, regression: Regression) -> Regression:
        """The regression whose curve takes these rows."""
        grouping = regression.grouping
        return regression._replace(grouping=grouping and grouping.of_rows(self.codes))

    def shaped(self, values: Any) -> Any:
        return values if self.axes is None else values.reshape(self.axes + values.shape[1:])


def refuse_groups(groups: Any) -> None:
    if groups is not None:
        raise ValueError("This fit has no groups, so leave groups out.")

"""Which rows belong to which group, and which parameters the groups have in common."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .frames import entries, is_series

MISSING = -1  # The code of a row without a label.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grouping:
    """The groups of a fit. A parameter that is not shared has a leading axis over them.

    The class is static, so that `sparse=True` sees which rows depend on which parameters.
    """

    count: int
    shared: tuple[bool, ...]  # whether each leaf of the parameters is shared
    rowwise: bool  # The model treats each row alone, so groups may be padded to one length.
    packed: bytes = b""  # `codes`, in a form that can be hashed

    @property
    def codes(self) -> np.ndarray:
        """The index of the group of each row that the model is given."""
        return np.frombuffer(self.packed, "<i4")

    def of_rows(self, codes: np.ndarray) -> "Grouping":
        return dataclasses.replace(self, packed=codes.astype("<i4").tobytes())

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Groups that can be evaluated together, their lengths, and a matrix of their rows.

        A group that is shorter than the matrix repeats its rows.
        """
        order = self.codes.argsort(kind="stable")
        lengths = np.bincount(self.codes, minlength=self.count)
        firsts, kinds = lengths.cumsum() - lengths, lengths
        if self.rowwise:  # Lengths within a factor of two share a copy of the model.
            kinds = np.frexp(lengths - 1)[1]
        for kind in np.unique(kinds[lengths > 0]):
            members = np.flatnonzero((kinds == kind) & (lengths > 0))
            own = lengths[members]
            yield members, own, order[firsts[members, None] + np.arange(own.max()) % own[:, None]]

    def each(self, params: Any, own: Callable, shared: Callable = lambda leaf: leaf) -> Any:
        """The parameters, with one function applied to the groups' own and one to the shared."""
        leaves, tree = jax.tree.flatten(params)
        pairs = zip(leaves, self.shared, strict=True)
        return tree.unflatten((shared if is_shared else own)(leaf) for leaf, is_shared in pairs)

    def repeated(self, params: Any) -> Any:
        """One group's parameters for every group."""
        return self.each(params, lambda leaf: np.repeat(np.asarray(leaf)[None], self.count, axis=0))

    def of_group(self, params: Any, k: Any) -> Any:
        return self.each(params, lambda leaf: leaf[k])

    def over_groups(self, function: Callable[[Any], Any], params: Any) -> Any:
        """A function of one group's parameters, for all groups along a leading axis."""
        params = jax.tree.map(jnp.asarray, params)
        return jax.vmap(lambda k: function(self.of_group(params, k)))(np.arange(self.count))

    def over_rows(self, curve: Callable[[Any, Any], Array], x: Any, params: Any) -> Array:
        """`curve(x, params)` of each group, with the results in the order of the rows."""
        axes, parts = self.each(params, lambda _: 0, lambda _: None), []
        places, end = np.zeros(len(self.codes), int), 0
        for members, _, rows in self.blocks():
            own = jax.tree.map(lambda leaf, rows=rows: leaf[rows], x)
            values = jax.vmap(curve, (0, axes))(own, self.of_group(params, members))
            parts.append(values.reshape(rows.size, *values.shape[2:]))
            places[rows.ravel()], end = end + np.arange(rows.size), end + rows.size
        return jnp.concatenate(parts)[places]


def coded(groups: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, and each row's index among them."""
    values = entries(groups) if is_series(groups) else groups
    if isinstance(values, list | tuple):
        values = np.fromiter(values, object)
    values = np.asanyarray(values)
    if values.shape != (rows,):
        raise ValueError(
            f"groups must have one label for each of the {rows} rows, as frame['name'] has, but "
            f"has shape {values.shape}."
        )
    codes, known = np.full(rows, MISSING), ~np.ma.getmaskarray(values)
    values = np.asarray(values)
    try:
        known = known & (values == values) & (values.dtype != object or values != np.array(None))
        labels, codes[known] = _unique(values[known])
    except TypeError as error:
        raise TypeError(
            f"The labels in groups must be of one kind, or None where one is missing: {error}"
        ) from error
    return labels, codes


def _unique(values: np.ndarray) -> tuple[np.ndarray, Any]:
    if values.dtype != object:
        return np.unique(values, return_inverse=True)
    # NumPy would sort all the rows, which for Python's objects takes longer than fitting them.
    index = {label: k for k, label in enumerate(sorted({*values}))}
    plain = all(map(np.isscalar, index))
    return np.array([*index]) if plain else np.fromiter(index, object), [*map(index.get, values)]


def codes_among(labels: np.ndarray, groups: Any, rows: int) -> np.ndarray:
    """The index of each row's group among those that were fitted."""
    given, codes = coded(groups, rows)
    index = {label: k for k, label in enumerate(labels)}
    unknown = [str(label) for label in given if label not in index]
    if unknown or (codes == MISSING).any():
        raise ValueError(
            f"groups holds {', '.join(unknown) or 'a missing label'}, and the fit has no such "
            "group. Its labels are in .groups."
        )
    return np.array([index[label] for label in given], int)[codes]

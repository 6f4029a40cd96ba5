"""Pytrees as flat vectors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from trasm_jax._kernels.backend import xp


class Layout(NamedTuple):
    """The structure of a pytree and the shapes of its leaves."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, pytree: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(pytree)
        return cls(tree, tuple(xp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Any) -> Any:
        """The pytree of a vector. Leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(vector[..., start:end].reshape(vector.shape[:-1] + shape))
            start = end
        return self.tree.unflatten(leaves)


def flatten(leaves: Sequence[Any], dtype: Any) -> Array:
    """The leaves as one vector, end to end."""
    parts = [xp.ravel(xp.asarray(leaf, dtype)) for leaf in leaves]
    parts = [part for part in parts if part.size]
    return xp.concatenate(parts) if parts else xp.zeros(0, dtype)


def vector(pytree: Any) -> np.ndarray:
    """A pytree as one NumPy vector."""
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(pytree)])


def table(batch: Any) -> np.ndarray:
    """A batch of pytrees as a NumPy matrix, with one flat member in each row."""
    leaves = map(np.asarray, jax.tree.leaves(batch))
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)

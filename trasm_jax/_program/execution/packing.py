"""A pytree of arrays as one vector of their bits."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def packed_shape(tree: Any) -> jax.ShapeDtypeStruct:
    leaves = jax.tree.leaves(tree)
    word = _word(max(leaf.dtype.itemsize for leaf in leaves))
    return jax.ShapeDtypeStruct((sum(math.prod(leaf.shape) for leaf in leaves),), word)


def pack(tree: Any) -> Array:
    word = packed_shape(tree).dtype

    def bits(leaf: Array) -> Array:
        if leaf.dtype != bool:
            leaf = lax.bitcast_convert_type(leaf, _word(leaf.dtype.itemsize))
        return leaf.astype(word).ravel()

    return jnp.concatenate([bits(leaf) for leaf in jax.tree.leaves(tree)])


def unpack(vector: Array, like: Any) -> Any:
    """The pytree of a packed vector. `like` gives the structure, the shapes and the dtypes."""
    leaves, tree = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves]).tolist()

    def restore(start: int, end: int, leaf: Any) -> Array:
        bits = lax.slice(vector, (start,), (end,)).reshape(leaf.shape)
        if leaf.dtype == bool:
            return bits.astype(bool)
        return lax.bitcast_convert_type(bits.astype(_word(leaf.dtype.itemsize)), leaf.dtype)

    return tree.unflatten(map(restore, [0, *ends], ends, leaves))


def reader(like: Any, pick: Callable[[Any], Any]) -> Callable[[Array], np.ndarray]:
    """A function that unpacks, on the host, the one leaf that `pick` takes from the pytree."""
    leaves, tree = jax.tree.flatten(like)
    index = pick(tree.unflatten(range(len(leaves))))
    start, leaf = sum(other.size for other in leaves[:index]), leaves[index]

    def read(vector: Array) -> np.ndarray:
        bits = np.asarray(vector)[start : start + leaf.size].reshape(leaf.shape)
        return bits.astype(_word(leaf.dtype.itemsize), copy=False).view(leaf.dtype)

    return read


def _word(itemsize: int) -> np.dtype:
    return np.dtype(f"u{itemsize}")

"""What the sparse models are written with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Algebra(NamedTuple):
    """A module of elementwise functions, with the concatenation and the sum of vectors."""

    math: Any = jnp
    join: Callable = jnp.concatenate
    total: Callable = jnp.sum


def split(x: Any, size: int, count: int, first: int = 0) -> list[Any]:
    return [x[first + k * size : first + (k + 1) * size] for k in range(count)]


def trapezia(states: Any, rates: Any, dt: Any) -> list[Any]:
    """The rows of the trapezoidal rule, for each state."""
    pairs = zip(states, rates, strict=True)
    return [state[1:] - state[:-1] - dt * (rate[1:] + rate[:-1]) / 2 for state, rate in pairs]


def grid_edges(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each edge of a square grid."""
    node = np.arange(side**2).reshape(side, side)
    return (
        np.r_[node[:, :-1].ravel(), node[:-1].ravel()],
        np.r_[node[:, 1:].ravel(), node[1:].ravel()],
    )

"""Send float64 to the host and back.

A callback runs on a thread that does not see a local `jax.enable_x64(True)`, and JAX 0.12 still
rounds its arrays to float32 there. So they travel as 32-bit words.
"""

from typing import Any

import numpy as np
from jax import Array, lax


def words(array: Array) -> Array:
    """Flat, since JAX transposes any other array on its way."""
    return lax.bitcast_convert_type(array, np.uint32).ravel()


def from_words(array: Array, dtype: Any) -> Array:
    each = np.dtype(dtype).itemsize // 4
    return lax.bitcast_convert_type(array.reshape(-1, each), dtype).ravel()


def on_host(array: Any, dtype: Any) -> np.ndarray:
    """The floats that `words` stood for, flat."""
    return np.asarray(array).reshape(-1).view(dtype)

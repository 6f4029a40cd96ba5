"""Call NumPy from compiled code, without two traps of JAX's own callbacks.

`jax.pure_callback` first copies its arrays to the device. For a large one that waits for a thread
of XLA's, and on one core it waits for ever. So ours is given the buffers as they are.

A callback runs on a thread that does not see a local `jax.enable_x64(True)`, and JAX 0.12 still
rounds its arrays to float32 there. So they travel as 32-bit words wherever JAX converts them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend import core


@functools.cache
def _callback() -> Any:
    from jax.interpreters import mlir

    def lowered(context: Any, *operands: Any, function: Callable, words: int) -> Any:
        def call(*arrays: Any) -> tuple[np.ndarray]:
            return (function(*map(np.ravel, arrays)).view(np.uint32).reshape(-1, words),)

        types = context.avals_in, context.avals_out
        emit = mlir.emit_python_callback
        return emit(context, call, None, operands, *types, has_side_effect=False)[0]

    callback = core.Primitive("numpy_callback")
    callback.def_impl(lambda *arrays, **fixed: jax.jit(lambda: callback.bind(*arrays, **fixed))())
    callback.def_abstract_eval(
        lambda first, *_, function, words: first.update(shape=(first.size, words), dtype=np.uint32)
    )
    mlir.register_lowering(callback, lowered, cacheable=False)
    return callback


def pure_call(function: Callable[..., np.ndarray], *arrays: Array) -> Array:
    """Call `function` on the flattened arrays. Its result must be a vector like the first."""
    dtype = arrays[0].dtype

    def call(*arrays: Array) -> Array:
        words = _callback().bind(*arrays, function=function, words=dtype.itemsize // 4)
        return lax.bitcast_convert_type(words, dtype).ravel()

    return sequential_vmap(call)(*arrays)


def debug_call(function: Callable[[np.ndarray], None], array: Array) -> None:
    """Call `function` on a small vector, for its effect."""
    dtype, words = array.dtype, lax.bitcast_convert_type(array, np.uint32)
    jax.debug.callback(lambda words: function(np.ravel(np.asarray(words)).view(dtype)), words)

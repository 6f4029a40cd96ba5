"""Names that have moved within JAX, or may. Each fallback is needless from JAX 0.10."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.core

from .internals import optional

Tracer, eval_context = jax.core.Tracer, jax.core.eval_context
enable_x64: Any = optional(
    "jax" if hasattr(jax, "enable_x64") else "jax.experimental", "enable_x64"
)
_trace_state = optional("jax.extend.core", "get_opaque_trace_state") or optional(
    "jax.core", "get_opaque_trace_state"
)

with eval_context():
    _UNTRANSFORMED = _trace_state and _trace_state()


def is_transformed(if_unknown: bool = True) -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or their like.

    True is the safe guess, because code for a transformation also works outside one.
    """
    return _trace_state() != _UNTRANSFORMED if _trace_state else if_unknown


def trace_settings() -> Hashable:
    """Every setting that can change a trace, as in the key of JAX's own caches.

    Where they cannot be read, the result equals nothing, and so no trace is used again.
    """
    return (optional("jax._src.config", "trace_context") or object)()


def gathered(array: jax.Array) -> Any:
    """The whole of an array that is spread over several processes."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array, tiled=True)

"""Names that have moved within JAX. Each fallback is needless from JAX 0.10."""

from typing import Any

import jax
import jax.core
import jax.experimental
from jax.extend import core

enable_x64: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
_core: Any = core if hasattr(core, "get_opaque_trace_state") else jax.core

with jax.core.eval_context():
    _UNTRANSFORMED = _core.get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or their like."""
    return _core.get_opaque_trace_state() != _UNTRANSFORMED

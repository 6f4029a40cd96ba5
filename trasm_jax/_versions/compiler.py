"""The options with which XLA compiles a single solve sooner on a CPU.

Optimisation level 0 is quicker still, but gives wrong derivatives of `max`.
"""

import functools
import os
from typing import Any

import jax
import jax.core
import numpy as np

QUICK = {
    "xla_cpu_use_fusion_emitters": False,  # It is gone from JAX 0.12.
    "xla_backend_optimization_level": 1,
}


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those that this XLA knows, and that the user has not set."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: v for name, v in QUICK.items() if name not in flags and _is_known(name, v)}


def _is_known(name: str, value: Any) -> bool:
    try:
        with jax.core.eval_context():
            jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except Exception:  # Its type differs between versions.
        return False
    return True

"""The options with which XLA compiles a single solve sooner on a CPU.

Optimisation level 0 is quicker still, but gives wrong derivatives of `max`.
"""

import os
from typing import Any

import jax

from .devices import is_cpu


def quick_options() -> dict[str, Any]:
    """The options that shorten a compilation, without any that the user has set."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__[:2] == (0, 10):  # An unknown option is an error.
        options["xla_cpu_use_fusion_emitters"] = False
    flags, on_cpu = os.environ.get("XLA_FLAGS", ""), is_cpu()
    return {name: value for name, value in options.items() if on_cpu and name not in flags}

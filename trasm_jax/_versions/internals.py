"""The parts of JAX that it does not promise to keep.

Nothing outside `jax.extend` is needed to import the package. A shortcut that rests on a missing
part is left out, and a feature that cannot do without one fails when it is first used.
"""

import functools
import importlib
from typing import Any


@functools.cache
def optional(module: str, name: str) -> Any:
    """A member of a module, or None if this JAX has no such member."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None

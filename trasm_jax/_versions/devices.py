"""The device that a solve runs on: that of its data, or else JAX's default."""

import contextlib
from typing import Any

import jax

from .names import Tracer

# Within `as_accelerator(True)` a CPU takes the path of other devices, so that CI can test it.
as_accelerator = jax.make_user_context(False)


def chosen_device() -> Any:
    """The device that `jax.default_device` names, or None."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def current_device() -> Any:
    return chosen_device() or jax.local_devices()[0]


def is_cpu() -> bool:
    """Whether the choices that were tuned for a CPU apply."""
    device = chosen_device()
    platform = jax.default_backend() if device is None else device.platform
    return platform == "cpu" and not as_accelerator.value


def device_of(*data: Any) -> Any:
    """The one device that an array among these pytrees is committed to, or None."""
    for leaf in jax.tree.leaves(data):
        is_placed = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) and leaf.committed
        if is_placed and len(leaf.sharding.device_set) == 1:
            return next(iter(leaf.sharding.device_set))
    return None


def on_device_of(*data: Any) -> Any:
    """A context whose default device is the data's.

    It changes nothing if that is the default already, because a new context makes JAX trace again.
    """
    device = device_of(*data)
    stays = device is None or device == current_device()
    return contextlib.nullcontext() if stays else jax.default_device(device)

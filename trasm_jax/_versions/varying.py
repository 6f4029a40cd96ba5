"""Solving inside `shard_map`, whose types say which values vary between devices.

A loop must keep the types that it starts with, and ours start from constants. A solve never
communicates, so it can be typed as if nothing varied. JAX 0.12 still has no public cast for that.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from .internals import optional


def _axes(aval: Any) -> frozenset:
    """The axes along which a value varies. `mat` holds them from JAX 0.10."""
    return aval.mat.varying if hasattr(aval, "mat") else getattr(aval, "vma", frozenset())


def _retyped(aval: Any, *, axes: frozenset) -> Any:
    if hasattr(aval, "mat"):
        return aval.update(manual_axis_type=aval.mat.update(varying=axes))
    return aval.update(vma=axes)


def plain(aval: Any) -> Any:
    """The type of the same value if it did not vary between devices."""
    return _retyped(aval, axes=frozenset()) if hasattr(aval, "shape") and _axes(aval) else aval


@functools.cache
def _retype() -> Any:
    from jax.interpreters import ad, batching, mlir

    retype = core.Primitive("retype")
    retype.def_impl(lambda x, axes: x)
    retype.def_abstract_eval(_retyped)
    mlir.register_lowering(retype, lambda _, x, axes: [x])
    batching.defvectorized(retype)
    ad.deflinear2(retype, lambda cotangent, x, axes: [retype.bind(cotangent, axes=_axes(x.aval))])
    return retype


def locally(function: Callable) -> Callable:
    """The function, typed inside as if nothing varied, for use under `jit`.

    Its results vary along the axes along which its arguments do.
    """

    @functools.wraps(function)
    def local(*arguments: Any) -> Any:
        axes = frozenset().union(*(_axes(jax.typeof(v)) for v in jax.tree.leaves(arguments)))
        if not axes:
            return function(*arguments)

        def forget(leaf: Any) -> Any:
            # A shared value is spread first, so that its derivative is summed over the devices.
            shared = tuple(axes - _axes(jax.typeof(leaf)))
            spread = functools.partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else None
            return _retype().bind((spread or vars(lax)["pvary"])(leaf, shared), axes=frozenset())

        results = function(*jax.tree.map(forget, arguments))
        return jax.tree.map(lambda leaf: _retype().bind(leaf, axes=axes), results)

    return local


def unchecked() -> Any:
    """A context in which a trace records nothing about what varies."""
    check = optional("jax._src.config", "_check_vma")
    return check(False) if check is not None and check.value else contextlib.nullcontext()

"""Branches whose results differ in structure, in compiled code and on NumPy alike."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_batching import custom_vmap

from .backend import is_uncompiled, lax, xp

T = TypeVar("T")


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    return branches[0]() if len(branches) == 1 else lax.switch(index, branches)


def or_else(wanted: Array | bool, function: Callable[[], T], otherwise: T) -> T:
    return function() if wanted is True else lax.cond(wanted, function, lambda: otherwise)


def only_if(wanted: Array | bool, function: Callable[[], Any]) -> Any:
    """The function's result where it is wanted, and otherwise one that must not be read."""
    if wanted is True or is_uncompiled():
        return function() if wanted else None
    jitted = jax.jit(function)  # The function is traced once, for its shapes and its code.
    return lax.cond(any_in_batch(wanted), jitted, lambda: _zeros(jitted.eval_shape()))


def switch_optional(
    index: Array, branches: Sequence[Callable[[], tuple[Any, Any]]]
) -> tuple[list[Any], Any]:
    """A switch over branches that each return a pair.

    The first of a pair may have any structure. All come back in a list, in which only that of the
    branch taken may be read. The second is of one type, or None. In compiled code, zeros stand for
    None unless every branch gives None.
    """
    if len(branches) == 1 or is_uncompiled():
        own, shared = branches[0 if len(branches) == 1 else int(index)]()
        return [own] * len(branches), shared
    jitted = [*map(jax.jit, branches)]
    owns, shareds = zip(*(branch.eval_shape() for branch in jitted), strict=True)
    like = next((shared for shared in shareds if shared is not None), None)

    def padded(k: int) -> tuple[list[Any], Any]:
        own, shared = jitted[k]()
        every = [own if j == k else _zeros(other) for j, other in enumerate(owns)]
        return every, _zeros(like) if shared is None else shared

    return lax.switch(index, [lambda k=k: padded(k) for k in range(len(branches))])


def least_in_batch(value: Array) -> Array:
    """The value itself, or under `vmap` the least of all members', which is then not batched."""
    return value if is_uncompiled() else _least(value)


def any_in_batch(flag: Array | bool) -> Array:
    return ~least_in_batch(xp.logical_not(flag))


@custom_vmap
def _least(value: Array) -> Array:
    return value


@_least.def_vmap
def _(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return _least(values.min(0)), False


def _zeros(like: Any) -> Any:
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), like)

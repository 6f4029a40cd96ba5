"""Small array helpers."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from .backend import is_accelerated, is_uncompiled, lax, xp

T = TypeVar("T")
LoopBody = Callable[[Array, T], tuple[Array, T]]

FEW_ENTRIES = 1024  # On so few entries, a needless pass of a loop costs a GPU little.


def epsilon(array: Array) -> float:
    return float(xp.finfo(array.dtype).eps)


def inner(u: Array, v: Array) -> Array:
    """A dot product that XLA can fuse with its neighbours."""
    return (u * v).sum(-1)


def norm(v: Array) -> Array:
    return xp.sqrt(inner(v, v))


def largest(v: Array) -> Array:
    """The largest entry, and at least 0."""
    return v.max(initial=0.0)


def divide(top: Any, bottom: Array, otherwise: Any = 0.0) -> Array:
    """top / bottom, or `otherwise` where the divisor is zero."""
    # XLA flushes a subnormal number to zero on a CPU, but not on a GPU, and nor does NumPy.
    zero = xp.abs(bottom) < xp.finfo(bottom.dtype).tiny
    return lax.select(zero, xp.full_like(bottom, otherwise), top / (bottom + zero))


def choose(condition: Any, yes: T, no: T) -> T:
    """`yes` if the condition holds, and otherwise `no`, for two pytrees of one structure."""
    if is_uncompiled() and not xp.ndim(condition):
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), yes, no)


def repeat(body: LoopBody[T], start: T, limit: int, size: float = math.inf) -> T:
    """Apply `body(count, carry) -> (done, carry)` until it is done, and at most `limit` times.

    `size` is the number of entries that a body without a loop of its own works on.
    """
    return counted(body, start, limit, size)[1]


def counted(body: LoopBody[T], start: T, limit: int, size: float = math.inf) -> tuple[Array, T]:
    """Like `repeat`, but the result begins with the number of passes."""

    def advance(loop: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        count, _, carry = loop
        done, carry = body(count, carry)
        return count + 1, ~done & (count + 1 < limit), carry

    def advance_twice(loop: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        return lax.fori_loop(0, 2, lambda _, loop: choose(loop[1], advance(loop), loop), loop)

    # Each test of a loop makes a GPU wait for the host. A fixed number of passes needs no test.
    one_pass = advance_twice if size <= FEW_ENTRIES and is_accelerated() else advance
    first = xp.int32(0), xp.bool_(True), start
    count, _, carry = lax.while_loop(lambda loop: loop[1], one_pass, first)
    return count, carry

"""A convex kink as the least value of a smooth function, over factors that equalities tie to it.

Such a form adds saddles but no false minimum. Its Lagrangian is convex in the factors just when the
multipliers lie in the dual ball or cone, which is the condition for a minimum on the kink.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

FACTORS_PER_VARIABLE = 4  # This many factors for each of the user's variables are always allowed.


class Factored(NamedTuple):
    """The factored form of a kink that acts on the last `axes` axes of one operand."""

    axes: int
    best: Callable[[Array, Array], Any]  # operand, push -> the factors, if `push` is 0 the best
    form: Callable[[Array, Any], tuple[Array, Array]]  # operand, factors -> value, rows
    # So many of the first factors may be kept positive, which gives the cone's own barrier.
    positive: int = 0


def pushed(sizes: Array, push: Array) -> Array:
    """The sizes, raised to at least `push` times their mean, since a factor of zero is a saddle."""
    mean = jnp.abs(sizes).mean()
    return jnp.maximum(sizes, push * jnp.where(mean > 0, mean, 1))

"""Second derivatives as products with vectors, exact or by differences of gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._iteration.problem import Point, Sizes
from trasm_jax._kernels.arrays import divide, epsilon, largest
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Matrix
from trasm_jax._kernels.matrix_free import Products
from trasm_jax._kernels.wide import Wide

from .modes import Modes
from .storage import AT_ONCE, Bounds, FirstDerivatives, Function


class FewRows(NamedTuple):
    """The `FirstDerivatives` that take one reverse pass for each row."""

    def blank(self, sizes: Sizes, dtype: Any) -> Dense:
        return _stored(xp.zeros((sizes.n, sizes.m), dtype))

    def first_derivatives(self, values: Function, x: Array, bounded: bool) -> Point:
        f, gradient = jax.value_and_grad(lambda x: values(x)[0])(x)
        rows, pull = jax.vjp(lambda x: values(x)[1], x)
        m = len(rows)

        def row(k: Array) -> Array:
            return pull((jnp.arange(m) == k).astype(x.dtype))[0]

        # The batches are all of one size, so that the reverse pass is compiled once.
        batches = -(-m // AT_ONCE) or 1
        index = jnp.arange(batches * -(-m // batches)).reshape(batches, -1 if m else 0)
        jacobian = lax.map(jax.vmap(row), index).reshape(-1, len(x))[:m] if m else x[None][:0]
        return Point(x, f, rows, gradient, _stored(jacobian.T))


def _stored(transposed: Array) -> Dense:
    n, m = transposed.shape
    return Wide(transposed) if m < n else Dense(transposed)


class ProductStorage(NamedTuple):
    """The `Storage` whose Hessian is never formed. Without `modes` it takes differences."""

    first: FirstDerivatives
    modes: Modes | None

    def blank(self, sizes: Sizes, dtype: Any) -> Matrix:
        return self.first.blank(sizes, dtype)

    def first_derivatives(self, values: Function, x: Array, bounded: bool) -> Point:
        return self.first.first_derivatives(values, x, bounded)

    def hessian(self, gradient: Function, x: Array, bounds: Bounds) -> Products:
        """The Hessian's products.

        The model is linearised once, and each product repeats only the linear part.
        """
        product: Callable[[Array], Array]
        if self.modes is None:
            product = partial(_difference, gradient, x, bounds)
        elif self.modes.pushes_forward:
            product = jax.linearize(gradient, x)[1]
        else:
            pull = jax.vjp(gradient, x)[1]
            product = lambda v: pull(v)[0]  # noqa: E731
        return Products(jax.jit(product), len(x))


def _difference(gradient: Function, x: Array, bounds: Bounds, v: Array) -> Array:
    """The Hessian's product with v, by a central difference of gradients.

    The centre moves inward if a point would be outside the bounds.
    """
    lower, upper = (-jnp.inf, jnp.inf) if bounds is None else bounds
    relative, size = epsilon(x) ** (1 / 3), jnp.maximum(1, jnp.abs(x))
    # A function often varies on the scale of the distance to a bound, as a logarithm does.
    room = jnp.minimum(jnp.minimum(x - lower, upper - x), size)
    scale = jnp.maximum(jnp.maximum(room, room.mean()), relative * size)
    length = divide(relative, largest(divide(jnp.abs(v), jnp.minimum(scale, upper - lower))))
    step = length * v
    centre = jnp.clip(x, lower + jnp.abs(step), upper - jnp.abs(step))
    ahead, behind = lax.map(
        gradient, jnp.clip(jnp.stack([centre + step, centre - step]), lower, upper)
    )
    return (ahead - behind) * divide(0.5, length)

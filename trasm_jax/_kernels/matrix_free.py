"""A Hessian that is known only by its products with vectors. Nothing here has n×n entries.

Random products stand for what the entries would tell:

- The size of each row is the root mean square of a few products with random vectors, as in Bradley
  and Murray, "Matrix-free approximate equilibration". Their entries are at most 1, so no size
  exceeds the row's absolute sum, and the stopping test is never looser than with the entries.
- A matrix counts as definite if conjugate gradients from a random vector meet no negative
  curvature, as in Royer, O'Neill and Wright, "A Newton-CG algorithm with complexity guarantees for
  smooth unconstrained optimization". That is the Lanczos method, and it is only probably right.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from .arrays import divide, epsilon, inner, largest
from .backend import lax, xp
from .conjugate_gradients import NewtonSystem, Result, conjugate_gradients
from .dense import STIFFEST, pencil_in_basis
from .matrix import Factor, Matrix, NewtonSolver, Pencil, row_lengths
from .products import product
from .triangular import inverse_cholesky

RANDOM_PRODUCTS = 8  # So many products estimate the sizes of the rows.
FORCING = 0.01  # The relative residual of a Newton step.
MISS = 1e-3  # The chance that a random vector has too little of a direction to reveal it.
# The preconditioner's least pivot, over the typical curvature, as a power of eps.
LEAST_PIVOT = 0.4


class Products(NamedTuple):
    """The `Hessian` of a function v -> Hv."""

    times: Callable[[Array], Array]
    n: int
    row_sizes: Any = None  # Only `scaled` estimates them.
    missed: None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def dot(self, v: Array) -> Array:
        return self.times(v)

    def absolute_dot(self, v: Array) -> Array:
        """An estimate of |H|v, in which a diagonal of the rows' sizes stands for |H|."""
        return self.row_sizes * v

    def scaled(self, rows: Array, columns: Array) -> Self:
        def dot(v: Array) -> Array:
            return xp.where(rows == 0, 0, rows * self.dot(columns * v))

        def add(squares: Array, sample: Array) -> tuple[Array, None]:
            return xp.hypot(squares, dot(sample.astype(rows.dtype))), None

        total, _ = lax.scan(add, xp.zeros_like(rows), xp.asarray(_samples(self.n)))
        return self._replace(times=dot, row_sizes=total / RANDOM_PRODUCTS**0.5)

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to each product. It may change only entries that are not finite."""
        sizes = None if self.row_sizes is None else function(self.row_sizes)
        return self._replace(times=lambda v: function(self.dot(v)), row_sizes=sizes)

    def newton(self, rows: Matrix, diagonal: Array, weight: Array, scale: Array) -> NewtonSolver:
        system = self._system(rows, diagonal, weight, scale)

        def solve(gradient: Array, offset: Array) -> tuple[Array, Array, Array]:
            found = conjugate_gradients(system, gradient, offset, FORCING)
            step, y = (xp.where(found.definite, v, xp.nan) for v in found[:2])
            return step, y, found.products

        return solve

    def is_definite(self, rows: Matrix, diagonal: Array, weight: Array, scale: Array) -> Array:
        return _from_random_vector(self._system(rows, diagonal, weight, scale)).definite

    def pencil(
        self, factor: Factor, gradient: Array, diagonal: Array | None, curvature: Array
    ) -> Pencil:
        """The pencil in the span of the projected gradient, Newton's step and negative curvature.

        See Branch, Coleman and Li, "A subspace, interior, and conjugate gradient method for
        large-scale bound-constrained minimization problems".
        """
        eps, rows, zero = epsilon(gradient), factor.matrix, xp.zeros_like(curvature)
        scale = largest(xp.abs(gradient) + self.row_sizes)
        scale = xp.where(scale > 0, scale, 1)
        walls = xp.zeros_like(gradient) if diagonal is None else diagonal
        system = self._system(rows, walls + eps**0.75 * scale, factor.weight * curvature, scale)
        newton = conjugate_gradients(system, gradient, zero, FORCING)
        steepest, concave = factor.solve(gradient, zero)[0], _from_random_vector(system).direction
        vectors = xp.stack([newton.step, steepest, newton.direction, concave])
        vectors = xp.where(xp.isfinite(vectors).all(1)[:, None], vectors, 0)

        # A stiffer row would add only rounding error to the length of a step.
        weight = xp.minimum(factor.weight, eps**STIFFEST)
        in_rows = lax.map(rows.dot, vectors)
        images = xp.hstack(
            [vectors * xp.sqrt(factor.diagonal)[None], in_rows * xp.sqrt(weight)[None]]
        )
        unit = divide(xp.ones_like(images[:, 0]), xp.sqrt(inner(images, images)))
        overlap = product(images * unit[:, None], images.T * unit[None])
        # The ridge shortens a vector that depends on the others, in place of enlarging its noise.
        ridge = eps**0.5 * xp.eye(len(unit), dtype=unit.dtype)
        combination = inverse_cholesky(overlap + ridge) * unit[None]
        basis = product(combination, vectors)
        smooth = product(basis, lax.map(self.dot, basis).T)
        kinks = product(combination, in_rows) * xp.sqrt(weight * curvature)[None]
        return pencil_in_basis(basis, gradient, (smooth + smooth.T) / 2, kinks, diagonal)

    def _system(self, rows: Matrix, diagonal: Array, weight: Array, scale: Array) -> NewtonSystem:
        eps = epsilon(diagonal)
        stand_in = xp.maximum(self.row_sizes, eps**LEAST_PIVOT * scale - diagonal)
        pivots = diagonal + stand_in
        stiffest = divide(1 / eps, row_lengths(rows, lax.rsqrt(pivots)) ** 2, 1)
        factor = rows.factor(pivots, xp.minimum(weight, stiffest))
        return NewtonSystem(self.dot, diagonal, weight, stand_in, factor)


def _from_random_vector(system: NewtonSystem) -> Result:
    """Look for negative curvature, by conjugate gradients from a random vector.

    Until such a direction is met, the residual keeps its part along it.
    """
    pivots = system.diagonal + system.stand_in
    gradient = xp.sqrt(pivots) * _samples(len(pivots))[0].astype(pivots.dtype)
    accuracy = MISS / len(pivots) ** 0.5
    return conjugate_gradients(system, gradient, xp.zeros_like(system.weight), accuracy)


@functools.lru_cache(4)
def _samples(n: int) -> np.ndarray:
    """Random vectors.

    Their sizes vary, since signs alone could cancel in a row of equal entries.
    """
    rng = np.random.default_rng(0)
    return (
        rng.choice([-1, 1], (RANDOM_PRODUCTS, n)) * rng.uniform(0.5, 1, (RANDOM_PRODUCTS, n))
    ).astype("f4")

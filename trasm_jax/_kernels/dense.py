"""Dense matrices and the affine-scaled QR.

The paper factorises the (n+m)×m matrix [J; -M]. The thin QR [I; M⁻¹A] = [Z; W]R gives the same
null-space basis [Z; W] of (3.6) in O(mn²), with Z = R⁻¹. Then s = Zz, w = Wz and ‖[s; w]‖ = ‖z‖.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import epsilon, largest
from .matrix import Pencil, Solver
from .products import apply, apply_transposed, product
from .triangular import inverse_cholesky, inverse_qr


class Dense(NamedTuple):
    """An m×n matrix, stored as its transpose so that the long axis of a tall one is contiguous."""

    values: Array  # (n, m)
    missed: None = None

    def dot(self, v: Array) -> Array:
        return apply_transposed(self.values, v)

    def tdot(self, y: Array) -> Array:
        return apply(self.values, y)

    def scaled(self, rows: Array, columns: Array) -> "Dense":
        factors = columns[:, None] * rows[None]
        return Dense(jnp.where(factors == 0, 0, self.values * factors))

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        return Dense(function(self.values))

    def factor(self, diagonal: Array, weight: Array) -> "ScaledQR":
        shrink = lax.rsqrt(diagonal)
        if weight.size == 0:
            return ScaledQR(self, diagonal, weight, jnp.diag(shrink))
        inverse = inverse_qr(self.values * shrink[:, None] * jnp.sqrt(weight)[None])
        return ScaledQR(self, diagonal, weight, inverse * shrink[None])


class ScaledQR(NamedTuple):
    """The `Factor` of a dense matrix."""

    matrix: Dense
    diagonal: Array  # (n,)
    weight: Array  # (m,), M⁻²
    basis: Array  # (n, n), Zᵀ

    def solve(self, gradient: Array, offset: Array) -> tuple[Array, Array]:
        step, multipliers = self._refine(gradient, self.weight * offset)
        # A weight of 1/eps turns the rounding of the step into an error of its own size in the
        # multipliers. One refinement removes it, and the QR needs neither sorting nor pivoting.
        change, multipliers = self._refine(gradient + self.diagonal * step, multipliers)
        return step + change, multipliers

    def _refine(self, gradient: Array, multipliers: Array) -> tuple[Array, Array]:
        reduced = apply(self.basis, gradient + self.matrix.tdot(multipliers))
        step = -apply_transposed(self.basis, reduced)
        return step, multipliers + self.weight * self.matrix.dot(step)

    def pencil(
        self, gradient: Array, hessian: Dense, diagonal: Array | None, curvature: Array
    ) -> Pencil:
        basis = self.basis
        identity = jnp.eye(len(basis), dtype=basis.dtype)
        smooth = product(product(basis, hessian.values), basis.T)
        kinks = product(basis, self.matrix.values) * jnp.sqrt(self.weight * curvature)[None]
        walls = product(basis * diagonal[None], basis.T) if diagonal is not None else 0
        reduced = smooth + product(kinks, kinks.T) + walls
        # Rounding must not make a singular Hessian look indefinite.
        reduced = reduced * (1 + 16 * epsilon(basis) * identity)

        def shifted(shift: Array) -> Solver:
            inverse = inverse_cholesky(reduced + shift * identity)
            return lambda v: apply_transposed(inverse, apply(inverse, v))

        return Pencil(
            gradient=apply(basis, gradient),
            bound=largest(jnp.abs(smooth).sum(1)),
            shifted=shifted,
            metric=lambda z: z,
            expand=lambda z: apply_transposed(basis, z),
            reduce=lambda v: apply(basis, v),
        )

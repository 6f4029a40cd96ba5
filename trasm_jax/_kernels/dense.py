"""Dense matrices and the affine-scaled QR.

The paper factorises the (n+m)×m matrix [J; -M]. The thin QR [I; M⁻¹A] = [Z; W]R gives the same
null-space basis [Z; W] of (3.6) in O(mn²), with Z = R⁻¹. Then s = Zz, w = Wz and ‖[s; w]‖ = ‖z‖.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import epsilon, inner, largest
from .matrix import Pencil, Solver
from .triangular import inverse_cholesky, inverse_qr

FUSED_WORK = 4096  # Products with fewer multiplications fuse better than they call a library.


def _apply(matrix: Array, v: Array) -> Array:
    if matrix.size <= FUSED_WORK:
        return inner(matrix, v[None])
    return jnp.matmul(matrix, v, precision=lax.Precision.HIGHEST)


def _apply_transposed(matrix: Array, v: Array) -> Array:
    if matrix.size <= FUSED_WORK:
        return (matrix * v[:, None]).sum(0)
    return jnp.matmul(v, matrix, precision=lax.Precision.HIGHEST)


def _product(left: Array, right: Array) -> Array:
    if left.size * right.shape[1] <= FUSED_WORK:
        return (left[:, :, None] * right[None]).sum(1)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


class Dense(NamedTuple):
    """An m×n matrix, stored as its transpose so that the long axis of a tall one is contiguous."""

    values: Array  # (n, m)

    def dot(self, v: Array) -> Array:
        return _apply_transposed(self.values, v)

    def tdot(self, y: Array) -> Array:
        return _apply(self.values, y)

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
        reduced = _apply(self.basis, gradient + self.matrix.tdot(multipliers))
        step = -_apply_transposed(self.basis, reduced)
        return step, multipliers + self.weight * self.matrix.dot(step)

    def pencil(self, gradient: Array, hessian: Dense, diagonal: Array, curvature: Array) -> Pencil:
        basis = self.basis
        identity = jnp.eye(len(basis), dtype=basis.dtype)
        smooth = _product(_product(basis, hessian.values), basis.T)
        kinks = _product(basis, self.matrix.values) * jnp.sqrt(self.weight * curvature)[None]
        kinks = jnp.concatenate([kinks, basis * jnp.sqrt(diagonal)[None]], axis=1)
        reduced = smooth + _product(kinks, kinks.T)
        # Rounding must not make a singular Hessian look indefinite.
        reduced = reduced * (1 + 16 * epsilon(basis) * identity)

        def shifted(shift: Array) -> tuple[Array, Solver]:
            inverse = inverse_cholesky(reduced + shift * identity)
            return jnp.isfinite(inverse).all(), lambda v: _apply_transposed(
                inverse, _apply(inverse, v)
            )

        return Pencil(
            gradient=_apply(basis, gradient),
            bound=largest(jnp.abs(smooth).sum(1)),
            shifted=shifted,
            metric=lambda z: z,
            expand=lambda z: _apply_transposed(basis, z),
            reduce=lambda v: _apply(basis, v),
        )

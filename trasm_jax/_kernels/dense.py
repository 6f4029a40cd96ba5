"""Dense matrices and the affine-scaled QR.

The paper factorises the (n+m)×m matrix [J; -M]. The thin QR [I; M⁻¹A] = [Z; W]R gives the same
null-space basis [Z; W] of (3.6) in O(mn²), with Z = R⁻¹. Then s = Zz, w = Wz and ‖[s; w]‖ = ‖z‖.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from jax import Array

from .arrays import divide, epsilon, largest
from .backend import cholesky, cholesky_solve, lax, xp
from .matrix import NewtonSolver, Pencil, Solver
from .products import apply, apply_transposed, product
from .triangular import inverse_cholesky, inverse_qr

STIFFEST = -0.65  # The greatest weight in a Cholesky factorisation, as a power of eps.
# The diagonal rises by this many eps, so that rounding cannot make a singular Hessian look
# indefinite.
DIAGONAL_ROUNDING = 16.0
SOLVES = 2  # The solves with one factorisation: the first, and its iterative refinement.


class Dense(NamedTuple):
    """An m×n matrix, stored as its transpose so that the long axis of a tall one is contiguous."""

    values: Array  # (n, m)
    missed: None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[0]

    def dot(self, v: Array) -> Array:
        return apply_transposed(self.values, v)

    def tdot(self, y: Array) -> Array:
        return apply(self.values, y)

    def absolute_dot(self, v: Array) -> Array:
        return self.map(xp.abs).dot(v)

    def scaled(self, rows: Array, columns: Array) -> Self:
        factors = columns[:, None] * rows[None]
        return self._replace(values=xp.where(factors == 0, 0, self.values * factors))

    def map(self, function: Callable[[Array], Array]) -> Self:
        return self._replace(values=function(self.values))

    def factor(self, diagonal: Array, weight: Array) -> "ScaledQR":
        shrink = lax.rsqrt(diagonal)
        if weight.size == 0:
            return ScaledQR(self, diagonal, weight, xp.diag(shrink))
        inverse = inverse_qr(self.values * shrink[:, None] * xp.sqrt(weight)[None])
        return ScaledQR(self, diagonal, weight, inverse * shrink[None])

    def newton(self, rows: "Dense", diagonal: Array, weight: Array, scale: Array) -> NewtonSolver:
        """The solver of Newton's system, by a Cholesky factorisation of the condensed matrix.

        A stiff row would drown the rest, so weights are capped, and refinement undoes the cap.
        """
        squares = (rows.values**2).sum(0)
        capped = xp.minimum(weight, epsilon(diagonal) ** STIFFEST * scale * divide(1, squares, 1))
        kept = xp.where(weight > 0, capped / weight, 1)
        lower = self._cholesky(rows, diagonal, capped, scale)

        def solve(gradient: Array, offset: Array) -> tuple[Array, Array, int]:
            def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                step, multipliers = pair
                multipliers = multipliers + (
                    capped * (rows.dot(step) + offset) - kept * multipliers
                )
                force = gradient + self.dot(step) + diagonal * step + rows.tdot(multipliers)
                change = -cholesky_solve(lower, force)
                return step + change, multipliers + capped * rows.dot(change)

            step, multipliers = lax.fori_loop(0, SOLVES, refine, (0 * gradient, 0 * offset))
            return step, multipliers, 0

        return solve

    def is_definite(self, rows: "Dense", diagonal: Array, weight: Array, scale: Array) -> Array:
        capped = xp.minimum(weight, epsilon(diagonal) ** STIFFEST * scale)
        return xp.isfinite(self._cholesky(rows, diagonal, capped, scale)[-1, -1])

    def _cholesky(self, rows: "Dense", diagonal: Array, weight: Array, scale: Array) -> Array:
        weighted = rows.values * xp.sqrt(weight)[None]
        matrix = self.values + product(weighted, weighted.T)
        extra = diagonal + DIAGONAL_ROUNDING * epsilon(scale) * (
            scale + xp.abs(xp.diagonal(matrix))
        )
        return cholesky(matrix + xp.diag(extra))

    def pencil(
        self, factor: "ScaledQR", gradient: Array, diagonal: Array | None, curvature: Array
    ) -> Pencil:
        basis = factor.basis
        smooth = product(product(basis, self.values), basis.T)
        kinks = product(basis, factor.matrix.values) * xp.sqrt(factor.weight * curvature)[None]
        return pencil_in_basis(basis, gradient, smooth, kinks, diagonal)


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


def pencil_in_basis(
    basis: Array, gradient: Array, smooth: Array, kinks: Array, diagonal: Array | None
) -> Pencil:
    """The pencil in a basis that is orthonormal in the metric.

    In that basis, H is `smooth` + `kinks`·`kinks`ᵀ.
    """
    identity = xp.eye(len(basis), dtype=basis.dtype)
    walls = product(basis * diagonal[None], basis.T) if diagonal is not None else 0
    reduced = smooth + product(kinks, kinks.T) + walls
    reduced = reduced * (1 + DIAGONAL_ROUNDING * epsilon(basis) * identity)

    def shifted(shift: Array) -> Solver:
        inverse = inverse_cholesky(reduced + shift * identity)
        return lambda v: apply_transposed(inverse, apply(inverse, v))

    return Pencil(
        gradient=apply(basis, gradient),
        bound=largest(xp.abs(smooth).sum(1)),
        shifted=shifted,
        metric=lambda z: z,
        expand=lambda z: apply_transposed(basis, z),
        reduce=lambda v: apply(basis, v),
    )

"""The rows [A; -I; I] of a problem with bounds, and their affine scaling.

The 2n rows of the bounds are never stored. Their weights fold into the factorisation's diagonal.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array

from .backend import xp
from .matrix import Factor, Hessian, Matrix, NewtonSolver, Pencil


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rows:
    """A matrix A, followed by the rows -I and I if `bounded`."""

    matrix: Matrix
    bounded: bool = field(metadata={"static": True})

    def split(self, rows: Array, n: int) -> tuple[Array, Array, Array]:
        """A vector's parts for A, the lower bounds and the upper bounds."""
        if self.bounded:
            return rows[: -2 * n], rows[-2 * n : -n], rows[-n:]
        return rows, xp.zeros(n, rows.dtype), xp.zeros(n, rows.dtype)

    def dot(self, step: Array) -> Array:
        change = self.matrix.dot(step)
        return xp.concatenate([change, -step, step]) if self.bounded else change

    def combine(self, gradient: Array, multipliers: Array) -> Array:
        """gradient + Aᵀy."""
        if not self.bounded:
            return gradient + self.matrix.tdot(multipliers)
        general, lower, upper = self.split(multipliers, len(gradient))
        return gradient + self.matrix.tdot(general) - lower + upper

    def scale(self, weight: Array, n: int) -> "Scaling":
        """Factorise for the row weights M⁻². A released row has weight 0."""
        general, lower, upper = self.split(weight, n)
        return Scaling(self, weight, self.matrix.factor(1 + lower + upper, general))

    def newton(self, hessian: Hessian, shift: Array, weight: Array, scale: Array) -> NewtonSolver:
        """(g, offset) -> s and λ, with (B + shift·I)s + Aᵀλ = -g and λ = weight·(As + offset)."""
        n = hessian.shape[0]
        general, lower, upper = self.split(weight, n)
        solve = hessian.newton(self.matrix, shift + lower + upper, general, scale)

        def with_bounds(gradient: Array, offset: Array) -> tuple[Array, Array, Array | int]:
            offset, below, above = self.split(offset, n)
            step, multipliers, products = solve(gradient - lower * below + upper * above, offset)
            on_bounds = lower * (below - step), upper * (above + step)
            return step, xp.concatenate([multipliers, *on_bounds]), products

        return with_bounds if self.bounded else solve

    def is_definite(self, hessian: Hessian, shift: Array, weight: Array, scale: Array) -> Array:
        """Whether B + shift·I + Aᵀdiag(weight)A is positive definite."""
        general, lower, upper = self.split(weight, hessian.shape[0])
        return hessian.is_definite(self.matrix, shift + lower + upper, general, scale)


class Scaling(NamedTuple):
    """Rows with their weights M⁻², factorised."""

    rows: Rows
    weight: Array
    factor: Factor

    def project(self, gradient: Array, offset: Array) -> tuple[Array, Array]:
        """Minimise ½‖s‖² + gᵀs + ½‖M⁻¹(As + offset)‖². Returns s and λ = M⁻²(As + offset).

        With no offset these are the projected gradient (3.20) and the multipliers (3.19).
        With no gradient and the offset -ϑ, s is the correction of (3.8).
        """
        if not self.rows.bounded:
            return self.factor.solve(gradient, offset)
        n = len(gradient)
        general, below, above = self.rows.split(offset, n)
        _, lower, upper = self.rows.split(self.weight, n)
        # Start from the step that the bounds alone would take, so that their stiff terms cancel
        # here, exactly, and not inside the factorisation.
        pull = (lower * below - upper * above) / (1 + lower + upper)
        rest, multipliers = self.factor.solve(gradient, general + self.rows.matrix.dot(pull))
        crossing = lower * upper * (below + above)
        on_lower = (lower * below + crossing) / (1 + lower + upper) - lower * rest
        on_upper = (upper * above + crossing) / (1 + lower + upper) + upper * rest
        return pull + rest, xp.concatenate([multipliers, on_lower, on_upper])

    def pencil(self, gradient: Array, hessian: Hessian, curvature: Array) -> Pencil:
        """The subproblem (3.25) with B = `hessian` and C = diag(`curvature`)."""
        n = len(gradient)
        _, lower, upper = self.rows.split(self.weight * curvature, n)
        general, _, _ = self.rows.split(curvature, n)
        return hessian.pencil(
            self.factor, gradient, lower + upper if self.rows.bounded else None, general
        )

"""A dense matrix with fewer rows than columns, which is factorised in O(m²n).

This is the paper's own QR of the (n+m)×m matrix [J; -M], and its semi-normal equations.
"""

from typing import NamedTuple

from jax import Array

from .arrays import divide, epsilon
from .backend import xp
from .dense import SOLVES, STIFFEST, Dense
from .products import apply, apply_transposed
from .triangular import inverse_qr


class Wide(Dense):
    """A `Dense` matrix whose `Factor` works in the space of its rows."""

    def factor(self, diagonal: Array, weight: Array) -> "RowQR":  # pyright: ignore
        """Factorise with capped weights, because dependent rows leave a pivot of 1/weight."""
        columns = self.values / xp.sqrt(diagonal)[:, None]
        stiffest = epsilon(diagonal) ** STIFFEST * divide(1, (columns**2).sum(0), 1)
        root = xp.sqrt(xp.minimum(weight, stiffest))
        inverse = inverse_qr((columns * root[None]).T) if len(root) else xp.diag(root)
        return RowQR(self, diagonal, weight, inverse * root[None])


class RowQR(NamedTuple):
    """The `Factor` of a wide matrix."""

    matrix: Wide
    diagonal: Array  # (n,)
    weight: Array  # (m,), M⁻²
    inverse: Array  # (m, m), R⁻ᵀ

    def solve(self, gradient: Array, offset: Array) -> tuple[Array, Array]:
        """Solve with refinement, which undoes the cap on the weights and the rounding of RᵀR."""
        step, multipliers = -gradient / self.diagonal, xp.zeros_like(offset)
        for _ in range(SOLVES if len(offset) else 0):
            unmet = self.matrix.dot(step) + offset - divide(multipliers, self.weight)
            change = apply_transposed(self.inverse, apply(self.inverse, unmet))
            step = step - self.matrix.tdot(change) / self.diagonal
            multipliers = multipliers + change
        return step, multipliers

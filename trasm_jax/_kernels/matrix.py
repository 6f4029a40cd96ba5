"""What the iteration needs of a matrix. `dense.py` and `sparse.py` provide it.

With row weights M⁻², the step is measured by the metric N = I + AᵀM⁻²A, the paper's ‖[s; w]‖².
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from .backend import xp

Solver = Callable[[Array], Array]
PairSolver = Callable[[Array, Array], tuple[Array, Array]]


class Pencil(NamedTuple):
    """The Hessian H of (3.25) and the metric N, in coordinates z that the factorisation chose."""

    gradient: Array
    bound: Array  # H + bound N is positive semidefinite
    shifted: Callable[[Array], Solver]  # γ -> (H + γN)⁻¹, which gives NaN unless it is definite
    metric: Callable[[Array], Array]  # z -> Nz
    expand: Callable[[Array], Array]  # z -> s
    reduce: Callable[[Array], Array]  # its transpose


class Factor(Protocol):
    """A factorisation of diag(diagonal) + Aᵀdiag(weight)A."""

    def solve(self, gradient: Array, offset: Array) -> tuple[Array, Array]:
        """The s and λ with diagonal·s + Aᵀλ = -gradient and λ = weight·(As + offset)."""
        ...

    def pencil(
        self, gradient: Array, hessian: Any, diagonal: Array | None, curvature: Array
    ) -> Pencil:
        """The pencil with H = hessian + diag(diagonal) + Aᵀdiag(weight·curvature)A."""
        ...


class Matrix(Protocol):
    """An m×n matrix that is a pytree."""

    @property
    def values(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def missed(self) -> Array | None:
        """For a Hessian with a pattern, the size in each row of any entries outside it."""
        ...

    def dot(self, v: Array) -> Array: ...

    def tdot(self, y: Array) -> Array:
        """The product with the transpose."""
        ...

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) A diag(columns). A zero factor clears its entries, finite or not."""
        ...

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function that keeps zeros to every entry."""
        ...

    def factor(self, diagonal: Array, weight: Array) -> Factor: ...

    def newton(self, hessian: Any, diagonal: Array, weight: Array, scale: Array) -> PairSolver:
        """Like `Factor.solve`, with `hessian` added to the diagonal and weights up to infinity.

        It gives NaN unless the sum is positive definite. `scale` is a typical curvature.
        """
        ...

    def is_definite(self, hessian: Any, diagonal: Array, weight: Array, scale: Array) -> Array:
        """Whether the matrix of `newton` is, as far as rounding lets that be seen."""
        ...


def row_lengths(matrix: Matrix, unit: Array) -> Array:
    """The norm of each row of A·diag(unit)."""
    return xp.sqrt(matrix.map(xp.square).dot(unit**2))


def row_sums(matrix: Matrix, n: int) -> Array:
    """The sum of the absolute values in each row of n entries."""
    return matrix.map(xp.abs).dot(xp.ones(n, matrix.values.dtype))

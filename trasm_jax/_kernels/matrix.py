"""What the iteration needs of a Jacobian and of a Hessian.

`dense.py` and `sparse.py` provide both, `wide.py` a Jacobian and `matrix_free.py` a Hessian.

With row weights M⁻², the step is measured by the metric N = I + AᵀM⁻²A, the paper's ‖[s; w]‖².
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from .backend import xp

Solver = Callable[[Array], Array]
NewtonSolver = Callable[[Array, Array], tuple[Array, Array, Array | int]]


class Pencil(NamedTuple):
    """The Hessian H of (3.25) and the metric N, in coordinates z that the factorisation chose."""

    gradient: Array
    bound: Array  # H + bound N is positive semidefinite
    shifted: Callable[[Array], Solver]  # γ -> (H + γN)⁻¹, which gives NaN unless it is definite
    metric: Callable[[Array], Array]  # z -> Nz
    expand: Callable[[Array], Array]  # z -> s
    reduce: Callable[[Array], Array]  # the transpose of `expand`


class Factor(Protocol):
    """A factorisation of diag(diagonal) + Aᵀdiag(weight)A."""

    @property
    def matrix(self) -> "Matrix": ...

    @property
    def diagonal(self) -> Array: ...

    @property
    def weight(self) -> Array: ...

    def solve(self, gradient: Array, offset: Array) -> tuple[Array, Array]:
        """The s and λ with diagonal·s + Aᵀλ = -gradient and λ = weight·(As + offset)."""
        ...


class Matrix(Protocol):
    """An m×n matrix that is a pytree."""

    @property
    def values(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, int]: ...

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


class Hessian(Protocol):
    """A symmetric n×n matrix H."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def missed(self) -> Array | None:
        """For a Hessian with a pattern, the size in each row of any entries outside it."""
        ...

    def dot(self, v: Array) -> Array: ...

    def absolute_dot(self, v: Array) -> Array:
        """The product with the absolute values of the entries."""
        ...

    def scaled(self, rows: Array, columns: Array) -> Self: ...

    def map(self, function: Callable[[Array], Array]) -> Self: ...

    def newton(self, rows: Any, diagonal: Array, weight: Array, scale: Array) -> NewtonSolver:
        """Like `Factor.solve`, with H added to the diagonal and weights up to infinity.

        The solver gives NaN unless the sum is positive definite. `scale` is a typical curvature.
        The solver's third result counts the products of an iterative solve.
        """
        ...

    def is_definite(self, rows: Any, diagonal: Array, weight: Array, scale: Array) -> Array:
        """Whether the matrix of `newton` is positive definite, as far as rounding shows."""
        ...

    def pencil(
        self, factor: Any, gradient: Array, diagonal: Array | None, curvature: Array
    ) -> Pencil:
        """The pencil of H + diag(diagonal) + Aᵀdiag(weight·curvature)A, in the factor's metric."""
        ...


def row_lengths(matrix: Matrix, unit: Array) -> Array:
    """The norm of each row of A·diag(unit)."""
    return xp.sqrt(matrix.map(xp.square).dot(unit**2))


def row_sums(hessian: Hessian, like: Array) -> Array:
    """The sum of the absolute values in each row, as a vector like the one given."""
    return hessian.absolute_dot(xp.ones_like(like))

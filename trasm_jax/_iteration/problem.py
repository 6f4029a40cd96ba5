"""The problem as the iteration is given it: flat functions, and the kinds of their rows."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from trasm_jax._kernels.matrix import Hessian, Matrix


class Point(NamedTuple):
    """The functions and their first derivatives at x. The rows are c, eq and ineq, in order."""

    x: Array  # (n,)
    f: Array
    rows: Array  # (m,)
    gradient: Array  # (n,)
    jacobian: Matrix  # m×n


class Kinds(NamedTuple):
    """Masks over the rows. An equality is also a constraint, and a bound is none of these."""

    term: np.ndarray
    equality: np.ndarray
    constraint: np.ndarray


class Sizes(NamedTuple):
    """The numbers of variables and of rows of each kind."""

    n: int
    terms: int
    equalities: int
    inequalities: int
    epigraph: int = 0  # The last inequalities tie added variables to their kinks, and always hold.
    hinges: int = 0  # The last terms add max(c, 0) in place of |c|.
    factored: int = 0  # The first equalities tie added factors to their norms and eigenvalues.
    factors: range = range(0)  # The indices of those factors among the variables.
    positive: int = 0  # The last epigraph rows keep factors positive.
    added: int = 0  # The last variables stand for kinks.

    @property
    def constraints(self) -> int:
        return self.equalities + self.inequalities

    @property
    def m(self) -> int:
        return self.terms + self.constraints

    def lower_slopes(self, dtype: Any) -> np.ndarray:
        """The slope of each l1 term below its kink. The slopes above are all 1."""
        return np.where(np.arange(self.terms) < self.terms - self.hinges, -1, 0).astype(dtype)

    def own_variables(self) -> slice:
        return slice(self.n - self.added)

    def own_constraints(self) -> np.ndarray:
        """A mask of the constraints that the user wrote, among all constraints."""
        index = np.arange(self.constraints)
        return (index >= self.factored) & (index < self.constraints - self.epigraph)

    def own_inequalities(self) -> np.ndarray:
        """A mask of the rows of the user's `ineq`."""
        index = np.arange(self.m)
        return (index >= self.m - self.inequalities) & (index < self.m - self.epigraph)

    def positive_factors(self, rows: int) -> np.ndarray:
        """A mask of the rows that keep factors positive. Those past the m-th are bounds."""
        index = np.arange(rows)
        return (index >= self.m - self.positive) & (index < self.m)

    def kinds(self, rows: int | None = None) -> Kinds:
        """Masks over the m rows, or over a longer vector whose further entries are bounds."""
        index = np.arange(self.m if rows is None else rows)
        constraint = (index >= self.terms) & (index < self.m)
        equality = constraint & (index < self.terms + self.equalities)
        return Kinds(index < self.terms, equality, constraint)


class Problem(Protocol):
    """Flat functions of a flat x."""

    @property
    def sizes(self) -> Sizes: ...

    @property
    def bounds(self) -> tuple[Array, Array] | None: ...

    @property
    def has_remaining_kinks(self) -> bool:
        """Whether the functions may have kinks of their own."""
        ...

    @property
    def saturates(self) -> bool:
        """Whether the functions hold an `exp` or its like."""
        ...

    def unsaturated_gradient(self, x: Array, multipliers: Array) -> Array:
        """∇f + Aᵀy, with a slope of about 1 for each `exp` or its like that has saturated."""
        ...

    @property
    def by_products(self) -> bool:
        """Whether the Hessian is known only by its products."""
        ...

    def factorised(self, x: Array, push: Array) -> Array:
        """x with new factors, which are the best for the user's variables if `push` is 0."""
        ...

    def blank(self, x: Array) -> Point:
        """A point of the right shapes, without an evaluation."""
        ...

    def evaluate(self, x: Array, tight: Array | bool) -> Point:
        """The point at x. If `tight`, the epigraph variables first move to their best values."""
        ...

    def tight_values(self, x: Array) -> tuple[Array, Array, Array]:
        """x with all added variables at their best values, and f and the rows there."""
        ...

    def hessian(self, x: Array, multipliers: Array, factor: Array) -> Hessian:
        """B = factor·∇²f + Σ y ∇²c."""
        ...

    def curvature(self, x: Array, step: Array) -> tuple[Array, Array]:
        """sᵀ∇²f s, and sᵀ∇²c s for every row: -2ϑ of (3.7)."""
        ...

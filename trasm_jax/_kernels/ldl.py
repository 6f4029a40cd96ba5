"""Sparse LDLᵀ on the host, for the systems

    [ H   Aᵀ ] [s]   [top   ]
    [ A  -E  ] [λ] = [bottom],    E = 1/weight.

qdldl does not pivot, so the factorisation is of a slightly regularised matrix, and iterative
refinement recovers the true system. A long chain of rows has a few modes that the regularisation
swamps, and GMRES finds those. The ordering and the symbolic analysis are done once.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

KRYLOV_STEPS = 20
KRYLOV_ACCURACY = 1e-8  # Relative to the change that refinement left undone.
ROUNDING = 1e-15


class Effort(NamedTuple):
    """How closely a system is solved."""

    least_pivot: float  # for H, relative to its scale
    least_slack: float  # for E, relative to the inverse of that scale
    refinements: int
    accuracy: float  # Refinement stops at a relative change below this, or one that fails to halve.
    krylov: bool


EXACT = Effort(1e-9, 1e-12, 6, 1e-11, True)
ROUGH = Effort(1e-10, 1e-14, 3, 1e-6, False)  # for Newton steps, where the next mends any error
# A pivot under eps times the weights cancels to noise, and gives a wrong count of the signs.
INERTIA = Effort(1e-7, 1e-14, 0, 1.0, False)

Index = tuple[np.ndarray, np.ndarray]


class SaddleSystem:
    """The systems of one pattern. The last factorisation is kept, and found again by its values."""

    def __init__(self, shape: tuple[int, int], jacobian: Index, hessian: Index) -> None:
        m, n = shape
        self._n, self._jacobian = n, jacobian
        self._upper = np.flatnonzero(hessian[0] < hessian[1])
        self._on_diagonal = np.flatnonzero(hessian[0] == hessian[1])
        self._diagonal_at = hessian[0][self._on_diagonal]
        whole = np.arange(n + m)
        rows = np.concatenate([whole, hessian[0][self._upper], jacobian[1]])
        columns = np.concatenate([whole, hessian[1][self._upper], n + jacobian[0]])
        places = sparse.csc_matrix((np.arange(len(rows)) + 1, (rows, columns)), (n + m, n + m))
        self._order = places.data.astype(int) - 1
        self._diagonal_places = places.indptr[1:] - 1
        self._matrix: Any = places.astype(float)
        self._matrix.data[:] = self._order < n + m
        self._transpose = self._matrix.T
        self._solver = qdldl.Solver(self._matrix, upper=True)
        self._values: list[np.ndarray] = []
        self._diagonal, self._kept = np.zeros(n + m), np.zeros(m, bool)
        self._definite = False
        self._effort: Any = None
        self._lock = threading.Lock()

    def solve(self, effort: Effort, right: Any, scale: Any, *values: Any) -> np.ndarray:
        """The solution, or NaN unless H + AᵀE⁻¹A is positive definite.

        `values` are A's entries, the weights, a diagonal for H, and H's other entries.
        """
        right, arrays = np.asarray(right), [np.asarray(value) for value in (scale, *values)]
        with self._lock, np.errstate(all="ignore"):
            if not (effort is self._effort and all(map(np.array_equal, arrays, self._values))):
                known = self._definite and effort is self._effort and self._is_stiffer(arrays)
                self._effort = effort
                self._values = [array.copy() for array in arrays]
                wide = (array.astype(float, copy=False) for array in arrays)
                self._definite = self._factorise(*wide) and (known or self._has_right_inertia())
            if not self._definite:
                return np.full_like(right, np.nan)
            return self._refine(right.astype(float)).astype(right.dtype, copy=False)

    def _is_stiffer(self, arrays: list[np.ndarray]) -> bool:
        """Whether only the weights and the diagonal have changed, and none has fallen."""
        tests = (np.array_equal, np.greater_equal, np.greater_equal, np.array_equal)
        pairs = zip(tests, arrays[1:], self._values[1:], strict=True)
        return all(np.all(test(new, old)) for test, new, old in pairs)

    def _has_right_inertia(self) -> bool:
        """qdldl copies L to show its pivots, which is as slow as the factorisation."""
        if not len(self._on_diagonal):
            return True
        pivots = self._solver.factors()[1]
        return np.count_nonzero(pivots > 0) == self._n and bool(pivots.all())

    def _factorise(
        self,
        scale: np.ndarray,
        entries: np.ndarray,
        weight: np.ndarray,
        diagonal: np.ndarray,
        hessian: np.ndarray,
    ) -> bool:
        self._kept = weight > 0
        entries = entries * self._kept[self._jacobian[0]]
        diagonal = diagonal.copy()
        diagonal[self._diagonal_at] += hessian[self._on_diagonal]
        slack = 1 / np.where(self._kept, weight, 1)
        self._diagonal = np.concatenate([diagonal, -slack])
        data = np.concatenate([self._diagonal, hessian[self._upper], entries])
        if not np.isfinite(data).all():
            return False
        least = self._effort.least_pivot * scale
        data[: self._n] = np.where(diagonal >= 0, np.maximum(diagonal, least), diagonal)
        data[self._n : len(self._diagonal)] = -np.maximum(slack, self._effort.least_slack / scale)
        self._matrix.data[:] = data[self._order]
        self._solver.update(self._matrix, upper=True)
        self._matrix.data[self._diagonal_places] = 0
        return True

    def _refine(self, right: np.ndarray) -> np.ndarray:
        n = self._n
        right[n:] *= self._kept
        if not right.any():
            return right
        solution = self._solver.solve(right)
        last, change = self._sizes(solution), self._change(right, solution)
        for count in range(self._effort.refinements):
            sizes = self._sizes(change)
            if count and not sizes[0] < 0.5 * last[0]:
                break
            solution += change
            # The next change would be smaller by the same factor. A slow mode shows first in λ.
            following = sizes[0] * np.fmin(1, np.fmax(*(sizes / last)))
            if following <= self._effort.accuracy * self._sizes(solution)[0]:
                return solution
            last, change = sizes, self._change(right, solution)
        if self._effort.krylov and self._sizes(change)[0] > ROUNDING * np.abs(solution).max():
            solution += self._krylov(change, ROUNDING * np.linalg.norm(solution))
        return solution

    def _sizes(self, v: np.ndarray) -> np.ndarray:
        """Of s and of λ."""
        return np.array([np.abs(part).max(initial=0) for part in (v[: self._n], v[self._n :])])

    def _change(self, right: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The residual of the true system, through the factorisation."""
        product = self._matrix @ v + self._transpose @ v + self._diagonal * v
        return self._solver.solve(right - product)

    def _krylov(self, change: np.ndarray, negligible: Any) -> np.ndarray:
        """The sum of all the changes that refinement would make."""
        zero = np.zeros_like(change)
        operator: Any = LinearOperator
        system = operator(self._matrix.shape, lambda v: -self._change(zero, v), dtype=float)
        limits = {"restart": KRYLOV_STEPS, "maxiter": 1}
        return gmres(system, change, rtol=KRYLOV_ACCURACY, atol=negligible, **limits)[0]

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
NEGLIGIBLE_CHANGE = 1e-15


class Effort(NamedTuple):
    """How closely a system is solved."""

    # The least pivot for H, over its scale, and the least E, over a row's square by that scale.
    # A further pair is tried if the one before gives a poor solution.
    regularisations: tuple[tuple[float, float], ...]
    refinements: int
    accuracy: float  # Refinement stops at a relative change below this, or one that fails to halve.
    krylov: bool


EXACT = Effort(((1e-9, 1e-12),), 6, 1e-11, True)
# ROUGH is for Newton steps, where the next step mends any error. A long chain of rows needs a weak
# regularisation. But a pivot under eps times the weights cancels to noise, and can give a wrong
# inertia.
ROUGH = Effort(((1e-8, 1e-8), (1e-10, 1e-14), (1e-8, 1e-11)), 6, 1e-6, False)
INERTIA = Effort(((1e-7, 1e-14),), 0, 1.0, False)
# With this many equalities, the strong regularisation can misread the inertia too.
LONG_CHAIN = 50_000
# Above this relative error, the system is factorised again with the next regularisation.
POOR_SOLUTION = 1e-3

Index = tuple[np.ndarray, np.ndarray]


class SaddleSystem:
    """The systems of one pattern. The last factorisation is kept, and found again by its values."""

    def __init__(self, shape: tuple[int, int], jacobian: Index, hessian: Index) -> None:
        m, n = shape
        self._n, self._jacobian = n, jacobian
        self._upper = np.flatnonzero(hessian[0] < hessian[1])
        self._upper_at = np.concatenate([index[self._upper] for index in hessian])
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
        self._pair = (0.0, 0.0)
        self._lock = threading.Lock()

    def solve(self, effort: Effort, right: Any, scale: Any, *values: Any) -> np.ndarray:
        """The solution, or NaN unless H + AᵀE⁻¹A is positive definite.

        `values` are A's entries, the weights, a diagonal for H, and H's other entries.
        """
        right, arrays = np.asarray(right), [np.asarray(value) for value in (scale, *values)]
        with self._lock, np.errstate(all="ignore"):
            if effort is self._effort and all(map(np.array_equal, arrays, self._values)):
                solution = self._refine(right.astype(float))[0] if self._definite else None
            else:
                known = self._definite and effort is self._effort and self._is_stiffer(arrays)
                self._effort, self._values = effort, [array.copy() for array in arrays]
                solution = self._first_solve(right, known)
        return np.full_like(right, np.nan) if solution is None else solution.astype(right.dtype)

    def _first_solve(self, right: np.ndarray, known: bool) -> np.ndarray | None:
        """Solve with each regularisation in turn, and keep the factorisation that did best."""
        values = [array.astype(float, copy=False) for array in self._values]
        pairs, known = self._effort.regularisations, known or self._is_dominant(*values[3:])
        if known and not right.any() and np.isfinite(values[1]).all():
            self._effort = None  # Nothing is factorised, so nothing may be found again.
            return right
        # Only an equality leaves a pivot with no size of its own.
        if not 0 < np.isinf(values[2]).sum() < LONG_CHAIN:
            pairs = pairs[1:2] or pairs
        self._definite = self._factorise(pairs[0], *values) and (known or self._has_right_inertia())
        if not self._definite:
            return None
        best, (solution, error) = pairs[0], self._refine(right.astype(float))
        for pair in pairs[1:]:
            if error <= POOR_SOLUTION:
                break
            self._factorise(pair, *values)
            other, its_error = self._refine(right.astype(float))
            if its_error < error or np.isnan(error):
                best, solution, error = pair, other, its_error
        if best != self._pair:
            self._factorise(best, *values)
        return solution

    def _is_stiffer(self, arrays: list[np.ndarray]) -> bool:
        """Whether only the weights and the diagonal have changed, and none has fallen."""
        tests = (np.array_equal, np.greater_equal, np.greater_equal, np.array_equal)
        pairs = zip(tests, arrays[1:], self._values[1:], strict=True)
        return all(np.all(test(new, old)) for test, new, old in pairs)

    def _is_dominant(self, diagonal: np.ndarray, hessian: np.ndarray) -> bool:
        """Whether H is semidefinite by Gershgorin's theorem, so that no pivots need be read."""
        margin = diagonal + np.bincount(self._diagonal_at, hessian[self._on_diagonal], self._n)
        others = np.bincount(self._upper_at, np.tile(np.abs(hessian[self._upper]), 2), self._n)
        return bool(np.all(margin >= others))

    def _has_right_inertia(self) -> bool:
        """Whether n pivots are positive and none is zero. qdldl copies L to show them."""
        pivots = self._solver.factors()[1]
        return np.count_nonzero(pivots > 0) == self._n and bool(pivots.all())

    def _factorise(
        self,
        pair: tuple[float, float],
        scale: np.ndarray,
        entries: np.ndarray,
        weight: np.ndarray,
        diagonal: np.ndarray,
        hessian: np.ndarray,
    ) -> bool:
        self._pair = pair
        self._kept = weight > 0
        entries = entries * self._kept[self._jacobian[0]]
        diagonal = diagonal.copy()
        diagonal[self._diagonal_at] += hessian[self._on_diagonal]
        slack = 1 / np.where(self._kept, weight, 1)
        self._diagonal = np.concatenate([diagonal, -slack])
        data = np.concatenate([self._diagonal, hessian[self._upper], entries])
        if not np.isfinite(data).all():
            return False
        least = pair[0] * scale
        squares = np.bincount(self._jacobian[0], entries**2, len(weight))
        least_slack = pair[1] / scale * np.where(squares > 0, squares, 1)
        data[: self._n] = np.where(diagonal >= 0, np.maximum(diagonal, least), diagonal)
        data[self._n : len(self._diagonal)] = -np.maximum(slack, least_slack)
        self._matrix.data[:] = data[self._order]
        self._solver.update(self._matrix, upper=True)
        self._matrix.data[self._diagonal_places] = 0
        return True

    def _refine(self, right: np.ndarray) -> tuple[np.ndarray, float]:
        """The solution, and its relative error: in s, or in the rows that s should meet."""
        n = self._n
        right[n:] *= self._kept
        if not right.any():
            return right, 0.0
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
                return solution, 0.0
            last, change = sizes, self._change(right, solution)
        if (
            self._effort.krylov
            and self._sizes(change)[0] > NEGLIGIBLE_CHANGE * np.abs(solution).max()
        ):
            solution += self._krylov(change, NEGLIGIBLE_CHANGE * np.linalg.norm(solution))
        unmet = np.abs(self._residual(right, solution)[n:]).sum()
        asked = np.abs(right[n:][self._diagonal[n:] == 0]).sum() + 1e-7 * np.abs(solution[:n]).sum()
        return solution, np.fmax(self._sizes(change)[0] / self._sizes(solution)[0], unmet / asked)

    def _sizes(self, v: np.ndarray) -> np.ndarray:
        """The largest entries of s and of λ."""
        return np.array([np.abs(part).max(initial=0) for part in (v[: self._n], v[self._n :])])

    def _residual(self, right: np.ndarray, v: np.ndarray) -> np.ndarray:
        return right - (self._matrix @ v + self._transpose @ v + self._diagonal * v)

    def _change(self, right: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The residual of the true system, through the factorisation."""
        return self._solver.solve(self._residual(right, v))

    def _krylov(self, change: np.ndarray, negligible: Any) -> np.ndarray:
        """The sum of all the changes that refinement would make."""
        zero = np.zeros_like(change)
        operator: Any = LinearOperator
        system = operator(self._matrix.shape, lambda v: -self._change(zero, v), dtype=float)
        limits = {"restart": KRYLOV_STEPS, "maxiter": 1}
        return gmres(system, change, rtol=KRYLOV_ACCURACY, atol=negligible, **limits)[0]

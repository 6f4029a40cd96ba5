"""Sparse matrices. They are factorised on the host, which compiled code reaches by a callback."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .arrays import largest
from .backend import add_up, call_numpy, take, xp
from .ldl import EXACT, INERTIA, ROUGH, Effort, SaddleSystem
from .matrix import NewtonSolver, Pencil, Solver, row_sums

METRIC_WEIGHT = 1e10  # A stiffer row would add only rounding error to the length of a step.


class Pattern:
    """Where the entries of an m×n matrix are, ordered by row."""

    def __init__(self, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> None:
        self.shape = shape
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        self._systems: dict[Pattern | None, SaddleSystem] = {}

    def system(self, hessian: "Pattern | None") -> SaddleSystem:
        """The systems with this pattern as A. Without a Hessian, H is diagonal."""
        if hessian not in self._systems:
            none = (self.rows[:0], self.rows[:0])
            index = none if hessian is None else (hessian.rows, hessian.columns)
            self._systems[hessian] = SaddleSystem(self.shape, (self.rows, self.columns), index)
        return self._systems[hessian]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse:
    """The `Matrix` or `Hessian` of a fixed pattern."""

    values: Array
    pattern: Pattern = field(metadata={"static": True})
    missed: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def dot(self, v: Array) -> Array:
        at = self.pattern
        return add_up(self.values * take(v, at.columns), at.rows, at.shape[0])

    def tdot(self, y: Array) -> Array:
        at = self.pattern
        return add_up(self.values * take(y, at.rows), at.columns, at.shape[1])

    def absolute_dot(self, v: Array) -> Array:
        return self.map(xp.abs).dot(v)

    def scaled(self, rows: Array, columns: Array) -> Self:
        factors = take(rows, self.pattern.rows) * take(columns, self.pattern.columns)
        missed = None if self.missed is None else self.missed * rows * columns
        return type(self)(xp.where(factors == 0, 0, self.values * factors), self.pattern, missed)

    def map(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(function(self.values), self.pattern, self.missed)

    def factor(self, diagonal: Array, weight: Array) -> "SparseFactor":
        return SparseFactor(self, diagonal, weight)

    def newton(self, rows: "Sparse", diagonal: Array, weight: Array, scale: Array) -> NewtonSolver:
        system = rows.pattern.system(self.pattern)

        def solve(gradient: Array, offset: Array) -> tuple[Array, Array, int]:
            right = -xp.concatenate([gradient, offset])
            values = (rows.values, weight, diagonal, self.values)
            solution = _on_host(system, ROUGH, right, scale, *values)
            return solution[: len(gradient)], solution[len(gradient) :], 0

        return solve

    def is_definite(self, rows: "Sparse", diagonal: Array, weight: Array, scale: Array) -> Array:
        system, zero = rows.pattern.system(self.pattern), xp.zeros(sum(rows.shape), scale.dtype)
        values = (rows.values, weight, diagonal, self.values)
        return xp.isfinite(_on_host(system, INERTIA, zero, scale, *values)[0])

    def pencil(
        self, factor: "SparseFactor", gradient: Array, diagonal: Array | None, curvature: Array
    ) -> Pencil:
        matrix, system = factor.matrix, factor.matrix.pattern.system(self.pattern)
        bound = largest(row_sums(self, gradient))

        def shifted(shift: Array) -> Solver:
            weight = factor.weight * (curvature + shift)
            total = shift * factor.diagonal + (0 if diagonal is None else diagonal)
            scale = xp.maximum(bound + shift, 1e-4 * largest(xp.abs(gradient)))

            def solve(v: Array) -> Array:
                right = xp.pad(v, (0, len(weight)))
                values = (matrix.values, weight, total, self.values)
                return _on_host(system, EXACT, right, scale, *values)[: len(v)]

            return solve

        def metric(z: Array) -> Array:
            weight = xp.minimum(factor.weight, METRIC_WEIGHT)
            return factor.diagonal * z + matrix.tdot(weight * matrix.dot(z))

        return Pencil(gradient, bound, shifted, metric, expand=lambda z: z, reduce=lambda v: v)


def _on_host(system: SaddleSystem, effort: Effort, right: Array, *values: Array) -> Array:
    return call_numpy(partial(system.solve, effort), right, *values)


class SparseFactor(NamedTuple):
    """The `Factor` of a sparse matrix. The work is put off until the first solve."""

    matrix: Sparse
    diagonal: Array
    weight: Array

    def solve(self, gradient: Array, offset: Array) -> tuple[Array, Array]:
        if not len(offset):
            return -gradient / self.diagonal, offset
        right, one = -xp.concatenate([gradient, offset]), xp.ones((), gradient.dtype)
        values = (self.matrix.values, self.weight, self.diagonal, gradient[:0])
        solution = _on_host(self.matrix.pattern.system(None), EXACT, right, one, *values)
        return solution[: len(gradient)], solution[len(gradient) :]

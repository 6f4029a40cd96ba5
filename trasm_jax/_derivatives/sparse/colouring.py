"""Sparse derivatives by colouring: columns that share no row are evaluated in one product.

A dense row would give every column its own colour. In the Jacobian such rows are evaluated in
reverse mode instead, and in the Hessian they are read from their columns.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._iteration.problem import Sizes
from trasm_jax._kernels.arrays import epsilon, largest
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.sparse import Pattern, Sparse
from trasm_jax._versions.asdex import asdex

from ..modes import Modes

AT_ONCE = 32  # Products that are evaluated together. It bounds the memory.


def _long_rows(matrix: Any) -> np.ndarray:
    """The rows to take apart: each costs one product, and the rest as many as their longest."""
    lengths = np.diff(matrix.indptr)
    descending = np.append(np.sort(lengths)[::-1], 0)
    return lengths > descending[np.argmin(np.arange(len(descending)) + descending)]


def _colours(matrix: Any) -> np.ndarray:
    """A colour for each column, with no two alike in a row. An empty column gets -1."""
    if not matrix.nnz:
        return np.full(matrix.shape[1], -1)
    rows, columns = matrix.nonzero()
    with warnings.catch_warnings(action="ignore"), jax.core.eval_context():
        pattern = asdex.SparsityPattern.from_coo(rows, columns, matrix.shape)
        colours = asdex.jacobian_coloring_from_sparsity(pattern, mode="fwd").colors
    return np.where(np.bincount(columns, minlength=matrix.shape[1]) > 0, colours, -1)


def _products(product: Callable[[Array], Array], colours: np.ndarray, dtype: Any) -> Array:
    """The products with every colour's indicator, end to end."""
    count = int(colours.max(initial=-1)) + 1
    if not count:
        return jnp.zeros(0, dtype)

    def of_colour(colour: Array) -> Array:
        return product((colour == colours.astype(np.int32)).astype(dtype))

    every = jnp.arange(count, dtype=np.int32)
    return lax.map(of_colour, every, batch_size=min(count, AT_ONCE)).ravel()


class SparseStorage:
    """The `Storage` of two boolean CSR patterns."""

    def __init__(self, jacobian: Any, hessian: Any, modes: Modes) -> None:
        m, n = jacobian.shape
        rows, columns = jacobian.nonzero()
        self._jacobian, self._forward = Pattern((m, n), rows, columns), modes.forward
        pulled = _long_rows(jacobian) & modes.reverse | (not modes.forward)
        self._column_colours = _colours(jacobian[~pulled])
        self._row_colours = np.full(m, -1)
        self._row_colours[pulled] = (
            np.arange(pulled.sum()) if modes.forward else _colours(jacobian.T)
        )
        pushed = (self._column_colours.max() + 1) * m
        self._jacobian_places = np.where(
            pulled[rows],
            pushed + self._row_colours[rows] * n + columns,
            self._column_colours[columns].astype(int) * m + rows,
        )

        rows, columns = hessian.nonzero()
        self._hessian, long = Pattern((n, n), rows, columns), _long_rows(hessian)
        colours = np.zeros(n, int)
        colours[~long] = _colours(hessian[~long][:, ~long]) + long.sum()
        colours[long] = np.arange(long.sum())
        self._hessian_colours = colours
        self._hessian_places = np.where(
            long[rows], colours[rows] * n + columns, colours[columns] * n + rows
        )

    def blank(self, sizes: Sizes, dtype: Any) -> Sparse:
        return Sparse(xp.zeros(len(self._jacobian.rows), dtype), self._jacobian)

    def jacobian(self, rows: Callable[[Array], Array], x: Array, forward: bool) -> Sparse:
        def push(v: Array) -> Array:
            return jax.jvp(rows, (x,), (v,))[1]

        def pull(y: Array) -> Array:
            return jax.vjp(rows, x)[1](y)[0]

        pushed = _products(push, self._column_colours, x.dtype)
        pulled = _products(pull, self._row_colours, x.dtype)
        matrix = Sparse(jnp.concatenate([pushed, pulled])[self._jacobian_places], self._jacobian)

        if self._forward:
            missed = _missed(matrix, Sparse.dot, push, len(x))
        else:
            missed = _missed(matrix, Sparse.tdot, pull, self._jacobian.shape[0])
        return matrix.map(lambda values: jnp.where(missed.any(), jnp.nan, values))

    def hessian(self, product: Callable[[Array], Array], x: Array) -> Sparse:
        values = _products(product, self._hessian_colours, x.dtype)[self._hessian_places]
        missed = _missed(Sparse(values, self._hessian), Sparse.dot, product, len(x))
        return Sparse(values, self._hessian, missed)


def _missed(matrix: Sparse, times: Callable, exact: Callable[[Array], Array], size: int) -> Array:
    """A pattern with an entry missing must not lead to a false success. One product shows it."""
    probe = jnp.asarray(np.random.default_rng(0).uniform(1, 3, size), matrix.values.dtype)
    terms, slack = times(matrix.map(jnp.abs), probe), epsilon(probe) ** 0.4
    error = jnp.abs(times(matrix, probe) - exact(probe))
    return jnp.where(error > slack * (terms + slack * largest(terms)), error, 0)

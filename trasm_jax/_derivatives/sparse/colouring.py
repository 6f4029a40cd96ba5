"""Sparse derivatives by colouring: columns that share no row are evaluated in one product.

A dense row would give every column its own colour. In the Jacobian such rows are evaluated in
reverse mode instead, and in the Hessian they are read from their columns.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._iteration.problem import Point, Sizes
from trasm_jax._kernels.arrays import epsilon, largest
from trasm_jax._kernels.backend import take, xp
from trasm_jax._kernels.sparse import Pattern, Sparse
from trasm_jax._versions.asdex import asdex
from trasm_jax._versions.names import eval_context

from ..modes import Modes
from ..storage import AT_ONCE, Bounds, Function


def _long_rows(matrix: Any) -> np.ndarray:
    """The rows that are best evaluated apart.

    Each costs one product, and the other rows cost as many as the longest of them has entries.
    """
    lengths = np.diff(matrix.indptr)
    descending = np.append(np.sort(lengths)[::-1], 0)
    return lengths > descending[np.argmin(np.arange(len(descending)) + descending)]


def _colours(matrix: Any) -> np.ndarray:
    """A colour for each column, with no two alike in a row. An empty column gets -1."""
    if not matrix.nnz:
        return np.full(matrix.shape[1], -1)
    rows, columns = matrix.nonzero()
    with warnings.catch_warnings(action="ignore"), eval_context():
        pattern = asdex.SparsityPattern.from_coo(rows, columns, matrix.shape)
        colours = asdex.jacobian_coloring_from_sparsity(pattern, mode="fwd").colors
    return np.where(np.bincount(columns, minlength=matrix.shape[1]) > 0, colours, -1)


def _products(
    product: Callable[[Array], Array], colours: np.ndarray, dtype: Any, probe: Array | None = None
) -> Array:
    """The products with every colour's indicator, and then with any `probe`, in rows.

    The batches are all of one size, so that the product is compiled once.
    """
    count = int(colours.max(initial=-1)) + 1
    total = count + (probe is not None)
    batches = -(-total // AT_ONCE)

    def of_colour(colour: Array) -> Array:
        indicator = (colour == colours.astype(np.int32)).astype(dtype)
        return product(indicator if probe is None else jnp.where(colour == count, probe, indicator))

    every = jnp.arange(batches * -(-total // batches), dtype=np.int32)
    if batches == 1:
        return jax.vmap(of_colour)(every)
    return lax.map(of_colour, every, batch_size=len(every) // batches)[:total]


class SparseRows:
    """The `FirstDerivatives` of a boolean CSR pattern."""

    def __init__(self, jacobian: Any, modes: Modes) -> None:
        m, n = jacobian.shape
        rows, columns = jacobian.nonzero()
        self._jacobian, self._modes = Pattern((m, n), rows, columns), modes
        pulled = _long_rows(jacobian) & modes.reverse | (not modes.forward)
        self._column_colours = _colours(jacobian[~pulled])
        self._row_colours = np.full(m, -1)
        self._row_colours[pulled] = (
            np.arange(pulled.sum()) if modes.forward else _colours(jacobian.T)
        )
        pushed = (self._column_colours.max() + 1 + modes.forward) * m  # with the probe
        self._jacobian_places = np.where(
            pulled[rows],
            pushed + self._row_colours[rows] * n + columns,
            self._column_colours[columns].astype(int) * m + rows,
        )

    def blank(self, sizes: Sizes, dtype: Any) -> Sparse:
        return Sparse(xp.zeros(len(self._jacobian.rows), dtype), self._jacobian)

    def first_derivatives(self, values: Function, x: Array, bounded: bool) -> Point:
        f, rows = values(x)
        gradient = self._modes.gradient(lambda x: values(x)[0])(x)
        return Point(x, f, rows, gradient, self._jacobian_at(lambda x: values(x)[1], x))

    def _jacobian_at(self, rows: Callable[[Array], Array], x: Array) -> Sparse:
        (m, n), forward, parts = self._jacobian.shape, self._modes.forward, []
        if not m:
            return Sparse(jnp.zeros(0, x.dtype), self._jacobian)
        probe = _probe(n if forward else m, x.dtype)

        def push(v: Array) -> Array:
            return jax.jvp(rows, (x,), (v,))[1]

        def pull(y: Array) -> Array:
            return jax.vjp(rows, x)[1](y)[0]

        if forward:
            parts.append(_products(push, self._column_colours, x.dtype, probe))
        if not forward or self._row_colours.max() >= 0:
            parts.append(_products(pull, self._row_colours, x.dtype, None if forward else probe))
        products = jnp.concatenate([part.ravel() for part in parts])
        matrix = Sparse(take(products, self._jacobian_places), self._jacobian)
        missed = _missed(matrix, Sparse.dot if forward else Sparse.tdot, probe, parts[0][-1])
        return matrix.map(lambda values: jnp.where(missed.any(), jnp.nan, values))


class SparseStorage(SparseRows):
    """The `Storage` of two boolean CSR patterns."""

    def __init__(self, jacobian: Any, hessian: Any, modes: Modes) -> None:
        super().__init__(jacobian, modes)
        n = hessian.shape[0]
        rows, columns = hessian.nonzero()
        self._hessian, long = Pattern((n, n), rows, columns), _long_rows(hessian)
        colours = np.zeros(n, int)
        colours[~long] = _colours(hessian[~long][:, ~long]) + long.sum()
        colours[long] = np.arange(long.sum())
        self._hessian_colours = colours
        self._hessian_places = np.where(
            long[rows], colours[rows] * n + columns, colours[columns] * n + rows
        )

    def hessian(self, gradient: Function, x: Array, bounds: Bounds) -> Sparse:
        probe, product = _probe(len(x), x.dtype), self._modes.pushing(gradient, x)
        products = _products(product, self._hessian_colours, x.dtype, probe)
        matrix = Sparse(take(products.ravel(), self._hessian_places), self._hessian)
        return Sparse(
            matrix.values, self._hessian, _missed(matrix, Sparse.dot, probe, products[-1])
        )


def _probe(size: int, dtype: Any) -> Array:
    return jnp.asarray(np.random.default_rng(0).uniform(1, 3, size), dtype)


def _missed(matrix: Sparse, times: Callable, probe: Array, exact: Array) -> Array:
    """The error in one random product, which shows an entry that the pattern lacks.

    Such a pattern must not lead to a false success.
    """
    terms, slack = times(matrix.map(jnp.abs), probe), epsilon(probe) ** 0.4
    error = jnp.abs(times(matrix, probe) - exact)
    return jnp.where(error > slack * (terms + slack * largest(terms)), error, 0)

"""Inverse triangular factors, by LAPACK and, for few columns, by plain array arithmetic.

Batched LAPACK is a loop over matrices, and its call overhead exceeds the work of a small one.
Both functions return the lower triangular L⁻¹ with LLᵀ = G, so G⁻¹ = L⁻ᵀL⁻¹.
"""

from jax import Array

from .arrays import inner
from .backend import cholesky, invert_lower, lax, xp
from .products import apply, is_plain


def inverse_qr(columns: Array) -> Array:
    """R⁻ᵀ of the thin QR of [I; columnsᵀ], for `columns` of shape (n, m).

    G = I + columns·columnsᵀ is never formed: stiff rows would drown the identity.
    """
    n, m = columns.shape
    stacked = xp.concatenate([columns, xp.eye(n, dtype=columns.dtype)], axis=1)
    if not is_plain(n, stacked.size):
        return invert_lower(xp.linalg.qr(stacked.T, mode="r").T)

    def orthogonalise(k: Array, basis: Array) -> Array:
        return _eliminate(basis, k, apply(basis, _row(basis, k)))

    # Modified Gram-Schmidt, whose R is as accurate as Householder's.
    basis = lax.fori_loop(0, n - 1, orthogonalise, stacked)
    return basis[:, m:] / xp.sqrt(inner(basis, basis))[:, None]


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ of a symmetric matrix, which is not finite unless the matrix is definite."""
    n = len(matrix)
    if not is_plain(n, n * n):
        return invert_lower(cholesky(matrix))

    def reduce(k: Array, table: Array) -> Array:
        return _eliminate(table, k, _row(table, k)[:n])

    identity = xp.eye(n, dtype=matrix.dtype)
    table = lax.fori_loop(0, n - 1, reduce, xp.concatenate([matrix, identity], axis=1))
    return table[:, n:] / xp.sqrt(inner(table[:, :n], identity))[:, None]


def _row(table: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(table, k, keepdims=False, allow_negative_indices=False)


def _eliminate(table: Array, k: Array, overlap: Array) -> Array:
    """Subtract from each later row its overlap with row k."""
    share = xp.where(xp.arange(len(table)) > k, overlap / _row(overlap, k), 0)
    return table - share[:, None] * _row(table, k)

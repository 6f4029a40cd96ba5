"""Extreme eigenvalues of a symmetric matrix, and the spectral and nuclear norms.

the largest eigenvalue of M  =  min t                  with  tI - M = S·S, for a symmetric S
the spectral norm of M       =  the largest eigenvalue of [0 M; Mᵀ 0]
the nuclear norm of M        =  min (‖U‖² + ‖V‖²)/2    with  M = UVᵀ
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._kernels.products import matmul

from .factored import Factored, pushed
from .graph import marked

TIE = 0.5  # Eigenvalues are equal within eps to this power.


def _weighted(matrix: Array, weights: Callable[[Array, Array], Array]) -> Array:
    """A weighted sum of eigenvalues, exact to second order.

    JAX's own second derivatives are NaN at a tie.
    """
    fixed = lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    tie = float(jnp.finfo(values.dtype).eps) ** TIE * jnp.abs(values).max(-1, keepdims=True)
    d, change = weights(values, tie), matmul(matmul(vectors.mT, matrix - fixed), vectors)
    gaps, steps = (v[..., :, None] - v[..., None, :] for v in (values, d))
    bends = steps / jnp.where(jnp.abs(gaps) > tie[..., None], gaps, jnp.inf)
    first = (d * (values + change.diagonal(0, -2, -1))).sum(-1)
    return first + (bends * change**2).sum((-2, -1)) / 2


def _last(values: Array, _: Array) -> Array:
    return (jnp.arange(values.shape[-1]) == values.shape[-1] - 1).astype(values.dtype)


def _dilation(matrix: Array) -> Array:
    """The matrix [0 M; Mᵀ 0], whose eigenvalues are ± the singular values of M, and zeros."""
    p, q = matrix.shape[-2:]
    upper = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, q), (p, 0)])
    return upper + upper.mT


@marked
def top_eigenvalue(matrix: Array) -> Array:
    return _weighted(matrix, _last)


@marked
def spectral_norm(matrix: Array) -> Array:
    return _weighted(_dilation(matrix), _last)


@marked
def nuclear_norm(matrix: Array) -> Array:
    return _weighted(_dilation(matrix), lambda v, tie: jnp.sign(v) * (jnp.abs(v) > tie) / 2)


def _upper(matrix: Array) -> Array:
    return matrix[..., *np.triu_indices(matrix.shape[-1])]


def _best_root(matrix: Array, push: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    gaps = values[..., -1:] - values
    size = jnp.abs(values).max(-1, keepdims=True)
    room = push * jnp.where(size > 0, size, 1)
    return (values[..., -1:] + room)[..., 0], _upper(
        matmul(vectors * jnp.sqrt(gaps + room)[..., None, :], vectors.mT)
    )


def _root_form(matrix: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
    (t, entries), order = factors, matrix.shape[-1]
    index = np.zeros((order, order), int)
    index[np.triu_indices(order)] = np.arange(entries.shape[-1])
    root = entries[..., np.maximum(index, index.T)]
    # Where the rows hold, this value equals t. In this form it has curvature even before the rows
    # have multipliers.
    value = (jnp.trace(matrix, 0, -2, -1) + (root**2).sum((-2, -1))) / order
    shifted = t[..., None, None] * np.eye(order, dtype=t.dtype) - matrix
    return value, _upper(shifted - matmul(root, root))


def _best_product(matrix: Array, push: Array) -> tuple[Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    root = jnp.sqrt(pushed(values, push))[..., None, :]
    return left * root, right.mT * root


def _product_form(matrix: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
    left, right = factors
    value = ((left**2).sum((-2, -1)) + (right**2).sum((-2, -1))) / 2
    return value, matrix - matmul(left, right.mT)


FORMS = {
    "top_eigenvalue": Factored(2, _best_root, _root_form),
    "spectral_norm": Factored(
        2, lambda m, push: _best_root(_dilation(m), push), lambda m, f: _root_form(_dilation(m), f)
    ),
    "nuclear_norm": Factored(2, _best_product, _product_form),
}

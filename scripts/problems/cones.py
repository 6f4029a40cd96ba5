"""Norms, eigenvalues, sorts and branches, of the kinds in CVXPY's and PyGRANSO's examples.

Each takes a random generator. `convex(cvxpy)` gives the same problem's objective and constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import eigvals, eigvalsh, norm


class Cone(NamedTuple):
    arguments: dict[str, Any]  # the arguments of `solve`
    convex: Callable[[Any], tuple[Any, list]] | None = None


def symmetric(entries: Any) -> jax.Array:
    """The symmetric matrix with this upper triangle."""
    order = int(np.sqrt(2 * len(entries)))
    half = jnp.zeros((order, order)).at[np.triu_indices(order)].set(entries)
    return half + jnp.triu(half, 1).T


def _in(shape: Any, problem: Callable, **kind: bool) -> Callable:
    return lambda cp: problem(cp, cp.Variable(shape, **kind))


def group_lasso(rng: np.random.Generator) -> Cone:
    A = rng.normal(size=(40, 20))
    b = A[:, :8] @ rng.normal(size=8) + 0.3 * rng.normal(size=40)

    def f(x: Any, weight: Any) -> Any:
        return ((A @ x - b) ** 2).sum() / 2 + weight * norm(x.reshape(5, 4), axis=1).sum()

    def convex(cp: Any, weight: Any = 8.0) -> tuple[Any, list]:
        x = cp.Variable(20)
        groups = cp.norm(cp.reshape(x, (5, 4), order="C"), axis=1)
        return cp.sum_squares(A @ x - b) / 2 + weight * cp.sum(groups), []

    return Cone(dict(f=f, x0=np.zeros(20), args=(8.0,)), convex)


def sum_of_distances(rng: np.random.Generator) -> Cone:
    """Three linked depots, and the clients of each."""
    served = np.eye(3)[np.arange(12) % 3]
    clients = rng.normal(size=(12, 2)) + 1.5 * served[:, :2]

    def length(p: Any, norm: Callable) -> Any:
        return norm(served @ p - clients, axis=1).sum() + 2 * norm(p[1:] - p[:-1], axis=1).sum()

    arguments = dict(f=lambda p: length(p, norm), x0=np.zeros((3, 2)))
    return Cone(arguments, _in((3, 2), lambda cp, p: (length(p, cp.norm), [])))


def _edges(u: Any) -> tuple[Any, Any]:
    return u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]


def tv_inpainting(rng: np.random.Generator) -> Cone:
    known, image = rng.random((8, 8)) < 0.5, np.zeros((8, 8))
    image[2:6, 1:5], image[4:, 5:] = 1, 0.5
    arguments = dict(
        f=lambda u: jnp.sqrt(sum(edge**2 for edge in _edges(u))).sum(),
        eq=lambda u: (u - image)[known],
        x0=0 * image,
    )
    return Cone(arguments, _in((8, 8), lambda cp, u: (cp.tv(u), [u[known] == image[known]])))


def denoising(rng: np.random.Generator, side: int = 48) -> Cone:
    blocks = np.kron(rng.integers(0, 3, (4, 4)), np.ones((side // 4, side // 4)))
    picture = blocks + 0.3 * rng.normal(size=blocks.shape)

    def f(u: Any) -> Any:
        return ((u - picture) ** 2).sum() + 0.6 * jnp.hypot(*_edges(u)).sum()

    convex = _in(picture.shape, lambda cp, u: (cp.sum_squares(u - picture) + 0.6 * cp.tv(u), []))
    return Cone(dict(f=f, x0=picture, sparse=True), convex)


def root_lasso(rng: np.random.Generator) -> Cone:
    A = rng.normal(size=(10, 20))
    b = A[:, 0] + A[:, 1]
    arguments = dict(f=lambda w: norm(A @ w - b) + 0.3 * jnp.abs(w).sum(), x0=np.zeros(20))
    return Cone(arguments, _in(20, lambda cp, w: (cp.norm(A @ w - b) + 0.3 * cp.norm1(w), [])))


def sdp(rng: np.random.Generator) -> Cone:
    A, roots = rng.normal(size=(3, 4, 4)), rng.normal(size=(2, 4, 4))
    cost, inside = roots @ roots.transpose(0, 2, 1)
    b = np.tensordot(A, inside)
    arguments = dict(
        f=lambda v: jnp.trace(cost @ symmetric(v)),
        eq=lambda v: jnp.tensordot(A, symmetric(v)) - b,
        ineq=lambda v: -eigvalsh(symmetric(v))[0],
        x0=np.eye(4)[np.triu_indices(4)],
    )

    def convex(cp: Any, X: Any) -> tuple[Any, list]:
        return cp.trace(cost @ X), [cp.trace(A[k] @ X) == b[k] for k in range(3)]

    return Cone(arguments, _in((4, 4), convex, PSD=True))


def top_eigenvalue(rng: np.random.Generator) -> Cone:
    S = rng.normal(size=(9, 6, 6))
    S += S.transpose(0, 2, 1).copy()
    S[1:] -= np.trace(S[1:], axis1=1, axis2=2)[:, None, None] * np.eye(6) / 6

    def convex(cp: Any, x: Any) -> tuple[Any, list]:
        return cp.lambda_max(S[0] + sum(x[k] * S[k + 1] for k in range(8))), []

    arguments = dict(f=lambda x: eigvalsh(S[0] + jnp.tensordot(x, S[1:], 1))[-1], x0=np.zeros(8))
    return Cone(arguments, _in(8, convex))


def robust_pca(rng: np.random.Generator) -> Cone:
    data = np.outer(*rng.normal(size=(2, 6))) + 5 * (rng.random((6, 6)) < 0.1)
    arguments = dict(
        f=lambda parts: norm(parts[0], "nuc") + jnp.abs(parts[1]).sum() / 2,
        eq=lambda parts: parts.sum(0) - data,
        x0=np.full((2, 6, 6), 0.2),
    )
    convex = _in((6, 6), lambda cp, L: (cp.normNuc(L) + cp.sum(cp.abs(data - L)) / 2, []))
    return Cone(arguments, convex)


def _portfolio(rng: np.random.Generator, risk: Callable, convex: Callable) -> Cone:
    market = 0.5 * rng.normal(size=(60, 1))
    gains = 0.001 + 0.01 * (market + rng.uniform(0.5, 1.5, 8) * rng.standard_t(5, (60, 8)))
    arguments = dict(
        f=lambda w: risk(gains @ w), eq=lambda w: w.sum() - 1, bounds=(0, None), x0=np.ones(8) / 8
    )
    return Cone(arguments, _in(8, lambda cp, w: (convex(cp, gains @ w), [w.sum() == 1, w >= 0])))


def top_k_losses(rng: np.random.Generator) -> Cone:
    return _portfolio(
        rng, lambda r: jax.lax.top_k(-r, 6)[0].mean(), lambda cp, r: cp.sum_largest(-r, 6) / 6
    )


def gini_portfolio(rng: np.random.Generator) -> Cone:
    weights, (i, j) = np.arange(-59, 60, 2) / (60 * 59), np.triu_indices(60, 1)
    return _portfolio(
        rng, lambda r: weights @ jnp.sort(r), lambda cp, r: cp.norm1(r[i] - r[j]) / (60 * 59)
    )


def leaky_relu_loss(rng: np.random.Generator) -> Cone:
    A = rng.normal(size=(40, 8))
    b = A @ rng.normal(size=8) + 0.3 * rng.normal(size=40)

    def convex(cp: Any, x: Any) -> tuple[Any, list]:
        return cp.sum(cp.maximum(A @ x - b, 0.1 * (A @ x - b))) + cp.sum_squares(x), []

    arguments = dict(f=lambda x: jax.nn.leaky_relu(A @ x - b, 0.1).sum() + x @ x, x0=np.zeros(8))
    return Cone(arguments, _in(8, convex))


def gross_exposure(rng: np.random.Generator) -> Cone:
    """A portfolio with a given gross exposure. The convex form has that as a limit, which binds."""
    mean, root = rng.normal(size=10), rng.normal(size=(10, 10))
    arguments = dict(
        f=lambda w: 0.05 * ((root @ w) ** 2).sum() - mean @ w,
        eq=lambda w: (w.sum() - 1, jnp.abs(w).sum() - 1.6),
        x0=np.full(10, 0.1),
    )

    def convex(cp: Any, w: Any) -> tuple[Any, list]:
        return 0.05 * cp.sum_squares(root @ w) - mean @ w, [w.sum() == 1, cp.norm1(w) <= 1.6]

    return Cone(arguments, _in(10, convex))


def perron_completion(rng: np.random.Generator) -> Cone:
    """Complete a positive matrix for the least Perron root.

    The problem is convex in the logarithms of the entries and of a positive eigenvector.
    """
    known, values = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 0]]) > 0, rng.uniform(0.5, 5, 5)
    arguments = dict(
        f=lambda X: jnp.abs(eigvals(X)).max(),
        eq=lambda X: (X[known] - values, X[~known].prod() - 1),
        bounds=(0, None),
        x0=np.ones((3, 3)),
    )

    def convex(cp: Any, logs: Any) -> tuple[Any, list]:
        v = cp.Variable(3)
        rows = [cp.sum(cp.exp(logs[k] + v - v[k])) for k in range(3)]
        return cp.maximum(*rows), [logs[known] == np.log(values), logs[~known].sum() == 0]

    return Cone(arguments, _in((3, 3), convex))


CASES = {
    build.__name__: build
    for build in (
        group_lasso, sum_of_distances, tv_inpainting, denoising, root_lasso, sdp, top_eigenvalue,
        robust_pca, top_k_losses, gini_portfolio, leaky_relu_loss, gross_exposure,
        perron_completion,
    )
}  # fmt: skip

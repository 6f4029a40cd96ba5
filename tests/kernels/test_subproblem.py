import jax
import jax.numpy as jnp
import numpy as np
import pytest

from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.subproblem import solve_subproblem


def storage(kind, shape):
    if kind == "dense":
        return lambda matrix: Dense(matrix.T)
    sparse = pytest.importorskip("trasm_jax._kernels.sparse")
    pattern = sparse.Pattern(shape, *np.nonzero(np.ones(shape)))
    return lambda matrix: sparse.Sparse(matrix.ravel(), pattern)


SIZES = [("dense", 1, 2), ("dense", 4, 7), ("dense", 12, 50), ("dense", 30, 20), ("sparse", 6, 4)]


@pytest.mark.parametrize(("kind", "n", "m"), SIZES)
def test_the_step_meets_the_conditions_for_a_global_minimum(kind, n, m):
    rows, square = storage(kind, (m, n)), storage(kind, (n, n))

    @jax.jit
    def kernel(a, weight, g, b, radius):
        pencil = square(b).pencil(rows(a).factor(jnp.ones(n), weight), g, None, jnp.zeros(m))
        return solve_subproblem(pencil, radius, accuracy=1e-9)[:2]

    for seed in range(40):
        rng = np.random.default_rng(seed)
        a, weight = rng.normal(size=(m, n)), rng.uniform(0, 3, m)
        metric = np.eye(n) + a.T @ (weight[:, None] * a)
        root, q = np.linalg.cholesky(metric), np.linalg.qr(rng.normal(size=(n, n)))[0]
        spectrum, along = np.sort(rng.normal(size=n)) + 4 * (seed % 4 == 0), rng.normal(size=n)
        if seed % 4 == 1:  # The hard case.
            along[0] = 0
        if seed % 4 == 2:  # A stationary point.
            along[:] = 0
        b, g, radius = (
            root @ q * spectrum @ q.T @ root.T,
            root @ q @ along,
            10 ** rng.uniform(-2, 2),
        )
        s, shift = map(np.asarray, kernel(a, weight, g, b, radius))
        length = np.sqrt(s @ metric @ s)
        assert shift >= max(0, -spectrum[0]) - 1e-7
        assert length <= radius * (1 + 1e-8)
        assert shift * (radius - length) <= 1e-6 * radius
        residual = np.linalg.solve(root, (b + shift * metric) @ s + g)
        assert np.linalg.norm(residual) <= 1e-4 * (1 + radius)


@pytest.mark.parametrize(("kind", "n", "m"), [*SIZES[1:], ("dense", 3, 5000)])
def test_stiff_and_repeated_rows_keep_their_accuracy(kind, n, m):
    rows = storage(kind, (m, n))
    kernel = jax.jit(lambda a, w, g: rows(a).factor(jnp.ones(n), w).solve(g, jnp.zeros(m)))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        a, g, weight = rng.normal(size=(m, n)), rng.normal(size=n), rng.uniform(0, 1, m)
        a[-1], weight[[1, -1]] = a[1], 1e15
        null = np.linalg.svd(a[1:2])[2][1:].T
        soft = np.delete(np.sqrt(weight)[:, None] * a, [1, -1], axis=0) @ null
        expected = -null @ np.linalg.solve(np.eye(n - 1) + soft.T @ soft, null.T @ g)
        s, multipliers = kernel(a, weight, g)
        np.testing.assert_allclose(s, expected, atol=1e-9)
        np.testing.assert_allclose(s + a.T @ multipliers, -g, atol=1e-7)

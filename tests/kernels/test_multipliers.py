import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.multipliers import Box, boxed_multipliers
from trasm_jax._kernels.scaling import Rows


@pytest.mark.parametrize(("n", "m", "bounded"), [(2, 3, False), (6, 3, True), (4, 60, False)])
def test_the_multipliers_match_bounded_least_squares(n, m, bounded):
    @jax.jit
    def kernel(g, a, box, guess):
        return boxed_multipliers(g, Rows(Dense(a.T), bounded), box, guess, accuracy=1e-20)[:2]

    for seed in range(40):
        rng = np.random.default_rng(seed)
        g, a, k = 3 * rng.normal(size=n), rng.normal(size=(m, n)), 2 * n * bounded
        lo, hi = np.r_[-np.ones(m), np.zeros(k)], np.r_[np.ones(m), np.full(k, np.inf)]
        centre = np.r_[rng.choice([-1, 1], m), np.zeros(k)]
        distance = 10 ** rng.uniform(-6, 1, m + k)
        s, y = kernel(g, a, Box(distance, centre, lo, hi), rng.normal(size=m + k))

        every = np.vstack([a, -np.eye(n), np.eye(n)])[: m + k]
        matrix = np.vstack([every.T, np.diag(np.sqrt(distance))])
        target = np.r_[-g, np.sqrt(distance) * centre]
        expected = lsq_linear(matrix, target, (lo, hi), "bvls", tol=1e-15).x
        np.testing.assert_allclose(y, expected, atol=1e-6)
        np.testing.assert_allclose(s, -g - expected @ every, atol=1e-7)


@pytest.mark.parametrize("width", [np.inf, 5.0])
def test_cases_on_which_newton_passes_cycle(width):
    @jax.jit
    def kernel(g, a, distance):
        zero = 0 * distance
        box = Box(distance, zero, zero, zero + width)
        return boxed_multipliers(g, Rows(Dense(a.T), False), box, zero)[:2]

    n, m = 24, 48
    for seed in range(40):
        rng = np.random.default_rng(seed)
        g, a = 3 * rng.normal(size=n), rng.normal(size=(m, n)) * 10 ** rng.uniform(-1, 0, n)
        distance = 10 ** rng.uniform(-15, -5, m)
        s, y = kernel(g, a, distance)

        matrix, target = np.vstack([a.T, np.diag(np.sqrt(distance))]), np.r_[-g, np.zeros(m)]
        least = 2 * lsq_linear(matrix, target, (0, width), "bvls", tol=1e-15).cost
        assert ((matrix @ y - target) ** 2).sum() <= 1.05 * least
        assert ((s + g + y @ a) ** 2).sum() <= 0.02 * least

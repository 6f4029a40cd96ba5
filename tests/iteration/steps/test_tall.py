"""Fits with many terms, of which the longest take their steps on a sample."""

import numpy as np
import pytest
from helpers import close, run, solve
from judge import Judge
from problems import Case

from trasm_jax._iteration.steps.sampling import LEAST_DRAWS, LEAST_SAVING

TALL = LEAST_SAVING * LEAST_DRAWS + 1


def residuals(x, a, b):
    return a @ x - b


def linear_data(kind, m, n, seed=0):
    rng = np.random.default_rng(seed)
    a, noise = rng.normal(size=(m, n)), rng.standard_t(2, m)
    if kind == "leverage":
        a[:, 0] = rng.standard_cauchy(m)
    if kind == "rare column":
        a[7:, 0] = 0
    if kind == "sorted":
        noise = np.sort(noise)
    if kind == "ties":
        a, noise = np.round(a), np.round(noise)
    if kind == "mostly exact":
        noise[m // 4 :] = 0
    return a, a @ np.arange(1.0, n + 1) + noise


@pytest.mark.thorough
def test_a_sampled_fit_is_exact():
    """Any y in [-1, 1] with Aᵀy = 0 gives a lower bound on the loss."""
    for kind in ("plain", "leverage", "rare column", "sorted", "ties", "mostly exact"):
        a, b = linear_data(kind, TALL, 3)
        solution = solve(c=residuals, x0=np.zeros(3), args=(a, b))
        assert solution.success and solution.steps <= 25, kind
        y = np.clip(solution.multipliers.c, -1, 1)
        close(y @ a / np.abs(a).sum(0), np.zeros(3), 1e-8)
        close(np.abs(a @ solution.x - b).sum(), -y @ b, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("m", [500, TALL])
def test_a_fit_on_a_curved_constraint_inside_bounds(m):
    def eq(x, *_):
        return x[0] + x[1] ** 2 - 1

    for seed in range(8):
        a, b = linear_data("plain", m, 8, seed)
        case = Case("fit", np.zeros(8), c=lambda x, a=a, b=b: a @ x - b, eq=eq, bounds=(-9, 7.5))
        solution = solve(c=residuals, x0=case.x0, eq=eq, bounds=case.bounds, args=(a, b))
        assert solution.success and solution.steps <= 30 and Judge(case)(solution.x).solved, seed


@pytest.mark.slow
def test_a_sampled_fit_in_float32():
    code = """
        import trasm_jax
        y = np.random.default_rng(0).standard_t(2, 100_001).astype(np.float32) + 3
        solution = trasm_jax.solve(c=lambda x: x - y, x0=0.0)
        print(int(solution.success), np.abs(float(solution.x) - np.median(y)))
    """
    success, error = map(float, run(code, JAX_ENABLE_X64="0").split())
    assert success and error < 1e-3

import itertools

import jax
import numpy as np
import pytest
from expressions import LIMIT, N, Program, expression
from helpers import slow, solve

from trasm_jax import Status

DRAWS = 6


def draw(form, data, lawful):
    form, data = np.random.default_rng(form), np.random.default_rng([form, data])
    return data, *(expression(form, data, 1, depth, lawful) for depth in (3, 2))


@pytest.mark.thorough
@pytest.mark.parametrize("form", [0, 1, 2, *slow(*range(3, 24))])
def test_convex_expressions_agree_with_linprog(form):
    for seed in range(DRAWS):
        data, (f, lp_f), (g, lp_g) = draw(form, seed, lawful=True)
        scale = np.array([10.0 ** data.integers(-2, 3)])
        limit = np.array(g(data.normal(size=N)).sum(1)) - data.exponential(0.5)
        lp = Program()
        rows = lp_g(lp).sum(1) - lp.affine(np.zeros((2, N)), limit)
        best = lp.minimum(lp_f(lp).sum((0, 1)), rows)

        def ineq(x, g=g, limit=limit, scale=scale):
            return g(x * scale).sum(1) - limit

        def objective(x, f=f, scale=scale):
            return f(x * scale).sum()

        box = LIMIT / scale[0]
        solution = solve(objective, x0=data.normal(size=N) / scale, ineq=ineq, bounds=(-box, box))
        if best is None:
            assert solution.status == Status.INFEASIBLE, seed
        else:
            assert solution.success and ineq(solution.x).max() < 1e-7, seed
            assert objective(solution.x) == pytest.approx(best, 1e-7, 1e-7), seed


@pytest.mark.thorough
@pytest.mark.parametrize("form", [0, 1, 2, *slow(*range(3, 24))])
def test_no_nearby_point_beats_a_success(form):
    lattice = np.array([*itertools.product(range(-3, 4), repeat=N)])
    around = 1e-5 * np.vstack([lattice, np.random.default_rng(0).normal(size=(2000, N))])
    successes = 0
    for seed in range(DRAWS):
        data, (f, _), (g, _) = draw(form, seed, lawful=False)

        def objective(x, f=f):
            return f(x).sum() + 0.5 * x @ x

        def ineq(x, g=g):
            return g(x).sum() - 2

        solution = solve(objective, x0=data.integers(-1, 2, N) * (seed % 2), ineq=ineq)
        if solution.success:
            successes += 1
            points = solution.x + around
            allowed = jax.vmap(ineq)(points) <= 0
            assert ineq(solution.x) < 1e-7, seed
            assert (jax.vmap(objective)(points)[allowed] > objective(solution.x) - 1e-7).all(), seed
    assert successes or form > 2

"""On a kink that no pass removes, success needs Clarke's condition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, fit, slow, solve
from jax import lax
from jax.numpy.linalg import norm
from jax.scipy.interpolate import RegularGridInterpolator


def hidden(function):
    """Inside a branch, where no pass can look."""
    return lambda x, *args: lax.cond(jnp.all(x < 1e9), function, lambda *_: 0.0, x, *args)


def root_lasso(rng):
    A = rng.normal(size=(10, 20))
    b = A[:, :2].sum(1)
    return lambda w: hidden(lambda w: norm(A @ w - b))(w) + 0.3 * jnp.abs(w).sum(), 20, 0.6


def top_eigenvalue(rng):
    """The matrices have no trace, so the least is that of a multiple of the identity."""
    S = rng.normal(size=(8, 6, 6))
    S = S + S.transpose(0, 2, 1)
    S -= np.einsum("kii->k", S)[:, None, None] * np.eye(6) / 6
    best = rng.normal(size=8)
    return hidden(lambda x: jnp.linalg.eigvalsh(jnp.tensordot(x - best, S, 1))[-1] + 2), 8, 2


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, *slow(1, 2, 3)])
@pytest.mark.parametrize("problem", [root_lasso, *slow(top_eigenvalue)])
def test_no_success_above_the_minimum(problem, seed):
    f, n, best = problem(np.random.default_rng(seed))
    solution = solve(f, x0=np.zeros(n))
    assert f(solution.x) < best + (1e-6 if solution.success else 0.05)


POINTS = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.parametrize("wrap", [lambda solver: solver, *slow(jax.jit)])
def test_a_minimum_at_the_tip_of_a_norm(wrap):
    f = hidden(lambda x: norm(x - POINTS, axis=1) @ np.array([9.0, 1, 1, 1, 1]))
    solution = wrap(lambda x0: solve(f, x0=x0))(np.ones(3))
    assert solution.success and solution.stationarity < 1e-6
    close(solution.x, POINTS[0])


@pytest.mark.slow
def test_a_kinked_minimum_on_a_bound_has_its_multiplier():
    f = hidden(lambda x: norm(x[:2] - 1) + 2 * x[2] + 0.1 * x[0])
    solution = solve(f, x0=[3.0, 2, 1], bounds=(0, 5))
    assert solution.success
    close([solution.x, solution.multipliers.lower], [1, 1, 0, 0, 0, 2], 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("concave", [0.0, 1.0])
def test_clarkes_condition_is_not_enough_at_a_saddle_or_a_concave_kink(concave):
    def f(x, k):
        return (
            100 * jnp.abs(x[0]) - k * jnp.abs(x[1]) + (2 * k - 1) * x[1] ** 2 + (1 - k) * x[1] ** 4
        )

    solution = solve(hidden(f), x0=[1.0, 0], args=(concave,))
    assert solution.success == (f(solution.x, concave) < -0.25 + 1e-7) == bool(concave)


@pytest.mark.thorough
def test_two_lines_that_meet_on_a_data_point():
    x = np.array([7228, 7620, 7730, 7901, 8139, 8370, 8448, 8737, 8824, 9089, 9233, 9321, 9509,
                  9568, 9642, 9756, 9915, 10601, 10942.0])  # fmt: skip
    y = np.array([8740, 8930, 8905, 8916, 9095, 9142, 9109, 9185, 9169, 9251, 9290, 9304, 9467,
                  9378, 9464, 9508, 9583, 9857, 9975]) / 1e4  # fmt: skip

    def model(x, knee, level, left, right):
        return level + jnp.where(x < knee, left, right) * (x - knee)

    result = fit(model, x, y, [9000, 0.9, 1e-5, 4e-5], loss="squares", search=False)
    basis = np.c_[x**0, np.minimum(x - 9321, 0), np.maximum(x - 9321, 0)]
    assert result.success and abs(result.params["knee"] - 9321) < 1e-3
    assert result.loss == pytest.approx(np.linalg.lstsq(basis, y)[1][0], 1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        dict(
            f=lambda x: -(0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36),
            ineq=lambda x: x.sum() - 5,
            bounds=(0, None),
        ),
        *slow(
            dict(f=hidden(lambda x: norm(x - 2))),
            dict(f=lambda x: 7 * norm(jnp.tile(x - 2, 2)) + x @ x + x[0]),
        ),
    ],
)
def test_evaluations_counts_every_point(problem):
    seen = set()

    def f(x):
        jax.debug.callback(lambda x: seen.add(np.asarray(x).tobytes()), x)
        return problem["f"](x)

    solution = solve(**problem | {"f": f}, x0=[1.0, 1.5])
    jax.effects_barrier()
    # A step that rounding wipes out evaluates its point again.
    assert solution.steps + 1 < solution.evaluations and len(seen) <= solution.evaluations
    assert len(seen) == solution.evaluations or "ineq" not in problem


def table_of(seed, shape):
    """Concave along each axis, so that its one peak is its largest entry."""
    rng = np.random.default_rng(seed)
    grid = [np.cumsum(rng.uniform(0.5, 2, n)) for n in shape]
    peak = [rng.uniform(axis[1], axis[-2]) for axis in grid]
    places = np.meshgrid(*grid, indexing="ij")
    return grid, 100 - sum(
        rng.uniform(1, 9) * (p - c) ** 2 for p, c in zip(places, peak, strict=True)
    )


def look_up(p, grid, table):
    return -RegularGridInterpolator(grid, table)(p)[0]


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(4, 4), *slow((6, 5, 7))])
def test_it_slides_along_the_lines_of_a_table_to_its_top(shape):
    cases = [table_of(seed, shape) for seed in range(4)]
    rugged = np.array([[0.0, 60, 10, 0], [0, 100, 70, 30], [10, 40, 50, 10], [15, 30, 10, 0]])
    cases += [([np.array([5.0, 10, 25, 50]), np.arange(2, 4, 0.5)], rugged)] * (len(shape) == 2)
    for grid, table in cases:
        lower, upper = np.array([axis[[0, -1]] for axis in grid]).T
        x0 = lower + 0.15 * (upper - lower)
        solution = solve(look_up, x0=x0, bounds=(lower, upper), args=(grid, table))
        assert solution.success
        close(look_up(solution.x, grid, table), -table.max(), 1e-6)


@pytest.mark.slow
def test_costs_from_tables_under_a_constraint():
    """Three generators with piecewise linear costs meet a demand, cheapest stretch first."""
    knots = np.arange(0.0, 50, 10)

    def cost(x, prices, demand):
        return sum(
            jnp.interp(v, knots, jnp.r_[0, 10 * p.cumsum()]) for v, p in zip(x, prices, strict=True)
        )

    for seed in range(3):
        prices, demand = np.sort(np.random.default_rng(seed).uniform(1, 9, (3, 4))), 64.0
        solution = solve(
            cost, x0=np.full(3, 21.0), eq=lambda x, _, demand: x.sum() - demand, bounds=(0, 40),
            args=(prices, demand),
        )  # fmt: skip
        best = np.sort(prices, None) @ np.clip(demand - 10 * np.arange(12), 0, 10)
        assert solution.success
        close(cost(solution.x, prices, demand), best, 1e-6)

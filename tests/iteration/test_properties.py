"""Convex programs built around a known solution and multipliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from trasm_jax import Status, solve

N = 6


def program(seed):
    rng = np.random.default_rng(seed)
    degenerate, x = seed % 2, rng.normal(size=N)
    a = rng.normal(size=(3, 3, N))
    value, y = np.zeros((3, 3)), rng.uniform(0.1, 0.9, (3, 3))
    value[0, 1:], y[0, 1:] = [1, -1], [1, -1]
    value[2, 1:], y[2, 1:] = -1, 0
    a[1, 1:] = 0
    lower, upper, on_bound = x - rng.uniform(1, 3, N), x + rng.uniform(1, 3, N), np.eye(N)[0]
    lower[0] = x[0]
    if degenerate:
        a[1, 1], a[2, 1], value[2, 1:], upper[1] = 2 * a[1, 0], a[2, 0], 0, x[1]
    root = rng.normal(size=(N, N))
    data = {
        "x": x,
        "a": a,
        "value": value,
        "q": root @ root.T + np.eye(N),
        "poison": 0.0,
        "bad": 0.0,
    }
    data["g"] = on_bound - np.tensordot(y, a, 2)
    return data, y, (lower, upper), x + 3 * rng.normal(size=N)


def spoil(value, x, d):
    """A hash of x picks the evaluations that fail."""
    draw = jnp.sin(1e9 * jax.lax.stop_gradient(x).sum()) ** 2
    return value + jnp.where(draw < d["poison"], d["bad"], 0)


def rows(k, x, d):
    return d["value"][k] + d["a"][k] @ (x - d["x"])


FUNCTIONS = {
    "f": lambda x, d: spoil((d["g"] + d["q"] @ (x - d["x"]) / 2) @ (x - d["x"]), x, d),
    "c": lambda x, d: rows(0, x, d),
    "eq": lambda x, d: spoil(rows(1, x, d), 2 * x, d),
    "ineq": lambda x, d: rows(2, x, d) + 0.1 * ((x - d["x"]) ** 2).sum(),
}


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["boxed", "li1994"])
def test_the_known_solution_is_found(method):
    for seed in range(100):
        data, y, bounds, x0 = program(seed)
        solution = solve(**FUNCTIONS, x0=x0, bounds=bounds, args=(data,), method=method)
        assert solution.success, seed
        close(solution.x, data["x"], 1e-6 if seed % 2 == 0 else 1e-4)
        if seed % 2 == 0:
            found = solution.multipliers
            close(
                (found.c, found.eq[0], found.ineq, found.lower),
                (y[0], y[1, 0], y[2], np.eye(N)[0]),
                1e-5,
            )


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["boxed", "li1994"])
def test_injected_nan_and_inf_leave_a_finite_point_and_a_true_status(method):
    statuses = []
    for seed in range(100):
        data, _, bounds, x0 = program(seed)
        data |= {
            "poison": [0.01, 0.1, 0.5][seed % 3],
            "bad": [np.nan, np.inf, -np.inf][seed // 3 % 3],
        }
        solution = solve(**FUNCTIONS, x0=x0, bounds=bounds, args=(data,), method=method)
        statuses.append(int(solution.status))
        assert np.isfinite(solution.x).all()
        assert solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED), seed
        assert (solution.status == Status.NONFINITE) == (solution.steps == 0)
        if solution.success:
            close(solution.x, data["x"], 1e-4)
    assert statuses.count(Status.CONVERGED) >= 30 and Status.NONFINITE in statuses


def test_a_warm_start_after_a_small_change_takes_few_steps():
    steps = []
    for seed in range(0, 40, 2):
        data, _, bounds, x0 = program(seed)
        cold = solve(**FUNCTIONS, x0=x0, bounds=bounds, args=(data,), method="boxed")
        data["g"], data["value"] = data["g"] + 1e-3, data["value"] + 1e-3 * (data["a"] != 0).any(-1)
        warm = solve(**FUNCTIONS, bounds=bounds, args=(data,), warm_start=cold)
        assert warm.success
        close(warm.x, solve(**FUNCTIONS, x0=x0, bounds=bounds, args=(data,)).x, 1e-6)
        steps.append(int(warm.steps))
    assert np.median(steps) <= 3

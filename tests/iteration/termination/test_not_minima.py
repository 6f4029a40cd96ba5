"""Success only at a minimum, and quickly at one that is not isolated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, run, slow, solve
from judge import Judge
from problems import degenerate, fits, reliability

from trasm_jax import Status, multistart


def case_of(name, kind="degenerate"):
    return reliability.load({"name": name, "kind": kind})[0]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("valley_to_infinity", "in x[0] and x[2],"),
        ("plateau", "in x,"),
        ("separable_classes", "in x,"),
    ],
)
def test_a_place_that_is_only_flat(name, named):
    solution = solve(**degenerate.NOT_MINIMA[name][0])
    assert solution.status == Status.FLAT and not solution.success and named in solution.message
    assert not Judge(case_of(name))(solution.x).solved


@pytest.mark.slow
@pytest.mark.parametrize("f", [lambda x: 1 + 1 / x, lambda x: 1 + 1 / (1 + x**2)])
def test_centring_follows_a_valley_to_its_verdict(f):
    solution = solve(f, x0=1.0, bounds=(0.1, None), method="centred")
    assert solution.status == Status.FLAT and solution.x > 1e6


@pytest.mark.thorough
@pytest.mark.parametrize("name", degenerate.MINIMA)
def test_a_minimum_that_looks_flat(name):
    case = case_of(name)
    solution = solve(**case.arguments)
    assert solution.success and Judge(case)(solution.x).solved


T = np.linspace(0, 50, 12)


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        # Its amplitude is exactly zero, so the rate is free.
        (dict(f=lambda p: ((p[0] * jnp.exp(-p[1] * T) + 1) ** 2).sum(), bounds=(0, None)), [0]),
    ]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in (
            (dict(f=lambda p: jnp.exp(-p[0]) + p[1] ** 2, eq=lambda p: p[0] - 60), [60, 0]),
            (dict(f=lambda p: (1e13 * jnp.exp(-p[0]) - 1) ** 2 + p[1] ** 2), [np.log(1e13), 0]),
            (dict(f=lambda p: 1 + 1e-12 * (p[0] - 1e3) ** 2 + (p[1] - 1) ** 2), [1e3, 1]),
        )
    ],
)
def test_a_tiny_exp_or_slope_need_not_be_a_plateau(problem, x):
    solution = solve(**problem, x0=[25.0, 2.0])
    assert solution.success
    close(solution.x[: len(x)], x, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        dict(f=lambda x: 1 / x[0] + x[1] ** 2, bounds=(np.array([0.1, -9]), None)),
        dict(f=lambda x: (jnp.tanh(x[0]) - 2) ** 2 + x[1] ** 2),
        dict(f=lambda x: x[1], eq=lambda x: x[0] * x[1] - 1, bounds=(0, None)),
        # Only the classes' boundary holds a point of each.
        dict(
            f=lambda w: jax.nn.softplus(
                np.array([1, 1, -1, -1]) * (w[0] + w[1] * np.array([0, 1, 1, 2]))
            ).sum()
        ),
    ],
)
def test_no_success_on_the_way_to_infinity(problem):
    assert solve(**problem, x0=[1.0, 1.0]).status in (Status.FLAT, Status.STALLED)


@pytest.mark.slow
def test_no_success_in_a_curved_valley_where_the_radius_stays_small():
    """Biggs's three exponentials, from the customary start, merge as their sizes grow."""
    t = 0.1 * np.arange(1, 14)
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)

    def c(x):
        return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y

    solution = solve(c=c, x0=[1, 2, 1, 1, 1, 1], max_steps=3000)
    assert not solution.success or np.abs(solution.x).max() < 100


def test_a_likelihood_whose_shape_runs_to_infinity():
    """Weibull's tends to Gumbel's, and these data are skewed further than that."""
    x = 22 - 3 * np.random.default_rng(0).exponential(size=40) ** 1.5

    def surprise(p):
        z = (x - p[1]) / p[2]
        return -jnp.sum(jnp.log(p[0] / p[2]) + (p[0] - 1) * jnp.log(z) - z ** p[0])

    bounds = [0, -np.inf, 0], [np.inf, x.min(), np.inf]
    solution = solve(surprise, x0=[1.0, x.min() - 2, 1], bounds=bounds)
    assert solution.status == Status.FLAT and solution.x[0] > 1e3


@pytest.mark.thorough
def test_multistart_lists_no_minima_along_a_valley():
    c = degenerate.NOT_MINIMA["valley_to_infinity"][0]["c"]
    starts = np.random.default_rng(0).uniform(0, [20, 3, 10], (16, 3))
    assert all(minimum.objective < 1e-8 for minimum in multistart(None, c, starts).minima)


def test_a_poor_step_onto_a_plateau_is_refused():
    case = case_of("Eckerle4", "squares")
    solution = solve(**case.arguments)
    assert solution.success
    close(solution.x, fits.NIST["Eckerle4"]["certified"], 1e-6)


@pytest.mark.parametrize("name", ["MGH17", *slow("depreciation", "nls_zero_start", "sigmoid_far")])
def test_no_fit_succeeds_above_its_best(name):
    case = fits.HARD.get(name) or case_of(name, "squares")
    solution = solve(**case.arguments)
    assert not solution.success or Judge(case).measure(solution.x)[0] < case.best * (1 + 1e-6)


@pytest.mark.parametrize("name", ["low_rank(6)", *slow("thomson(7)", "thomson(20)")])
def test_minima_that_are_not_isolated(name):
    case, starts = reliability.load({"name": name, "kind": "symmetric"})
    judge = Judge(case)
    for x0 in starts:
        solution = solve(**case.arguments | {"x0": x0})
        assert solution.success and solution.steps <= 60 and judge(solution.x).solved


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["c", *slow("f")])
def test_float32_says_when_rounding_hides_a_decrease(loss):
    run(
        """
        from trasm_jax import Status, solve
        def residuals(p, t, y):
            return p[0] + p[1] * t + p[2] * t**2 - y
        loss = {"c": residuals, "f": lambda *a: (residuals(*a) ** 2).sum()}[sys.argv[1]]
        u = np.arange(35.0) - 17
        for seed in range(4):
            y = 50 + 0.8 * u + 0.01 * u**2 + np.random.default_rng(seed).normal(size=35)
            years, centred = (
                solve(**{sys.argv[1]: loss}, x0=np.zeros(3), args=(t, y)) for t in (u + 2007, u)
            )
            assert centred.success and abs(centred.x[2] - 0.01) < 0.01
            assert years.status == Status.STALLED and "float64" in years.message, years
        """,
        loss,
        JAX_ENABLE_X64="0",
    )

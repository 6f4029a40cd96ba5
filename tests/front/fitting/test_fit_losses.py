"""Least squares and minimax, against their closed forms and a linear program."""

import numpy as np
import pytest
from helpers import close, fit
from scipy import optimize, stats

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 5, 40)
Y = 1 + 2 * X + RNG.normal(size=40)
WEIGHTS = RNG.uniform(0.5, 2, 40)
DESIGN = np.c_[np.ones(40), X]


def line(x, level, slope):
    return level + slope * x


@pytest.mark.thorough
def test_least_squares_has_the_textbook_errors_and_p_values():
    result, known = fit(line, X, Y, loss="squares"), stats.linregress(X, Y)
    close(result.params, {"level": known.intercept, "slope": known.slope})
    close(result.standard_errors(), {"level": known.intercept_stderr, "slope": known.stderr})
    close(result.residuals, Y - known.intercept - known.slope * X)
    tail = 2 * stats.t.sf(abs(known.intercept / known.intercept_stderr), 38)
    (row,) = (row for row in result.summary().splitlines() if row.startswith("level"))
    assert row.split()[4] == f"{tail:.3f}"


def test_weights_multiply_the_squares():
    root = np.sqrt(WEIGHTS)
    known, (total,), *_ = np.linalg.lstsq(DESIGN * root[:, None], Y * root)
    result = fit(line, X, Y, [0, 0], loss="squares", weights=WEIGHTS)
    close(([*result.params.values()], result.loss), (known, total))


@pytest.mark.slow
def test_a_binding_constraint_turns_the_errors_into_the_bootstraps():
    result = fit(line, X, Y, [0, 0], loss="squares", ineq=lambda slope: slope - 1)
    close(result.params, {"level": np.mean(Y - X), "slope": 1})
    errors = result.standard_errors(resamples=400)
    assert errors["slope"] < 1e-8
    np.testing.assert_allclose(errors["level"], np.std(Y - X) / np.sqrt(40), rtol=0.15)


def test_minimax_agrees_with_a_linear_program():
    rows = np.c_[np.r_[DESIGN, -DESIGN] * np.tile(WEIGHTS, 2)[:, None], -np.ones(80)]
    known = optimize.linprog([0, 0, 1], rows, np.r_[Y * WEIGHTS, -Y * WEIGHTS], bounds=(None, None))
    result = fit(line, X, Y, [0, 0], loss="max", weights=WEIGHTS)
    close([*result.params.values(), result.loss], known.x)
    assert not result.undetermined


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"loss": "huber"}, "Unknown loss"),
        ({"loss": "squares", "quantile": 0.9}, "quantile needs"),
        ({"search": "always"}, "search must be"),
        ({"p0": [1, 2, 3]}, "level.*slope.*3 values"),
        ({"p0": {"slop": 1}}, "slop.*slope"),
        ({"model": lambda x, a, b: np.exp(a * x) + b}, "the model"),
    ],
)
def test_bad_options_are_errors(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**{"model": line, "x": X, "y": Y} | change)

"""Fits from poor starts or none. Each loss is computed here, from the parameters alone."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, fit, slow
from problems.fits import HARD_DATA, NIST

from trasm_jax import Status

T = np.linspace(0, 4000, 30)
Y = 5e4 * np.exp(-T / 900) + 300


def decay(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def loss_of(entry, result, power):
    return float((np.abs(entry["model"](entry["x"], result.params) - entry["y"]) ** power).sum())


def cases(names, quick):
    return [*quick, *slow(*(name for name in names if name not in quick))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize("name", cases(HARD_DATA, ["depreciation"]))
def test_fits_from_public_questions_reach_their_best_loss(name):
    entry = HARD_DATA[name]
    result = fit(entry["model"], entry["x"], entry["y"], entry["p0"])
    assert loss_of(entry, result, 1) <= entry["best"] * (1 + 1e-6) + 1e-12


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases(NIST, ["Eckerle4"]))
def test_least_squares_reaches_the_certified_values_and_errors(name):
    entry = NIST[name]
    for start in ("start1", "start2"):
        result = fit(entry["model"], entry["x"], entry["y"], entry[start], loss="squares")
        assert result.success and not result.undetermined
        np.testing.assert_allclose(result.params, entry["certified"], rtol=1e-4)
        if entry["certified_rss"] > 1e-20:  # Below that, the residuals are rounding.
            np.testing.assert_allclose(result.loss, entry["certified_rss"], rtol=1e-8)
            np.testing.assert_allclose(result.standard_errors(), entry["certified_sd"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gauss1", "Gauss3", "ENSO"])
def test_peaks_and_waves_are_found_from_all_ones(name):
    """Whether Gauss2's are found changes with the last bits of its data."""
    entry = NIST[name]
    ones = np.ones_like(entry["start1"])
    result = fit(entry["model"], entry["x"], entry["y"], ones, loss="squares", search=True)
    assert loss_of(entry, result, 2) <= entry["certified_rss"] * (1 + 1e-6)


def test_no_start_is_needed_and_the_results_have_the_models_names():
    """Without t = 0, the model is flat at a start of all ones."""
    result = fit(decay, T[1:], Y[1:])
    assert result.searched and list(result.params) == ["size", "rate", "floor"]
    np.testing.assert_allclose([*result.params.values()], [5e4, 1 / 900, 300], rtol=1e-7)
    assert fit(decay, T[1:], Y[1:]).params == result.params


@pytest.mark.parametrize("p0", [[4e4, 1e-3, 0], {"rate": 1e-3, "floor": 0, "size": 4e4}])
def test_a_good_start_is_kept(p0):
    for search in ("auto", True):
        result = fit(decay, T, Y, p0, search=search)
        assert not result.searched
        close(result.params["floor"], 300)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["absolute", *slow("squares", "max")])
@pytest.mark.parametrize("offset", [1e5, 1e6])
def test_a_gain_that_is_only_rounding_does_not_replace_the_start(loss, offset):
    result = fit(decay, T, Y + offset, [4e4, 1e-3, offset], loss=loss, search=True)
    assert not result.searched
    np.testing.assert_allclose([*result.params.values()], [5e4, 1 / 900, 300 + offset], rtol=1e-7)


def test_without_the_search_a_dead_parameter_is_named():
    with pytest.warns(UserWarning, match="do not determine rate") as caught:
        result = fit(decay, T, Y, [1, 10, 1], search=False)  # The exp underflows to zero.
    assert len(caught) == 1 and not result.searched and result.undetermined == ["rate"]
    assert np.abs(result.residuals).sum() > 1e4 and "rate" in repr(result)
    close([fit(decay, T, Y, [1, rate, 1]).params["floor"] for rate in (1, 10)], [300, 300])


@pytest.mark.thorough
def test_redundant_parameters_are_named_and_get_no_p_value():
    x = np.linspace(0, 2, 20)
    y = 3 * np.exp(0.5 * x) + 0.01 * np.cos(40 * x)
    with pytest.warns(UserWarning, match="do not determine a, b:") as caught:
        result = fit(lambda x, a, b, c: a * jnp.exp(b + c * x), x, y, [1, 1, 1], loss="squares")
    assert len(caught) == 1 and result.undetermined == ["a", "b"] and not result.searched
    errors = result.standard_errors()
    assert np.isnan([errors["a"], errors["b"]]).all() and 0 < errors["c"] < 0.01
    lines = {line.split()[0]: line for line in result.summary().splitlines()}
    assert "not determined" in lines["a"] and "0.000" in lines["c"]


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["absolute", "squares", "max"])
def test_data_with_no_best_curve_are_not_a_success(loss):
    """The straight line is the limit of ever slower and larger decays."""
    with warnings.catch_warnings(action="ignore"):
        result = fit(
            decay, [0, 1, 2, 3], [9, 8, 6, 2], [10, 1, 0], loss=loss, bounds=([0, 0, None], None)
        )
    assert int(result.solution.status) != Status.CONVERGED


@pytest.mark.slow
def test_the_search_keeps_to_bounds_and_constraints_at_each_quantile():
    y = Y + 100 * np.sin(T)
    options = dict(
        bounds=({"rate": 0}, {"floor": 200}), ineq=lambda size: size - 4.9e4, quantile=[0.2, 0.8],
        weights=1 + np.arange(30) % 3,
    )  # fmt: skip
    result, known = fit(decay, T, y, **options), fit(decay, T, y, [4e4, 1e-3, 0], **options)
    assert result.searched.any() and not known.searched.any()
    assert (result.params["floor"] <= 200).all() and (result.params["size"] <= 4.9e4 + 1e-4).all()
    close(result.loss, known.loss)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [False, True])
def test_tall_data_are_searched_and_the_answer_is_for_all_rows(centred):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 4000, 6000))
    y = 5e4 * np.exp(-t / 900) + 300 + 50 * rng.standard_cauchy(6000)

    def model(t, p):
        return p["size"] * jnp.exp(-p["rate"] * (t - centred * t.mean())) + p["floor"]

    result = fit(model, t, y, {"size": 1, "rate": 0.1, "floor": 1}, search=True)
    known = fit(model, t, y, {"size": 1e4, "rate": 1e-3, "floor": 0})
    close(result.loss, known.loss, 1e-9)


@pytest.mark.slow
def test_of_two_answers_that_differ_in_sign_the_one_like_p0_is_returned():
    def ring(t, size, rate, frequency, phase):
        return size * jnp.exp(-rate * t) * jnp.cos(frequency * t + phase)

    t = np.linspace(0, 6, 120)
    for frequency, phase in [(3.1, -0.8), (7.7, -2.0), (12.3, 0.5), (17.0, -1.3)]:
        result = fit(ring, t, np.asarray(ring(t, 2.5, 0.4, frequency, phase)))
        close(result.params["frequency"], frequency)

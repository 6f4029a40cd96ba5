"""What users of `curve_fit` and lmfit reach for, against `curve_fit` itself."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, fit
from scipy.optimize import curve_fit

from trasm_jax import plot

T = np.linspace(0, 4, 30)
SIGMA = np.linspace(0.05, 0.3, 30)


def decay(t, size, rate, base):
    return size * jnp.exp(-rate * t) + base


Y = np.asarray(3 * np.exp(-1.2 * T) + 0.5) + SIGMA * np.random.default_rng(0).normal(size=30)
SQUARES = dict(p0=[2, 1, 0.1], loss="squares")


def same(result, expected, free=slice(None)):
    close(np.array([*result.params.values()])[free], expected[0], 1e-5)
    np.testing.assert_allclose(np.asarray(result.covariance())[free][:, free], expected[1], 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.2, SIGMA])
def test_sigma_and_the_covariance(sigma, absolute):
    options = dict(sigma=sigma, absolute_sigma=absolute)
    result, expected = fit(decay, T, Y, **SQUARES, **options), curve_fit(decay, T, Y, **options)
    same(result, expected)
    close([*result.standard_errors().values()], np.diag(expected[1]) ** 0.5, 1e-4)
    assert ("P>|z|" in result.summary()) == absolute


@pytest.mark.parametrize("p0", [[2, 5, 0.1], [2, 0.1], {"size": 2}, None])
def test_a_fixed_parameter_has_no_error_and_costs_no_freedom(p0):
    result = fit(decay, T, Y, p0, loss="squares", fixed={"rate": 1.1}, bounds=({"size": 0}, None))
    same(result, curve_fit(lambda t, size, base: decay(t, size, 1.1, base), T, Y), [0, 2])
    assert result.params["rate"] == 1.1 and not result.undetermined
    assert result.standard_errors()["rate"] == 0 and not result.covariance()[1].any()
    words = " ".join(result.summary().split())
    assert "rate 1.1 fixed" in words and "Df Residuals: 28" in words


def test_fixing_one_of_two_that_only_act_together_determines_the_other():
    def model(t, p):
        return p["a"] * jnp.exp(p["b"][0] - p["b"][1] * t)

    result = fit(model, T, Y, {"a": 1.0, "b": np.ones(2)}, loss="squares", fixed={"b[0]": 0})
    size, rate = curve_fit(lambda t, a, b: a * np.exp(-b * t), T, Y)[0]
    close(result.params, {"a": size, "b": [0, rate]}, 1e-4)
    assert not result.undetermined


@pytest.mark.slow
def test_with_the_absolute_loss_sigma_divides_and_the_covariance_is_the_bootstraps():
    result = fit(decay, T, Y, [2, 1, 0.1], sigma=SIGMA, fixed={"base": 0.5})
    close(result.loss, np.abs(result.residuals / SIGMA).sum() / 2)
    close(
        result.params, fit(decay, T, Y, [2, 1, 0.1], weights=1 / SIGMA, fixed={"base": 0.5}).params
    )
    covariance, errors = result.covariance(3, 50), result.standard_errors(3, 50)
    close(np.diag(covariance) ** 0.5, [*errors.values()])
    assert covariance[0, 1] > 0 and errors["base"] == 0


@pytest.mark.thorough
def test_complex_data():
    def impedance(w, series, parallel, time):
        return series + parallel / (1 + 1j * w * time)

    def both(w, *p):
        return np.r_[impedance(w, *p).real, impedance(w, *p).imag]

    w = np.geomspace(0.1, 30, 20)
    y = impedance(w, 1, 5, 0.4) + np.random.default_rng(0).normal(size=(20, 2)) @ [0.05, 0.05j]
    result = pickle.loads(pickle.dumps(fit(decay, T, Y + 0j, **SQUARES)))
    close(result.params, fit(decay, T, Y, **SQUARES).params)
    result = fit(impedance, w, y, [2, 2, 1], loss="squares")
    same(result, curve_fit(both, w, np.r_[y.real, y.imag], [2, 2, 1]))
    np.testing.assert_allclose(result.predict(w) + result.residuals, y)
    close(result.loss, (np.abs(result.residuals) ** 2).sum())
    assert plot.residuals(result).lines


@pytest.mark.slow
def test_a_fixed_value_may_be_traced():
    def loss(rate):
        return fit(decay, T, Y, **SQUARES, fixed={"rate": rate}).loss

    close(jax.vmap(loss)(jnp.array([1.0, 1.4])), [loss(1.0), loss(1.4)])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(sigma=SIGMA, weights=SIGMA), "sigma and weights"),
        (dict(sigma=0), "sigma must be positive"),
        (dict(sigma=SIGMA - 0.06), r"sigma must be positive.*rows \[0, 1\]"),
        (dict(sigma=np.eye(30)), "sigma must be one number"),
        (dict(sigma=np.r_[np.nan, SIGMA[1:]]), "sigma or weights holds NaN"),
        (dict(absolute_sigma="yes"), "absolute_sigma must be"),
        (dict(absolute_sigma=True, loss="max"), "absolute_sigma needs"),
        (dict(fixed=["rate"]), "fixed must map"),
        (dict(fixed={"speed": 1}), "fixed names 'speed'"),
        (dict(fixed={"rate": np.nan}), "fixed.'rate'. must be finite"),
        (dict(fixed={"rate": -1}, bounds=(0, None)), "fixed.'rate'. is outside"),
        (dict(y=Y * 1j, loss="absolute"), "complex y needs"),
    ],
)
def test_a_bad_value_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(decay, T, **dict(y=Y) | SQUARES | options)

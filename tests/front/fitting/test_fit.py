import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, fit
from problems import DATA

ENGEL = pd.read_csv(DATA / "engel.csv")


def line(x, p):
    return p[0] + p[1] * x


def saturation(x, p):
    return p["a"] * x / (p["b"] + x)


def test_stack_loss_from_a_data_frame():
    frame = pd.read_csv(DATA / "stackloss.csv")
    x, y = frame.iloc[:, :3], frame[["stack.loss"]]
    result = fit(lambda x, p: p[0] + x @ p[1:], x, y, [0, 0, 0, 0])
    close(
        (result.loss, result.params),
        (21.04057971, [-39.689855, 0.831884, 0.573913, -0.060870]),
        1e-6,
    )
    named = fit(
        lambda x, p: p[0] + sum(p[k + 1] * x[name] for k, name in enumerate(frame.columns[:3])),
        x,
        y,
        [0] * 4,
    )
    close(named.predict(x), result.predict(x))


def test_engel_quantiles_in_one_batch():
    result = fit(line, ENGEL.income, ENGEL.foodexp, [0, 0], quantile=[0.1, 0.5, 0.9])
    assert result.success.all() and result.predict([1, 2]).shape == (3, 2)
    close(result.loss, [3869.932161, 8779.966324, 3391.983711], 1e-8)
    close(
        result.params, [[110.141574, 0.401766], [81.482247, 0.560181], [67.350872, 0.686299]], 1e-6
    )


def test_theophylline():
    subject = pd.read_csv(DATA / "theoph.csv").query("Subject == 1")
    result = fit(
        lambda t, p: p[0] * (jnp.exp(-p[1] * t) - jnp.exp(-p[2] * t)),
        list(subject.Time), list(subject.conc), [10, 0.1, 1.5],
    )  # fmt: skip
    close((result.loss, result.params), (2.064494472, [10.71852, 0.048702, 1.794009]), 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("x_unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("y_unit", [1e-9, 1, 1e9])
def test_units_do_not_matter(x_unit, y_unit):
    treated = pd.read_csv(DATA / "puromycin.csv").query("state == 'treated'")
    p0 = {"a": 150.0 * y_unit, "b": 0.2 * x_unit}
    result = fit(saturation, treated.conc * x_unit, treated.rate * y_unit, p0)
    assert result.success
    close(result.loss / y_unit, 43.00191991)
    close((result.params["a"] / y_unit, result.params["b"] / x_unit), (215.448, 0.07168), 1e-5)
    for p0 in ([0.0, 0.0], [1.0, 1.0]):
        result = fit(line, ENGEL.income * x_unit, ENGEL.foodexp * y_unit, p0)
        assert result.success
        close(result.params / y_unit * np.array([1, x_unit]), [81.482247, 0.560181], 1e-6)


@pytest.mark.slow
def test_a_fit_under_vmap_and_grad():
    def level(p0, shift):
        return fit(lambda x, p: line(x, p) + shift, [0, 1, 2, 3, 4], [1, 3, 5, 70, 9], p0).params[0]

    close(jax.vmap(level, (0, None))(jnp.eye(2), 0.0), [1, 1])
    close(jax.grad(level, 1)(jnp.ones(2), 0.0), -1, 1e-6)


def test_weights_count_as_repeats():
    weights = np.arange(len(ENGEL)) % 3
    repeated = ENGEL.loc[ENGEL.index.repeat(weights)]
    weighted = fit(line, ENGEL.income, ENGEL.foodexp, [0, 0], weights=weights, quantile=0.3)
    plain = fit(line, repeated.income, repeated.foodexp, [0, 0], quantile=0.3)
    close((weighted.params, weighted.loss), (plain.params, plain.loss))


@pytest.mark.thorough
def test_constraints_on_the_parameters():
    x, y = (np.arange(5), np.ones(5)), 2 * np.arange(5)
    result = fit(
        lambda x, p: p[0] * x[0] + p[1] * x[1] + p[2], x, y, [0, 0, 0],
        eq=lambda p: p[1] - p[2], ineq=lambda p: p[0] - 1, bounds=(None, [9, 0.25, 9]),
    )  # fmt: skip
    close(result.params, [1, 0.25, 0.25])


def test_nan_rows_are_named_or_dropped():
    x, y = [0, 1, None, 3, 4, 5], pd.Series([1, 3, 5, 7, pd.NA, 11], dtype="Int64")
    with pytest.raises(ValueError, match=r"rows \[2, 4\].*nan_policy"):
        fit(line, x, y, [0, 0])
    close(fit(line, x, y, [0, 0], nan_policy="omit").params, [1, 2])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": [1, 2]}, "y has 2 rows"),
        ({"weights": [1, 2]}, "weights must have shape"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"model": lambda x, p: p[0] + x[:, None] * x}, r"returns shape \(3, 3\)"),
        ({"model": lambda x, p: p[0]}, "returns shape"),
        ({"y": [1, np.inf, 2]}, r"infinite in rows \[1\]"),
        ({"x": ["a", "b", "c"]}, "x must be"),
        ({"quantile": 1}, "quantile must be"),
        ({"nan_policy": "drop"}, "nan_policy"),
    ],
)
def test_bad_data_is_an_error(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**{"model": line, "x": [1, 2, 3], "y": [1, 2, 3], "p0": [0, 0]} | change)


@pytest.mark.thorough
def test_the_interval_has_the_asymptotic_width_and_the_summary_shows_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    result = fit(line, x, 1 + 2 * x + rng.normal(size=400), [0, 0])
    lower, upper = interval = result.conf_int(jax.random.key(0), resamples=200)
    assert interval.failed == 0 and (lower < result.params).all() and (result.params < upper).all()
    np.testing.assert_allclose(upper - lower, 2 * 1.96 * np.sqrt(np.pi / 2 / 400), rtol=0.35)
    table = result.summary(jax.random.key(0), resamples=200)
    assert all(word in table for word in ("coef", "std err", "P>|z|", "[0.025", f"{upper[1]:.4g}"))
    assert "loss" in repr(result) and "<table>" in result._repr_html_()

    hurried = result._regression._replace(options=result._regression.options | {"max_steps": 1})
    with pytest.warns(UserWarning, match="resamples did not converge"):
        assert (
            type(result)(result.solution, result.quantile, hurried, False)
            .conf_int(0, resamples=50)
            .failed
            > 0
        )

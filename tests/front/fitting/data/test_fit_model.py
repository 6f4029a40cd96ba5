"""`fit` calls the model that the user wrote, on the data that the user gave."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, fit, slow

from trasm_jax._versions.names import enable_x64

T = np.linspace(0, 1, 20)
FRAME = pd.DataFrame({"time": T, "dose": np.cos(7 * T)})
Y = 2 * T + 7 * np.cos(7 * T)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda X, a, b: a * X[0] + b * X[1], FRAME),
        (lambda X, a, b: a * X[X.columns[0]] + b * X[-1], FRAME),
        (lambda X, a, b: sum(k * v for k, v in zip((a, b), X.values(), strict=True)), dict(FRAME)),
        *[
            pytest.param(model, FRAME, marks=pytest.mark.slow)
            for model in (
                lambda X, a, b: a * X["time"] * len(X) / 20 + b * X["dose"],
                lambda X, a, b: a * X.time * X.shape[0] / 20 + b * X.dose,
            )
        ],
    ],
)
def test_a_table_keeps_its_order_and_its_length(model, x):
    result = fit(model, x, Y, [1, 1])
    close([result.params, result.predict(FRAME[["dose", "time"]])], [{"a": 2, "b": 7}, Y])


def test_predict_matches_columns_by_name():
    result = fit(lambda X, p: X @ p, FRAME, Y, [0, 0])
    for x in (FRAME[["dose", "time"]], FRAME.assign(note="a"), dict(FRAME), FRAME.to_numpy()):
        close(result.predict(x), Y)
    with pytest.raises(ValueError, match=r"lacks the columns \['dose'\]"):
        result.predict(FRAME.rename(columns={"dose": "age"}))
    with pytest.warns(UserWarning, match="by position"):
        close(result.predict(pd.DataFrame(FRAME.to_numpy())), Y)


def running(x, a):
    return a * jnp.cumsum(x)


EARLY = np.arange(20) < 5


@pytest.mark.parametrize(
    "leave_out",
    [
        lambda y: dict(y=y + EARLY, weights=1.0 * ~EARLY),
        lambda y: dict(y=np.where(EARLY, np.nan, y), nan_policy="omit"),
        lambda y: dict(y=np.ma.array(y + EARLY, mask=EARLY), nan_policy="omit"),
        lambda y: dict(y=list(np.ma.array(y + EARLY, mask=EARLY)), nan_policy="omit"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*converting a masked element")
def test_a_model_that_mixes_rows_is_given_those_that_are_left_out(leave_out):
    result = fit(running, 1 + T, p0=1.0, **leave_out(2 * np.cumsum(1 + T)))
    close([result.params, result.residuals], [2, np.zeros(15)])


@pytest.mark.slow
def test_rows_that_it_cannot_be_given_bring_a_warning_and_others_may_be_infinite():
    with pytest.warns(UserWarning, match="mixes its rows"):
        fit(running, np.where(EARLY, np.nan, T), T, 1.0, nan_policy="omit")
    y = np.r_[np.nan, np.log(3 * T[1:]) + 0.5]
    close(fit(lambda t, a: jnp.log(a * t) + t.mean(), T, y, 1.0, nan_policy="omit").params, 3)


START = 1_700_000_000


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [np.int64, np.int32, pd.Series, list])
def test_long_integers_are_not_rounded_to_the_float32_of_y(kind):
    t = START + np.arange(0, 300, 5)
    y = (5 * np.exp(-(t - START) / 60)).astype(np.float32)
    with enable_x64(False):
        result = fit(lambda t, a, tau: a * jnp.exp((START - t) / tau), kind(t), y, [4, 50])
    close(result.params, {"a": 5, "tau": 60}, 1e-5)


def test_integers_that_even_float64_rounds_bring_a_warning():
    t = 2**60 + np.arange(20) * 100
    with pytest.warns(UserWarning, match="integers that float64 rounds"):
        fit(lambda t, a, b: a * (t - 2.0**60) + b, t, T, [1, 1], search=False)


@pytest.mark.thorough
@pytest.mark.parametrize("draw", [jax.random.normal, *slow(jax.random.uniform)])
@pytest.mark.filterwarnings("ignore:trasm_jax was given float64")
def test_random_numbers_are_those_that_the_user_sees(draw):
    def model(x, p):
        return jnp.cos(9 * x[:, None] * draw(jax.random.key(0), (3,))) @ p

    with enable_x64(False), pytest.warns(UserWarning, match="random numbers"):
        y = np.asarray(model(T, jnp.array([1.0, 2, 3])), float)
        found = np.asarray(fit(model, T, y, np.ones(3)).params)
    close(found, [1, 2, 3], 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "p0"),
    [
        (lambda x, *p: sum((p[k] * x**k for k in range(len(p) // 2 * 2)), 0 * x), [1, 1]),
        (lambda x, *p: jnp.polyval(jnp.array(p[::-1]), x), (1.0, 1.0)),
        (lambda x, a, *more: a + sum(more) * x, np.ones(2)),
        (lambda x, a, b=0.0: a + b * x, {"a": 1, "b": 1}),
        (lambda x, a, b=0.0: a + b * x, [1, 1]),
        (lambda x, a=0.0, b=0.0: a + b * x, [1, 1]),
        (lambda x, **p: p["a"] + p["b"] * x, {"a": 1, "b": 1}),
        (lambda x, p, scale=1.0: scale * p[0] + p[1] * x, [1, 1]),
        (lambda *arguments: arguments[1][0] + arguments[1][1] * arguments[0], [1, 1]),
    ],
)
def test_signatures(model, p0):
    close(fit(model, T, 3 + 2 * T, p0, search=False).params, [3, 2])


@pytest.mark.slow
def test_named_parameters_before_starred_ones():
    result = fit(lambda x, a, b, *more: a + b * x + more[0] * x**2, T, 3 + T**2, [1, 1, 0])
    close([result.params[name] for name in ("a", "b", "p2")], [3, 0, 1])

"""Data as pandas and NumPy hold them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, fit, solve

from trasm_jax._versions.names import enable_x64

DAYS = pd.date_range("2020-01-01", periods=6)
FRAME = pd.DataFrame(
    {
        "note": list("abcdef"),
        "t": np.arange(6.0),
        "spare": [1, np.nan, 3, np.nan, 5, 6],
        "day": DAYS,
        "y": [1, 3, 5, 70, 9, 11.0],
    }
)


def line(t, level, slope):
    return level + slope * t


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        FRAME.day,
        FRAME.day - DAYS[0],
        DAYS.tz_localize("UTC"),
        DAYS.to_period("D"),
        list(DAYS.date),
        np.array([*DAYS[:5], "NaT"], "datetime64[D]"),
    ],
)
def test_dates_and_durations_are_refused_with_the_conversion(times):
    with pytest.raises(TypeError, match=r"x holds dates.*np.timedelta64"):
        fit(line, times, FRAME.y)
    with pytest.raises(TypeError, match="y holds dates"):
        fit(line, FRAME.t, times)


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda frame, a, b: a + b * frame["t"], FRAME),
        (lambda frame, a, b: a + b * frame.t, FRAME),
        (lambda table, a, b: a + b * table["t"], dict(FRAME)),
        (lambda matrix, a, b: a + b * matrix[:, 0], FRAME[["t", "spare"]].to_numpy()),
    ],
)
def test_columns_that_are_not_read_do_not_matter(model, x):
    result = fit(model, x, FRAME.y, [0, 0], nan_policy="omit")
    close(result.residuals, [0, 0, 0, 63, 0, 0])
    close(result.predict(x), 1 + 2 * FRAME.t.to_numpy())


def test_a_faulty_column_that_is_read_is_named():
    with pytest.raises(TypeError, match=r"x\['day'\] holds dates"):
        fit(lambda frame, a, b: a + b * frame.day, FRAME, FRAME.y)
    with pytest.raises(ValueError, match=r"NaN in rows \[1, 3\]"):
        fit(lambda frame, a, b: a + b * frame.spare, FRAME, FRAME.y)
    with pytest.raises(KeyError, match="time"):
        fit(lambda frame, a, b: a + b * frame["time"], FRAME, FRAME.y)


def test_a_series_can_be_the_start():
    p0 = pd.Series({"slope": 0.0, "level": 0.0})
    for model in (line, lambda t, p: p["level"] + p["slope"] * t):
        close(fit(model, FRAME.t, FRAME.y, p0).params, {"level": 1, "slope": 2})
    close(fit(lambda t, p: p[0] + p[1] * t, FRAME.t, FRAME.y, pd.Series([0, 0])).params, [1, 2])


def test_rows_are_matched_by_position_with_a_warning_if_the_labels_disagree():
    with pytest.warns(UserWarning, match="indexes"):
        result = fit(line, FRAME.t, FRAME.y[::-1], [0, 0])
    close(result.params, {"level": 11, "slope": -2})


def test_float64_data_are_fitted_in_float64_whatever_the_default():
    t = 1e7 + np.arange(6) / 8
    with enable_x64(False):
        result = fit(line, t - 1e7, 3 + t, [0, 0])
        stored = pickle.loads(pickle.dumps(result))
        arrays = [result.params["level"], result.loss, result.residuals, stored.predict([1 / 64])]
        assert all(isinstance(a, jax.Array) and a.dtype == np.float64 for a in arrays)
        assert jnp.ones(1).dtype == np.float32
    assert abs(float(arrays[-1][0]) - (1e7 + 3 + 1 / 64)) < 1e-6


@pytest.mark.filterwarnings("ignore")
def test_a_float64_result_can_be_used_in_a_float32_solve():
    with enable_x64(False):
        slope = fit(line, FRAME.t, FRAME.y, [0, 0]).params["slope"]
        closed = solve(lambda x: (x - slope) ** 2, x0=0.0)
        passed = solve(lambda x, k: (x - k - 1) ** 2, x0=slope, args=(slope,))
    assert closed.success and passed.success
    close((closed.x, passed.x), (2, 3), 1e-5)


@pytest.mark.slow
def test_float32_data_stay_so():
    with enable_x64(False):
        result = fit(line, jnp.asarray(FRAME.t), jnp.asarray(FRAME.y))
    assert result.params["slope"].dtype == np.float32
    close(result.params, {"level": 1, "slope": 2}, 1e-5)


T, U = np.linspace(0, 1, 12), np.cos(np.arange(12))


def plane(x, a, b):
    return x @ jnp.array([a, b])


@pytest.mark.thorough
@pytest.mark.parametrize("labels", [(1, 2), (1, 0), (10, 20), (0.0, 2.0)])
def test_integer_labels_are_never_positions(labels):
    frame, (first, second) = pd.DataFrame(np.c_[T, U], columns=labels), labels
    result = fit(lambda x, a, b: a * x[first] + b * x[second], frame, 2 * T + 3 * U, [1, 1])
    close(result.params, [2, 3])
    if {*labels} != {0, 1}:
        with pytest.raises((KeyError, ValueError)):
            fit(lambda x, a, b: a * x[0] + b * x[1], frame, 2 * T + 3 * U, [1, 1])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"dose": pd.Categorical([*range(11), None]), "n": np.arange(12) ** 2}),
        pd.DataFrame({"dose": pd.array([*range(11), None], "Int8"), "n": np.arange(12) ** 2}),
        pl.DataFrame({"dose": [*range(11), None], "n": np.arange(12) ** 2}),
    ],
)
def test_a_missing_entry_is_missing_whatever_the_other_columns_hold(frame):
    y = 2 * np.arange(12.0) + 3 * np.arange(12) ** 2
    for model in (plane, lambda x, a, b: a * x["dose"] + b * x.n):
        result = fit(model, frame, y, [1, 1], loss="squares", nan_policy="omit")
        close([result.params, len(result.residuals)], [2, 3, 11])
        with pytest.raises(ValueError, match=r"NaN in rows \[11\]"):
            fit(model, frame, y, [1, 1])


def test_polars():
    frame = pl.DataFrame({"note": [*"abcdefghijkl"], "t": T, "y": 1 + 2 * T, "error": 0.1 + T})
    by_series = fit(line, frame["t"], frame["y"], [0, 0], sigma=frame["error"])
    by_frame = fit(lambda x, a, b: a + b * x.t, frame, frame["y"], [0, 0])
    close([by_series.params, by_frame.params], [1, 2] * 2)
    close(by_frame.predict(frame.head(2)), 1 + 2 * T[:2])
    with pytest.raises(TypeError, match=r"x\['note'\] must be"):
        fit(lambda x, a, b: a + b * x.note, frame, frame["y"], [0, 0])
    with pytest.raises(TypeError, match="x holds dates"):
        fit(line, pl.Series([*DAYS.date]), FRAME.y, [0, 0])


def test_a_matrix_may_have_equal_labels():
    frame = pd.DataFrame(np.c_[T, U], columns=["t", "t"])
    close(fit(plane, frame, 2 * T + 3 * U, [1, 1]).predict(frame), 2 * T + 3 * U)


@pytest.mark.parametrize("labels", [("t", "u"), (5, 7)])
def test_a_row_is_predicted_by_its_labels(labels):
    result = fit(plane, pd.DataFrame(np.c_[T, U], columns=labels), 2 * T + 3 * U, [1, 1])
    close(result.predict(pd.Series([0.0, 1], labels[::-1])), 2)
    close(result.predict(pd.Series([0.0, 1])), 3)
    if labels[0] == "t":
        with pytest.raises(ValueError, match=r"lacks the columns \['u'\]"):
            result.predict(pd.Series({"t": 1.0, "v": 0.0}))


@pytest.mark.parametrize("errors", [{"sigma": 0.0}, {"sigma": -1.0}, {"weights": -np.inf}])
def test_an_omitted_row_may_have_any_error(errors):
    ((name, value),), spoilt = errors.items(), np.arange(12) == 3
    errors = {name: np.where(spoilt, value, 0.1), "nan_policy": "omit"}
    close(fit(line, T, np.where(spoilt, np.nan, 1 + 2 * T), [0, 0], **errors).params, [1, 2])
    close(fit(line, np.where(spoilt, np.nan, T), 1 + 2 * T, [0, 0], **errors).params, [1, 2])
    with pytest.raises(ValueError, match=r"rows \[3\]"):
        fit(line, T, 1 + 2 * T, [0, 0], **errors)


@pytest.mark.parametrize("wrap", [lambda model: model, jax.jit])
def test_a_column_that_is_an_index_is_named(wrap):
    model = wrap(lambda x, p: x["t"] * p[x["plate"]])
    frame = FRAME.assign(plate=[0, 1] * 3)
    with pytest.raises(TypeError, match=r"integers in x\['plate'\], but.*astype"):
        fit(model, frame, frame.y, [1.0, 1])

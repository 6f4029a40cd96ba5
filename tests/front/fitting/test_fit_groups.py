"""Fits to groups, beside `curve_fit` and lmfit."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, fit, slow
from scipy.optimize import curve_fit, linprog

import trasm_jax
from trasm_jax import FitResult, Status
from trasm_jax._front.fitting.groups import separate

P0 = [90.0, 1.0, 1.2]
DOSES = np.r_[0, np.geomspace(0.01, 100, 11)]


def hill(dose, top, ec50, slope):
    return top * dose**slope / (ec50**slope + dose**slope)


def line(t, level, slope):
    return level + slope * t


def plates(lengths, labels=None):
    """With their rows shuffled."""
    rng = np.random.default_rng(0)
    code = rng.permutation(np.repeat(np.arange(len(lengths)), lengths))
    frame = pd.DataFrame({"plate": code if labels is None else np.array(labels)[code]})
    frame["dose"] = DOSES[frame.groupby("plate").cumcount() % len(DOSES)]
    frame["sigma"] = rng.uniform(1, 3, len(code))
    truth = hill(frame.dose, 100, 10 ** rng.uniform(-1, 0, len(lengths))[code], 1.5)
    return frame.assign(y=truth + frame.sigma * rng.normal(size=len(code)))


FRAME = plates([24, 12, 15], ["c", "a", "b"])
SQUARES = {"loss": "squares", "sigma": FRAME.sigma, "groups": FRAME.plate}


def by_curve_fit(rows, **options):
    with np.errstate(all="ignore"):
        return curve_fit(hill, rows.dose, rows.y, P0, rows.sigma, xtol=1e-13, ftol=1e-13, **options)


@pytest.mark.thorough
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_with_nothing_shared_each_group_has_its_own_fit(absolute_sigma):
    result = fit(hill, FRAME.dose, FRAME.y, P0, absolute_sigma=absolute_sigma, **SQUARES)
    assert isinstance(result, FitResult) and result.groups.tolist() == ["a", "b", "c"]
    assert result.success.tolist() == [True] * 3 and [*result.params] == ["top", "ec50", "slope"]
    errors, table, covariance = result.standard_errors(), result.to_frame(), result.covariance()
    for k, (label, rows) in enumerate(FRAME.groupby("plate")):
        values, matrix = by_curve_fit(rows, absolute_sigma=absolute_sigma)
        close([v[k] for v in result.params.values()], values, 1e-6)
        close([v[k] for v in errors.values()], np.sqrt(np.diag(matrix)), 1e-4)
        close(covariance[3 * k : 3 * k + 3, 3 * k : 3 * k + 3], matrix, 1e-4)
        close(table.loc[("ec50", label), "std err"], errors["ec50"][k])
        close(
            result.residuals[rows.index.to_numpy()],
            (rows.y - hill(rows.dose, *values)).values,
            1e-5,
        )
        close(result.loss[k], (((rows.y - hill(rows.dose, *values)) / rows.sigma) ** 2).sum())
    close(result.predict(FRAME.dose, FRAME.plate) + result.residuals, FRAME.y.values)
    assert result.predict(DOSES).shape == (3, 12) and result.predict(1.0, "b").shape == ()
    close(result.predict(DOSES)[1], result.predict(DOSES, "b"))
    assert result.summary().count("Group:") == 3 and "3 of 3" in result.message


@pytest.mark.thorough
def test_bands_and_statistics_are_lmfits():
    grouped = fit(hill, FRAME.dose, FRAME.y, P0, **SQUARES)
    rows = FRAME[FRAME.plate == "c"]
    alone = fit(hill, rows.dose, rows.y, P0, loss="squares", sigma=rows.sigma)
    starts = dict(zip(alone.params, P0, strict=True))
    theirs = lmfit.Model(hill).fit(
        rows.y.values, weights=1 / rows.sigma.values, dose=rows.dose.values, **starts
    )
    for name, value in {
        "aic": theirs.aic,
        "bic": theirs.bic,
        "r_squared": theirs.rsquared,
        "reduced_chi_square": theirs.redchi,
    }.items():
        close([getattr(alone, name), getattr(grouped, name)[2]], [value] * 2, 1e-6)
    width, curve = theirs.eval_uncertainty(sigma=0.9, dose=DOSES), theirs.eval(dose=DOSES)
    for band in (alone.band(DOSES, 0.9), grouped.band(DOSES, 0.9, groups="c")):
        close(band, [curve - width, curve + width], 1e-3)
    lower, upper = grouped.band(DOSES, 0.9, prediction=True, sigma=np.ones(12))
    close((upper - lower)[2] / 2, theirs.dely_predicted, 1e-3)
    typical = alone.band(0.0, 0.9, prediction=True)[1]
    close(typical, upper[2, 0] * np.sqrt((rows.sigma**2).mean()))
    with pytest.raises(ValueError, match='needs loss="squares"'):
        _ = fit(line, DOSES, DOSES, [1, 1]).aic


def test_shared_parameters_are_those_of_one_joint_fit():
    code = FRAME.plate.map("abc".index).to_numpy()

    def joint(dose, top, a, b, c, slope):
        return hill(dose, top, np.array([a, b, c])[code], slope)

    starts = {"top": 90, "a": 0.2, "b": 0.2, "c": 0.2, "slope": 1.2}
    theirs = lmfit.Model(joint).fit(
        FRAME.y.values, weights=1 / FRAME.sigma.values, dose=FRAME.dose.values, **starts
    )
    result = fit(hill, FRAME.dose, FRAME.y, P0, shared=["slope", "top"], **SQUARES)
    assert result.success and result.params["top"].shape == () != result.params["ec50"].shape
    table = result.to_frame()
    close(table.coef.values, [p.value for p in theirs.params.values()], 1e-5)
    close(table["std err"].values, [p.stderr for p in theirs.params.values()], 1e-3)
    close([result.aic, result.r_squared], [theirs.aic, theirs.rsquared])
    lower, upper = result.band(FRAME.dose, groups=FRAME.plate)
    close((upper - lower) / 2, theirs.eval_uncertainty(sigma=0.95), 1e-3)
    assert "ec50[b]" in result.summary() and "Student's t" in result.summary()
    close(pickle.loads(pickle.dumps(result)).predict(DOSES), result.predict(DOSES))


@pytest.mark.thorough
@pytest.mark.parametrize("shared", [(), ["slope"]])
@pytest.mark.parametrize("loss", ["absolute", "max"])
def test_the_other_losses_reach_the_linear_programs_value(loss, shared):
    t, y, code = np.log1p(FRAME.dose.values), FRAME.y.values, FRAME.plate.map("abc".index).values
    result = fit(
        line, t, y, [1, 1], loss=loss, groups=code, shared=shared, bounds=(None, {"level": 9})
    )
    member = np.eye(3)[code]
    design = np.c_[member, t if shared else member * t[:, None]]
    excess = np.eye(len(y)) if loss == "absolute" else np.ones((len(y), 1)) if shared else member
    n, count = design.shape[1], excess.shape[1]
    best = linprog(
        np.r_[np.zeros(n), np.ones(count)], np.block([[design, -excess], [-design, -excess]]),
        np.r_[y, -y], bounds=[(None, 9)] * 3 + [(None, None)] * (n - 3 + count),
    )  # fmt: skip
    assert np.all(result.success)
    close(np.sum(result.loss), best.fun / (2 if loss == "absolute" else 1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), "top"])
def test_fixed_values_and_constraints_hold_in_each_group(shared):
    result = fit(
        hill, FRAME.dose, FRAME.y, P0, shared=shared, fixed={"slope": 1.5},
        ineq=lambda ec50: 0.3 - ec50, **SQUARES,
    )  # fmt: skip
    assert np.all(result.success)
    close([result.params["slope"], result.params["ec50"].min()], [1.5] * 3 + [0.3])


@pytest.mark.slow
@pytest.mark.parametrize("shared", [["rate"], *slow(())])
def test_the_search_needs_no_start(shared):
    def wave(t, size, rate, phase):
        return size * jnp.exp(-rate * t) * jnp.cos(phase * t)

    t, code = np.tile(np.linspace(0, 5, 40), 3), np.repeat([0, 1, 2], 40)
    y = wave(t, np.array([50, 20, 5])[code], 0.3, np.array([4, 9, 14])[code])
    result = fit(wave, t, y, loss="squares", groups=code, shared=shared)
    assert np.all(result.success) and (not shared or result.searched)
    close(result.residuals, np.zeros(120), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), ["gain"]])
def test_a_model_that_mixes_its_rows_sees_one_group_at_a_time(shared):
    def filled(flow, level, gain):
        return level + gain * jnp.cumsum(flow)

    y = 2 * FRAME.groupby("plate").dose.cumsum() + FRAME.plate.map("abc".index)
    result = fit(
        filled,
        FRAME.dose,
        y.mask(FRAME.index % 7 == 1),
        [1, 1],
        groups=FRAME.plate,
        shared=shared,
        nan_policy="omit",
    )
    close([result.params["level"], result.params["gain"] * np.ones(3)], [0, 1, 2, 2, 2, 2])
    close(result.predict(FRAME.dose, FRAME.plate), y.values)


@pytest.mark.thorough
def test_quantiles_come_before_groups_and_a_fit_can_be_resumed():
    t, options = np.log1p(FRAME.dose), {"quantile": [0.3, 0.8], "groups": FRAME.plate}
    result = fit(line, t, FRAME.y, [1, 1], **options)
    rows = FRAME.plate == "b"
    close(result.loss[1, 1], fit(line, t[rows], FRAME.y[rows], [1, 1], quantile=0.8).loss)
    assert result.params["slope"].shape == (2, 3) and result.predict(DOSES).shape == (2, 3, 12)
    first = fit(line, t, FRAME.y, [1, 1], groups=FRAME.plate)
    again = fit(line, t, FRAME.y, [1, 1], groups=FRAME.plate, warm_start=first.solution)
    assert again.solution.steps.max() < first.solution.steps.min()
    close(pickle.loads(pickle.dumps(again)).loss, first.loss)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["squares", *slow("absolute", "max")])
def test_many_groups_are_a_batch_and_agree_with_their_own_fits(loss, monkeypatch):
    frame = plates([24, 20] * 20)
    frame.loc[frame.plate == 5, "dose"] = 1.0  # Its parameters are not determined.
    alone, ordinary = [], separate.fitted
    monkeypatch.setattr(separate, "fitted", lambda *a: alone.append(1) or ordinary(*a))
    options = {"loss": loss, "search": False, "bounds": (0, None)}
    with pytest.warns(UserWarning, match=r"determine .*ec50\[5\]"):
        result = trasm_jax.fit(
            hill, frame.dose, frame.y, P0, sigma=frame.sigma, groups=frame.plate, **options
        )
    assert len(alone) == 1 and np.delete(result.success, 5).all()
    for k in (0, 1, 39):
        rows = frame[frame.plate == k]
        own = fit(hill, rows.dose, rows.y, P0, sigma=rows.sigma, **options)
        close(
            [jax.tree.map(lambda v, k=k: v[k], result.params), result.loss[k]],
            [own.params, own.loss],
            1e-6,
        )
        if loss == "squares":
            close(result.standard_errors()["ec50"][k], by_curve_fit(rows)[1][1, 1] ** 0.5, 1e-4)


@pytest.mark.thorough
def test_a_poor_group_does_not_lose_the_others():
    frame = pd.concat([FRAME, pd.DataFrame({"plate": ["d", "e"], "dose": 1, "y": [50, np.nan]})])
    with pytest.warns(UserWarning) as caught:
        result = fit(
            hill,
            frame.dose,
            frame.y,
            P0,
            loss="squares",
            groups=frame.plate,
            nan_policy="omit",
            search=False,
        )
    assert "No row is left in the groups ['e']" in str(caught[0].message)
    assert result.undetermined == ["top[d]", "ec50[d]", "slope[d]"]
    assert result.success[:3].all() and result.solution[4].status == Status.NONFINITE
    known = [True] * 3 + [False] * 2
    assert np.isfinite(result.standard_errors()["top"]).tolist() == known
    assert np.isfinite(result.band(2.0)[0]).tolist() == known
    assert len(result.to_frame()) == 15 and "\ne: " in result.message and "[d]" in repr(result)


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", None],
        [2, 1, float("nan")],
        np.array([2, 1, np.nan]),
        pd.Series(["b", "a", None], dtype="category"),
        pd.Series([2, 1, None], dtype="Int64"),
        pl.Series(["b", "a", None]),
        np.array(["2021", "2020", "NaT"], "datetime64[ns]"),
        [("b", 1), ("a", 2), None],
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_of_any_kind_may_be_missing(labels):
    index = [0, 1, 0, 1, 0, 1, 2]
    groups = [labels[k] for k in index] if isinstance(labels, list) else labels[index]
    t, y = np.arange(7.0), [1, 5, 1, 5, 1, 5, 99]
    with pytest.raises(ValueError, match=r"no label in rows \[6\]"):
        fit(line, t, y, [0, 0], groups=groups)
    result = fit(line, t, y, [0, 0], groups=groups, nan_policy="omit")
    close([result.params["level"], result.predict(3.0, result.groups[1])], [5, 1, 1])


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"shared": ["tpo"], "groups": FRAME.plate}, r"'tpo', but the parameters are \["),
        ({"shared": ["top"]}, "needs groups"),
        ({"groups": "plate"}, "one label for each of the 51 rows"),
        ({"groups": [1, "a", 2] * 17}, "of one kind"),
        ({"groups": FRAME.plate, "warm_start": 1}, "same groups"),
    ],
)
def test_bad_groups_are_refused(options, error):
    with pytest.raises((ValueError, TypeError), match=error):
        fit(hill, FRAME.dose, FRAME.y, P0, **options)


def test_an_unknown_label_is_refused_in_a_prediction():
    with pytest.raises(ValueError, match="holds z, and the fit has no such group"):
        fit(hill, FRAME.dose, FRAME.y, P0, **SQUARES).predict(1.0, "z")


@pytest.mark.parametrize("shared", slow((), ["slope"]))
def test_the_bootstrap_keeps_each_row_in_its_group(shared):
    rng, code = np.random.default_rng(0), np.repeat([0, 1], [300, 30])
    t = rng.uniform(size=330)
    result = fit(line, t, t + code + rng.laplace(size=330), [0, 0], groups=code, shared=shared)
    interval = result.conf_int(resamples=200)
    widths = interval[1]["level"] - interval[0]["level"]
    assert (
        not np.any(interval.failed)
        and widths[1] > 1.5 * widths[0]
        and "bootstrap" in repr(interval)
    )
    lower, upper = result.band(0.0, resamples=200)
    close([lower, upper], [interval[0]["level"], interval[1]["level"]])
    lower, upper = result.band(0.5, prediction=True, groups=0, resamples=200)
    assert upper - lower == pytest.approx(2 * np.log(20), rel=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize("groups", [None, *slow([0, 1] * 6)])
def test_a_model_with_a_loop_is_never_evaluated_at_a_start_outside_the_bounds(groups):
    seen = []

    def root(t, square):
        jax.debug.callback(lambda value: seen.append(float(value)), square)
        return t * jax.lax.while_loop(
            lambda r: jnp.abs(r * r - square) > 1e-13, lambda r: (r + square / r) / 2, 9.0
        )

    result = fit(lambda t, p: root(t, p[0]), DOSES, 2 * DOSES, [50.0], bounds=(1, 9), groups=groups)
    jax.effects_barrier()
    close(np.unique(np.round(result.params, 6)), [4])
    assert min(seen) >= 1 and max(seen) <= 9


@pytest.mark.thorough
def test_a_fit_that_is_out_of_time_does_not_search():
    result = fit(hill, FRAME.dose, FRAME.y, quantile=[0.3, 0.5], time_limit=1e-9)
    assert (result.solution.status == Status.TIME_LIMIT).all() and not result.searched.any()


@pytest.mark.slow
def test_many_groups_with_a_shared_parameter_are_a_sparse_problem():
    code = np.repeat(np.arange(1500), 6)
    t = np.cos(np.arange(len(code)))
    result = trasm_jax.fit(line, t, code + 2 * t, [0, 0], groups=code, shared="slope", sparse=True)
    close(result.params, {"level": np.arange(1500), "slope": 2}, 1e-6)

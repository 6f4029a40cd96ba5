"""What users pickled with a release still opens, whole, and works."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from examples import DISC, T, Y, worst
from helpers import ROOT, close, run, solve

from trasm_jax import FitResult, MultistartResult, Solution, Status, plot

FOLDERS = sorted((ROOT / "tests" / "released").glob("[0-9]*"))


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def load(request):
    def read(name):
        old = pickle.loads((request.param / f"{name}.pickle").read_bytes())
        assert repr(pickle.loads(pickle.dumps(old))) == repr(old) and old._repr_html_()
        return old

    return read


@pytest.mark.thorough
def test_each_loads_in_a_process_that_has_imported_nothing():
    paths = [path for folder in FOLDERS for path in folder.glob("*.pickle")]
    code = """
        import pickle
        sys.path.append(sys.argv[1])
        for path in sys.argv[2:]:
            for name in [name for name in sys.modules if name.startswith(("trasm", "examples"))]:
                del sys.modules[name]
            print(type(pickle.load(open(path, "rb"))).__name__)
    """
    kinds = run(code, ROOT / "tests" / "released", *paths).split()
    assert len(kinds) == len(paths) and {*kinds} == {"Solution", "MultistartResult", "FitResult"}


def test_a_solution(load):
    old = load("solution")
    assert isinstance(old, Solution) and old.success and "Converged" in old.message
    close((old.x, old.objective, old.multipliers.ineq), ({"a": [-1, -1], "b": 2}, -1, 0.5))
    close((old.multipliers.upper["b"], old.history.x["b"][old.steps]), (2, 2))
    assert jax.tree.map(np.asarray, old).message == old.message
    assert plot.convergence(old).lines
    again = solve(**DISC, warm_start=old)
    assert again.success and again.steps <= 1

    failure = load("failure")
    assert failure.status == Status.MAX_STEPS and "max_steps" in failure.message
    close(solve(**DISC, warm_start=failure).x, old.x)


@pytest.mark.parametrize("name", ["multistart", "multistart_read"])
def test_a_multistart(load, name):
    old = load(name)
    assert isinstance(old, MultistartResult) and old.best.success and old.best.message
    close(sorted((float(m.x), m.count) for m in old.minima), [(-2, 3), (2, 3)])
    close(old.starts, np.linspace(-3, 3, 6))
    assert len(set(old.labels[:3])) == 1 and old.labels[0] != old.labels[-1]


@pytest.mark.thorough
def test_a_fit(load):
    old = load("fit")
    assert isinstance(old, FitResult) and old.success and old.quantile == 0.5
    close((old.params, old.predict([10.0])), ({"level": 1, "slope": 2}, [21]))
    close(old.loss, np.abs(Y - 1 - 2 * T).sum() / 2)
    lower, upper = old.conf_int(0, resamples=20)
    assert lower["slope"] <= 2 <= upper["slope"] <= 5 + 1e-8
    assert "slope" in old.summary(resamples=20) and plot.fit(old, level=None).lines

    assert load("fit_quantiles").predict(T).shape == (2, 8)
    close(load("fit_sparse").params, old.params)


@pytest.mark.thorough
@pytest.mark.parametrize("load", FOLDERS[1:], indirect=True, ids=lambda folder: folder.name)
def test_kinks_and_named_fits(load):
    old = load("kinks")
    again = solve(worst, warm_start=old)
    assert old.success and again.success
    close([old.objective, again.objective], [worst(old.x)] * 2)

    named, frame = load("fit_named"), pd.DataFrame({"t": T, "u": T**2})
    (slope, level), covariance = np.polyfit(T, Y, 1, cov=True)
    close((named.params, named.predict(frame)), (dict(level=level, slope=slope), level + slope * T))
    close(named.standard_errors()["slope"], covariance[0, 0] ** 0.5)
    assert named.undetermined == [] and not named.searched
    close(load("fit_matrix").predict(frame), T + 5 * T**2)

"""The results that each release pickles for `test_released.py`.

With a release on the path, `python -c "import examples; examples.write('1')"` makes its folder.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import trasm_jax

T = np.arange(8.0)
Y = 1 + 2 * T + np.array([0, 0.1, -0.1, 0, 30, 0.2, -0.2, 0])
DISC = {
    "f": lambda p: p["a"].sum() + (p["b"] - 3) ** 2,
    "ineq": lambda p: p["a"] @ p["a"] - 2,
    "bounds": (-5, 2),
}


def line(t, p):
    return p["level"] + p["slope"] * t


def gentle(p):
    return p["slope"] - 5


def wells(x):
    return x**2 - 4


def worst(x):
    return jnp.abs(x[0] + x[1] * T - Y).max()


def named(frame, level, slope):
    return level + slope * frame.t


def added_in_format_2():
    frame = pd.DataFrame({"note": list("abcdefgh"), "t": T, "u": T**2})
    return {
        "kinks": trasm_jax.solve(worst, x0=np.zeros(2)),
        "fit_named": trasm_jax.fit(named, frame, Y, loss="squares"),
        "fit_matrix": trasm_jax.fit(product, frame[["t", "u"]], T + 5 * T**2, [0, 0]),
    }


def product(matrix, p):
    return matrix @ p


def write(version):
    jax.config.update("jax_enable_x64", True)
    start, p0 = {"a": jnp.ones(2), "b": 0.0}, {"level": 0.0, "slope": 0.0}
    many = trasm_jax.multistart(None, wells, np.linspace(-3, 3, 6))
    results = {
        "solution": trasm_jax.solve(**DISC, x0=start, history=True, max_steps=20),
        "failure": trasm_jax.solve(**DISC, x0=start, max_steps=1),
        "multistart": trasm_jax.MultistartResult(many.all, many.starts),
        "multistart_read": (many, many.best, many.minima)[0],
        "fit": trasm_jax.fit(line, T, Y, p0, ineq=gentle),
        "fit_quantiles": trasm_jax.fit(line, T, Y, p0, quantile=[0.3, 0.5]),
        "fit_sparse": trasm_jax.fit(line, T, Y, p0, sparse=trasm_jax.Sparsity()),
    }
    if int(version) >= 2:
        results |= added_in_format_2()
    for name, result in results.items():
        (Path(__file__).parent / version / f"{name}.pickle").write_bytes(pickle.dumps(result))

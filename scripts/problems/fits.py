"""NIST's 27 nonlinear regressions, and fits with the data and starts of public questions.

Each model is model(x, p). A hard fit's `best` is the least known sum of absolute residuals. For
`step_logistic` it is an infimum, which a slope growing without limit approaches.
"""

import json
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import DATA, Case


def saturation(x: Array, p: Array) -> Array:
    return p[0] * (1 - jnp.exp(-p[1] * x))


def chwirut(x: Array, p: Array) -> Array:
    return jnp.exp(-p[0] * x) / (p[1] + p[2] * x)


def two_peaks(x: Array, p: Array) -> Array:
    def peak(height: Array, centre: Array, width: Array) -> Array:
        return height * jnp.exp(-((x - centre) ** 2) / width**2)

    return p[0] * jnp.exp(-p[1] * x) + peak(p[2], p[3], p[4]) + peak(p[5], p[6], p[7])


def three_decays(x: Array, p: Array) -> Array:
    return sum(p[k] * jnp.exp(-p[k + 1] * x) for k in (0, 2, 4))


def rational(degree: int) -> Callable:
    def model(x: Array, p: Array) -> Array:
        top = p[0] + sum(p[k] * x**k for k in range(1, degree + 1))
        return top / (1 + sum(p[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def enso(x: Array, p: Array) -> Array:
    def wave(period: Array | int, a: Array, b: Array) -> Array:
        angle = 2 * jnp.pi * x / period
        return a * jnp.cos(angle) + b * jnp.sin(angle)

    return p[0] + wave(12, p[1], p[2]) + wave(p[3], p[4], p[5]) + wave(p[6], p[7], p[8])


NIST_MODELS = {
    "Bennett5": lambda x, p: p[0] * (p[1] + x) ** (-1 / p[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, p: p[0] * x ** p[1],
    "ENSO": enso,
    "Eckerle4": lambda x, p: p[0] / p[1] * jnp.exp(-0.5 * ((x - p[2]) / p[1]) ** 2),
    "Gauss1": two_peaks,
    "Gauss2": two_peaks,
    "Gauss3": two_peaks,
    "Hahn1": rational(3),
    "Kirby2": rational(2),
    "Lanczos1": three_decays,
    "Lanczos2": three_decays,
    "Lanczos3": three_decays,
    "MGH09": lambda x, p: p[0] * (x**2 + p[1] * x) / (x**2 + p[2] * x + p[3]),
    "MGH10": lambda x, p: p[0] * jnp.exp(p[1] / (x + p[2])),
    "MGH17": lambda x, p: p[0] + p[1] * jnp.exp(-p[3] * x) + p[2] * jnp.exp(-p[4] * x),
    "Misra1a": saturation,
    "Misra1b": lambda x, p: p[0] * (1 - (1 + p[1] * x / 2) ** -2),
    "Misra1c": lambda x, p: p[0] * (1 - (1 + 2 * p[1] * x) ** -0.5),
    "Misra1d": lambda x, p: p[0] * p[1] * x / (1 + p[1] * x),
    "Nelson": lambda x, p: p[0] - p[1] * x[:, 0] * jnp.exp(-p[2] * x[:, 1]),
    "Rat42": lambda x, p: p[0] / (1 + jnp.exp(p[1] - p[2] * x)),
    "Rat43": lambda x, p: p[0] / (1 + jnp.exp(p[1] - p[2] * x)) ** (1 / p[3]),
    "Roszman1": lambda x, p: p[0] - p[1] * x - jnp.arctan(p[2] / (x - p[3])) / jnp.pi,
    "Thurber": rational(3),
}


HARD_MODELS = {
    "growth_offset": lambda x, p: p[0] * jnp.exp(-p[1] * x) + p[2],
    "sigmoid_far": lambda x, p: 1 / (1 + jnp.exp(-p[1] * (x - p[0]))),
    "depreciation": lambda x, p: p[0] * jnp.exp(-p[1] * x) + p[2],
    "nls_zero_start": lambda x, p: p[0] * jnp.exp(-p[2] * x) + p[1],
    "step_logistic": lambda x, p: p[0] / (1 + jnp.exp(-(p[1] + p[2] * x))),
    "exp_over_h": lambda x, p: jnp.exp(p[0] * x) / p[1],
    "chlorine": lambda x, p: p[2] - p[0] * jnp.exp(-p[1] * x),
    "diode_overflow": lambda x, p: p[0] * (jnp.exp(x / p[1]) - 1),
    "steep_decay": lambda x, p: p[0] * jnp.exp(p[1] * x),
    "zero_row_4pl_good_start": lambda x, p: (p[0] - p[3]) / (1 + (x / p[2]) ** p[1]) + p[3],
    "zero_row_stretched": lambda x, p: jnp.exp(-((x / p[0]) ** p[1])),
    "exp_of_year": lambda x, p: p[0] * jnp.exp(p[1] * x),
}


def _read(raw: dict[str, Any], model: Callable) -> dict[str, Any]:
    entry = {k: np.array(v, float) if isinstance(v, list) else v for k, v in raw.items()}
    if raw.get("name") == "Nelson":  # NIST fits its logarithm.
        entry["y"] = np.log(entry["y"])
    return entry | {"model": model}


def as_case(name: str, entry: dict[str, Any], start: Any, best: float, squares: bool) -> Case:
    def residuals(p: Array) -> Array:
        return entry["model"](entry["x"], p) - entry["y"]

    if squares:
        return Case(name, start, f=lambda p: (residuals(p) ** 2).sum(), best=best, scale=1e-12)
    return Case(name, start, c=residuals, best=best, scale=1e-4)


NIST = {
    raw["name"]: _read(raw, NIST_MODELS[raw["name"]])
    for raw in json.loads((DATA / "nist.json").read_text())
}
HARD_DATA = {
    name: _read(raw, HARD_MODELS[name])
    for name, raw in json.loads((DATA / "hard_fits.json").read_text()).items()
}
HARD = {name: as_case(name, e, e["p0"], e["best"], False) for name, e in HARD_DATA.items()}

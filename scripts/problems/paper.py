"""The l1 problems of Li's Fig. 7, Table 1 and equation (3.17), and Hock-Schittkowski 71.

The paper gives starts for the Rosenbrock problems only. The others, and the data, are those of
Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", or the customary ones.
Each minimum is a value on which two of IPOPT, Uno and SLSQP agree.
"""

import json
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import DATA, Case

_DATA = {key: np.array(row) for key, row in json.loads((DATA / "paper.json").read_text()).items()}


def bard(x: Array) -> Array:
    up = np.arange(1.0, 16.0)
    down = up[::-1]
    return _DATA["bard_y"] - x[0] - up / (x[1] * down + x[2] * np.minimum(up, down))


def el_attar_1(x: Array) -> Array:
    u, v = x
    return jnp.array([u * u + v - 10, u + v * v - 7, u * u - v**3 - 1])


def el_attar_2(x: Array) -> Array:
    u, v, w = x
    disc = u * u + v * v
    cubic = 2 * (u**3 + 3 * v * v + (5 * w - u + 1) ** 2)
    planes = [u + v + w - 1, u + v - w + 1]
    return jnp.array([disc + w * w - 1, disc + (w - 2) ** 2, *planes, cubic, u * u - 9 * w])


def el_attar_fit(x: Array) -> Array:
    t = np.linspace(0, 5, 51)
    decay = np.exp(-t)
    waves = 1.5 * decay**1.5 * np.sin(7 * t) + decay**2.5 * np.sin(5 * t)
    target = decay * (1 - decay) ** 2 / 2 + waves
    return x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t) - target


def freudenstein_roth(x: Array) -> Array:
    u, v = x
    return u + jnp.array([-(v**3) + 5 * v * v - 2 * v - 13, v**3 + v * v - 14 * v - 29])


def hettich(x: Array) -> Array:
    t = np.linspace(0.25, 1, 5)
    return (x[0] * t * t + x[1] * t + x[2]) ** 2 - x[3] + np.sqrt(t)


def jennrich_sampson(x: Array) -> Array:
    k = np.arange(1.0, 11.0)
    return 2 * (k + 1) - jnp.exp(x[0] * k) - jnp.exp(x[1] * k)


def kowalik_osborne(x: Array) -> Array:
    u = _DATA["kowalik_u"]
    return _DATA["kowalik_y"] - x[0] * (u * u + x[1] * u) / (u * u + x[2] * u + x[3])


def madsen(x: Array) -> Array:
    u, v = x
    return jnp.array([u * u + u * v + v * v, jnp.sin(u), jnp.cos(v)])


def osborne_1(x: Array) -> Array:
    t = np.linspace(0, 320, 33)
    return _DATA["osborne1_y"] - x[0] - x[1] * jnp.exp(-x[3] * t) - x[2] * jnp.exp(-x[4] * t)


def osborne_2(x: Array) -> Array:
    t = np.linspace(0, 6.4, 65)
    peaks = x[1:4] * jnp.exp(-x[5:8] * (t[:, None] - x[8:]) ** 2)
    return _DATA["osborne2_y"] - x[0] * jnp.exp(-x[4] * t) - peaks.sum(1)


def powell_badly_scaled(x: Array) -> Array:
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def powell_1970(x: Array) -> Array:
    u, v = x
    return jnp.array([u, 2 * v * v + 10 * u / (u + 0.1)])


def powell_singular(x: Array) -> Array:
    p, q, r, s = x.reshape(-1, 4).T
    rows = [p + 10 * q, np.sqrt(5) * (r - s), (q - 2 * r) ** 2, np.sqrt(10) * (p - s) ** 2]
    return jnp.array(rows).T.ravel()


def rosenbrock(sigma: float) -> Callable[[Array], Array]:
    return lambda x: jnp.array([sigma * (x[1] - x[0] ** 2), 1 - x[0]])


def modified_rosenbrock(x: Array) -> Array:
    return jnp.append(rosenbrock(10)(x), (x[0] - 1) / 11 - x[1] + 1.2)


def watson(x: Array) -> Array:
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)
    slope = powers[:, :-1] * np.arange(1, x.size) @ x[1:]
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.array([x[0], x[1] - x[0] ** 2 - 1]))


def wood(x: Array) -> Array:
    p, q, r, s = x
    root = np.sqrt(10)
    valleys = [10 * (q - p * p), 1 - p, 3 * root * (s - r * r), 1 - r]
    return jnp.array([*valleys, root * (q + s - 2), (q - s) / root])


# Name, residuals, start, minimum, and the evaluations that Fig. 7 reports.
_TABLE = [
    ("bard", bard, [1, 1, 1], 0.12433831572762025, 20),
    ("el_attar_5_1", el_attar_1, [1, 2], 0.4704242265533489, 7),
    ("el_attar_5_2", el_attar_2, [1, 1, 1], 7.894226734307024, 15),
    ("el_attar_51x6", el_attar_fit, [2, 2, 7, 0, -2, 1], 0.5598130653607193, 19),
    ("freudenstein_roth", freudenstein_roth, [0.5, -2], 9.897904190205118, 6),
    ("hettich", hettich, [0, -0.5, 1, 1.5], 0.007564721671236674, 32),
    ("jennrich_sampson", jennrich_sampson, [0.3, 0.4], 32.091941056553594, 34),
    ("kowalik_osborne", kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 0.0387679733591144, 19),
    ("madsen", madsen, [3, 1], 1.0, 35),
    ("osborne_1", osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 0.029391187567613886, 26),
    (
        "osborne_2",
        osborne_2,
        [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5],
        1.1552475811392466,
        44,
    ),
    ("powell_badly_scaled", powell_badly_scaled, [0, 1], 0.0, 32),
    ("powell_singular_4", powell_singular, [3, -1, 0, 1], 0.0, 15),
    ("powell_singular_40", powell_singular, [3, -1, 0, 1] * 10, 0.0, 16),
    ("rosenbrock_10", rosenbrock(10), [-1.2, 1], 0.0, 10),
    ("rosenbrock_100", rosenbrock(100), [-1.2, 1], 0.0, 15),
    ("rosenbrock_1000", rosenbrock(1000), [-1.2, 1], 0.0, 19),
    ("watson_4", watson, [0] * 4, 0.6018564162040142, 20),
    ("watson_6", watson, [0] * 6, 0.19357913432957066, 16),
    ("watson_9", watson, [0] * 9, 0.005107246107003305, 25),
    ("wood", wood, [-3, -1, -3, -1], 0.0, 8),
    ("powell_1970", powell_1970, [3, 1], 0.0, None),
    ("modified_rosenbrock", modified_rosenbrock, [1 + 100 * 2**-52] * 2, 0.09956887739078688, None),
]
_OTHER_MINIMA = {"freudenstein_roth": (0.0,), "wood": (2.0, 4.0)}

CASES = {
    name: Case(name, np.array(x0, float), c=c, best=best, other_minima=_OTHER_MINIMA.get(name, ()))
    for name, c, x0, best, _ in _TABLE
}
FIGURE_7 = {name: count for name, *_, count in _TABLE if count}
TABLE_1 = {"rosenbrock_10": 12, "rosenbrock_100": 14, "rosenbrock_1000": 24}

HS71 = Case(
    "hs71",
    np.array([1.0, 5.0, 5.0, 1.0]),
    f=lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    eq=lambda x: jnp.sum(x * x) - 40,
    ineq=lambda x: 25 - x[0] * x[1] * x[2] * x[3],
    bounds=(1.0, 5.0),
    best=17.0140172891563,
)

"""Large problems that no constant or rule of the solver was tuned on.

One that guides a change belongs in another file from then on.
"""

from typing import Any

import numpy as np

from . import Case
from .fields import grid_edges
from .large import Algebra, trapezia
from .real import split


def lander(size: int, algebra: Algebra) -> Case:
    """Land on the Moon in 80 s with the least fuel, in kilometres and tonnes."""
    dt = 80 / (size - 1)

    def descent(x: Any) -> Any:
        *states, side, up, thrust = split(x, size, 8)
        _, _, u, v, mass = states
        rates = u, v, side / mass, up / mass - 0.00162, -thrust / 3
        rows = [s[:1] - first for s, first in zip(states, (-2, 2, 0.06, -0.04, 8), strict=True)]
        ends = [state[size - 1 :] for state in states[:4]]
        return algebra.join([*rows, *ends, *trapezia(states, rates, dt)])

    def engine(x: Any) -> Any:
        side, up, thrust = split(x, size, 3, 5 * size)
        return 1e3 * (side**2 + up**2 - thrust**2)

    left = np.linspace(1, 0, size)
    x0 = np.r_[-2 * left, 2 * left, np.repeat([0.03, -0.02, 8, 0, 0.015, 0.02], size)]
    lower = np.repeat([-np.inf, 0, -np.inf, -np.inf, 5, -np.inf, 0, 0.005], size)
    upper = np.repeat([*[np.inf] * 7, 0.04], size)
    return Case(
        "lander", x0, lambda x: -x[5 * size - 1], eq=descent, ineq=engine, bounds=(lower, upper)
    )


def insulin(size: int, algebra: Algebra) -> Case:
    """Dose insulin over a day of three meals, by Bergman's minimal model of blood sugar."""
    dt = 1440 / (size - 1)
    minute = dt * np.arange(size)
    meals = sum(2.5 * np.exp(-(((minute - at) / 40) ** 2)) for at in (480, 780, 1140))

    def body(x: Any) -> Any:
        sugar, action, level, dose = split(x, size, 4)
        uptake = 0.01 * (140 - sugar) - 1e-3 * action * sugar
        rates = uptake + meals, 0.013 * level - 0.025 * action, dose / 12 - 0.09 * level
        rows = trapezia((sugar, action, level), rates, dt)
        return algebra.join([sugar[:1] - 140, action[:1], level[:1], *rows])

    def harm(x: Any) -> Any:
        risk = algebra.math.log(x[:size] / 100) ** 2
        return dt * algebra.total(risk + 2e-5 * x[3 * size :] ** 2)

    bounds = np.repeat([80, -np.inf, -np.inf, 0], size), np.repeat([180, np.inf, np.inf, 60], size)
    return Case("insulin", np.repeat([120.0, 1, 1, 5], size), harm, eq=body, bounds=bounds)


def polymer(size: int, algebra: Algebra) -> Case:
    """A chain of rigid links that resists bending, pulled across a corrugated surface."""
    t = np.linspace(0, 1, size)

    def energy(z: Any) -> Any:
        x, y = split(z, size, 2)
        bends = sum(algebra.total((v[2:] - 2 * v[1:-1] + v[:-2]) ** 2) for v in (x, y))
        surface = algebra.total((y - 2 * algebra.math.sin(x / 8)) ** 2)
        return 5 * bends + 0.05 * surface - 0.5 * x[size - 1]

    def links(z: Any) -> Any:
        x, y = split(z, size, 2)
        return algebra.join([x[:1], y[:1], (x[1:] - x[:-1]) ** 2 + (y[1:] - y[:-1]) ** 2 - 1])

    return Case("polymer", np.r_[(size - 1) * t, 0 * t], energy, eq=links)


def stores(size: int, algebra: Algebra) -> Case:
    """Price and make three goods in one factory, whose demand is seasonal and elastic."""
    week = np.arange(size)
    markets = [400 * (1 + 0.5 * np.sin(week / 8.3 + k)) for k in range(3)]

    def sales(x: Any) -> list[Any]:
        prices = split(x, size, 3)
        return [
            m * p ** -(1.8 + 0.3 * k) for k, (m, p) in enumerate(zip(markets, prices, strict=True))
        ]

    def stocks(x: Any) -> Any:
        rows = []
        for sold, made, kept in zip(
            sales(x), split(x, size, 3, 3 * size), split(x, size, 3, 6 * size), strict=True
        ):
            rows.append(kept - 0.98 * algebra.join([np.zeros(1), kept[:-1]]) - made + sold)
        return algebra.join(rows)

    def loss(x: Any) -> Any:
        pairs = zip(split(x, size, 3), sales(x), strict=True)
        made, kept = x[3 * size : 6 * size], x[6 * size :]
        costs = algebra.total(2 * made + 0.01 * made**2 + 0.05 * kept)
        return costs - sum(algebra.total(price * sold) for price, sold in pairs)

    return Case(
        "stores",
        np.repeat([5.0, 10, 10], 3 * size),
        loss,
        eq=stocks,
        ineq=lambda x: sum(split(x, size, 3, 3 * size)) - 40,
        bounds=(np.repeat([1.0, 0, 0], 3 * size), None),
    )


def hammock(size: int, algebra: Algebra) -> Case:
    """Where a hanging net of elastic cords comes to rest on a table, with its corners held."""
    count, (a, b) = size**2, grid_edges(size)
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.arange(size, dtype=float)] * 2))
    held = np.tile(np.isin(u, (0, size - 1)) & np.isin(v, (0, size - 1)), 3)
    x0 = np.r_[u, v, np.zeros(count)]

    def energy(x: Any) -> Any:
        parts = split(x, count, 3)
        length = algebra.math.sqrt(sum((part[a] - part[b]) ** 2 for part in parts))
        return 25 * algebra.total((length - 0.8) ** 2) + 0.1 * algebra.total(parts[2])

    floor = np.repeat([-np.inf, -np.inf, -4], count)
    return Case(
        "hammock", x0, energy, bounds=(np.where(held, x0, floor), np.where(held, x0, np.inf))
    )


def ratings(size: int, algebra: Algebra) -> Case:
    """The drifting strengths of six teams, from who won each day, with rare jumps."""
    rng = np.random.default_rng(8)
    true = np.cumsum((rng.random((6, size)) < 0.01) * rng.standard_normal((6, size)), 1).ravel()
    teams = rng.permuted(np.tile(np.arange(6), (size, 1)), axis=1) * size + np.arange(size)[:, None]
    home, away = teams[:, :3].ravel(), teams[:, 3:].ravel()
    won = np.sign(true[home] - true[away] + rng.logistic(size=len(home)))

    def surprise(x: Any) -> Any:
        losses = algebra.math.log(1 + algebra.math.exp(-won * (x[home] - x[away])))
        return algebra.total(losses) + 1e-3 * algebra.total(x**2)

    def jumps(x: Any) -> Any:
        return 4 * algebra.join([team[1:] - team[:-1] for team in split(x, size, 6)])

    return Case("ratings", np.zeros(6 * size), surprise, jumps)


def fin(size: int, algebra: Algebra) -> Case:
    """Shape a radiator's fin of a given volume, for the coolest root under a flow of heat."""
    dx = 1 / (size - 1)

    def heat(x: Any) -> Any:
        warmth, flow, width, volume = split(x, size, 4)
        rates = -flow / width, -2 * (warmth**4 - 0.01), width
        rows = trapezia((warmth, flow, volume), rates, dx)
        ends = [flow[:1] - 1, flow[size - 1 :], volume[:1], volume[size - 1 :] - 0.5]
        return algebra.join([*ends, *rows])

    t = np.linspace(0, 1, size)
    x0 = np.r_[np.ones(size), 1 - t, np.full(size, 0.5), t / 2]
    lower = np.repeat([0, -np.inf, 0.02, -np.inf], size)
    return Case("fin", x0, lambda x: x[0], eq=heat, bounds=(lower, None))


def qubit(size: int, algebra: Algebra) -> Case:
    """The weakest pulse that turns over two spins of different frequencies."""
    dt = 6 / (size - 1)

    def bloch(v: Any) -> Any:
        (p, q), rows = split(v, size, 2, 6 * size), []
        for k, offset in enumerate((-0.7, 1.0)):
            x, y, z = spin = split(v, size, 3, 3 * k * size)
            rates = q * z - offset * y, offset * x - p * z, p * y - q * x
            rows += [x[:1], y[:1], z[:1] - 1, *trapezia(spin, rates, dt)]
        return algebra.join(rows)

    def cost(v: Any) -> Any:
        return 10 * (v[3 * size - 1] + v[6 * size - 1]) + dt * algebra.total(v[6 * size :] ** 2)

    angle = np.linspace(0, np.pi, size)
    spin = np.r_[0 * angle, -np.sin(angle), np.cos(angle)]
    limit = np.repeat([np.inf, 0.9], [6 * size, 2 * size])
    x0 = np.r_[spin, spin, np.repeat([0.5, 0], size)]
    return Case("qubit", x0, cost, eq=bloch, bounds=(-limit, limit))


_SIZES = {
    lander: 400, insulin: 1440, polymer: 2000, stores: 520,
    hammock: 30, ratings: 600, fin: 1000, qubit: 600,
}  # fmt: skip
FAMILIES = {build.__name__: build for build in _SIZES}
SIZES = {build.__name__: size for build, size in _SIZES.items()}

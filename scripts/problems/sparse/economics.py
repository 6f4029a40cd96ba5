"""Growth, climate policy, traffic and pricing."""

from typing import Any

import numpy as np

from .. import Case
from .algebra import Algebra, grid_edges, split, trapezia


def growth(size: int, algebra: Algebra) -> Case:
    """Ramsey's economy: discounted log utility, with investment that cannot be undone."""
    productivity = 1 + 0.2 * np.sin(np.arange(size) / 15)

    def balances(x: Any) -> Any:
        capital, spent, saved = x[: size + 1], x[size + 1 : 2 * size + 1], x[2 * size + 1 :]
        output = productivity * capital[:-1] ** 0.33 - spent - saved
        return algebra.join([capital[:1] - 0.5, output, capital[1:] - 0.94 * capital[:-1] - saved])

    def loss(x: Any) -> Any:
        discount = np.exp(-4 * np.arange(size) / size)
        return -algebra.total(discount * algebra.math.log(x[size + 1 : 2 * size + 1]))

    lower = np.repeat([1e-3, 1e-3, 0], [size + 1, size, size])
    bounds = lower, np.full(len(lower), np.inf)
    return Case("growth", np.ones(3 * size + 1), loss, eq=balances, bounds=bounds)


def climate(size: int, algebra: Algebra) -> Case:
    """Abate emissions over three centuries, for the least discounted cost and damage."""
    dt, math = 300 / (size - 1), algebra.math
    year = dt * np.arange(size)
    worth, emissions = np.exp(-0.015 * year), 10 + 12 * (1 - np.exp(-year / 60))

    def earth(x: Any) -> Any:
        carbon, air, ocean, abated = split(x, size, 4)
        forcing = 5.35 * math.log(carbon / 590)
        uptake, mixing = 0.006 * (carbon - 590), 0.7 * (air - ocean)
        heating = (forcing - 1.2 * air - mixing) / 8
        rates = 0.6 * emissions * (1 - abated) - uptake, heating, mixing / 100
        rows = trapezia((carbon, air, ocean), rates, dt)
        return algebra.join([carbon[:1] - 880, air[:1] - 1.1, ocean[:1] - 0.3, *rows])

    def cost(x: Any) -> Any:
        _, air, _, abated = split(x, size, 4)
        return dt * algebra.total(worth * (0.003 * air**2 + 0.06 * abated**2.6))

    bounds = np.repeat([300.0, 0, 0, 0], size), np.repeat([np.inf, 2, np.inf, 1.1], size)
    return Case("climate", np.repeat([900, 1.5, 0.5, 0.5], size), cost, eq=earth, bounds=bounds)


def traffic(side: int, algebra: Algebra) -> Case:
    """Beckmann's equilibrium of the morning's traffic on a grid, bound for its centre."""
    rng, count, (a, b) = np.random.default_rng(2), side**2, grid_edges(side)
    tail, head = np.r_[a, b], np.r_[b, a]
    time, capacity = rng.uniform(1, 3, len(tail)), rng.uniform(200, 900, len(tail))
    homes, trips = np.delete(np.arange(count), count // 2), rng.uniform(0, 5, count - 1)

    def through(x: Any, ends: np.ndarray) -> Any:
        links = np.full((count, 4), len(ends))
        for node in range(count):
            own = np.flatnonzero(ends == node)
            links[node, : len(own)] = own
        return sum(algebra.join([x, np.zeros(1)])[column] for column in links[homes].T)

    return Case(
        "traffic",
        np.full(len(tail), 10.0),
        lambda x: algebra.total(time * (x + 0.03 * capacity * (x / capacity) ** 5)),
        eq=lambda x: through(x, tail) - through(x, head) - trips,
        bounds=(np.zeros(len(tail)), None),
    )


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

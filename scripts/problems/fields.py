"""Large problems from economics, medicine, hydropower, racing and circuit design."""

from typing import Any

import numpy as np

from . import Case
from .large import Algebra


def grid_edges(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each edge of a square grid."""
    node = np.arange(side**2).reshape(side, side)
    return (
        np.r_[node[:, :-1].ravel(), node[:-1].ravel()],
        np.r_[node[:, 1:].ravel(), node[1:].ravel()],
    )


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


def epidemic(size: int, algebra: Algebra) -> Case:
    """The least distancing that keeps an SIR epidemic within the hospitals' capacity."""
    dt = 300 / size

    def dynamics(x: Any) -> Any:
        well, ill, distance = (x[k * size : (k + 1) * size] for k in range(3))
        cases = dt * 0.3 * (1 - distance[1:]) * well[1:] * ill[1:]
        steps = [well[1:] - well[:-1] + cases, ill[1:] - ill[:-1] - cases + dt * 0.1 * ill[1:]]
        return algebra.join([well[:1] - 0.999, ill[:1] - 0.001, *steps])

    def cost(x: Any) -> Any:
        return dt * algebra.total(x[2 * size :] ** 2 + x[size : 2 * size])

    bounds = np.zeros(3 * size), np.repeat([1, 0.05, 0.8], size)
    return Case("epidemic", np.repeat([0.9, 0.01, 0.3], size), cost, eq=dynamics, bounds=bounds)


def reservoirs(size: int, algebra: Algebra) -> Case:
    """Three hydroelectric dams in a row, whose power is the product of flow and head."""
    hour = np.arange(size)
    price, rain = 40 + 15 * np.sin(hour / 3.82), 60 + 30 * np.cos(hour / 90)

    def parts(x: Any) -> list[Any]:
        return [x[k * size : (k + 1) * size] for k in range(6)]

    def water(x: Any) -> Any:
        series, inflow, rows = parts(x), rain, []
        for volume, flow in zip(series[:3], series[3:], strict=True):
            before = algebra.join([volume[size - 1 :], volume[:-1]])
            rows.append(volume - before - inflow + flow)
            inflow = flow + 0.2 * rain
        return algebra.join(rows)

    def loss(x: Any) -> Any:
        volume, flow = x[: 3 * size], x[3 * size :]
        head = 30 + 0.4 * algebra.math.sqrt(volume) - 2e-4 * flow**2
        return -algebra.total(np.tile(price, 3) * flow * head) / 100

    bounds = np.repeat([500.0, 10], 3 * size), np.repeat([5000.0, 160], 3 * size)
    return Case("reservoirs", np.repeat([2500.0, 50], 3 * size), loss, eq=water, bounds=bounds)


def racing(size: int, algebra: Algebra) -> Case:
    """The fastest lap of a circuit, within the tyres' grip and the engine's power."""
    angle, ds = np.linspace(0, 2 * np.pi, size, endpoint=False), 4000 / size
    bend, ahead = 0.012 * np.sin(5 * angle) * np.cos(2 * angle), (np.arange(size) + 1) % size

    def motion(x: Any) -> Any:
        return x[ahead] ** 2 - x[:size] ** 2 - 2 * ds * (x[size:] - 1.2e-3 * x[:size] ** 2)

    def limits(x: Any) -> Any:
        speed, force = x[:size], x[size:]
        return algebra.join([force**2 + (bend * speed**2) ** 2 - 144, force * speed - 400])

    def lap(x: Any) -> Any:
        return algebra.total(ds / x[:size])

    bounds = np.repeat([1, -np.inf], size), np.full(2 * size, np.inf)
    return Case("racing", np.repeat([20.0, 0], size), lap, eq=motion, ineq=limits, bounds=bounds)


def sensors(side: int, algebra: Algebra) -> Case:
    """Locate a network of sensors from noisy distances, with those on its rim known."""
    rng, count, (a, b) = np.random.default_rng(0), side**2, grid_edges(side)
    row, column = np.divmod(np.arange(count), side)
    corner = np.flatnonzero((row < side - 1) & (column < side - 1))
    a, b = np.r_[a, corner], np.r_[b, corner + side + 1]
    nominal = np.r_[row, column].astype(float)
    true = nominal + rng.uniform(-0.25, 0.25, 2 * count)
    rim = np.flatnonzero(np.tile((row % (side - 1) == 0) | (column % (side - 1) == 0), 2))

    def squares(x: Any) -> Any:
        return (x[a] - x[b]) ** 2 + (x[count + a] - x[count + b]) ** 2

    measured = squares(true) * (1 + 0.02 * rng.standard_normal(len(a)))
    return Case(
        "sensors",
        nominal,
        lambda x: algebra.total((squares(x) - measured) ** 2),
        eq=lambda x: x[rim] - true[rim],
    )


def circuit(size: int, algebra: Algebra) -> Case:
    """Size the gates of a binary tree of logic, for the least area within a delay."""
    gate = np.arange(1, size)
    inner, leaves = np.arange((size - 1) // 2), np.arange((size - 1) // 2, size)

    def timing(x: Any) -> Any:
        width, time = x[:size], x[size:]
        load = algebra.join([x[2 * inner + 1] + x[2 * inner + 2], 0 * x[leaves] + 4 + leaves % 5])
        delay = 1 + load / width
        late = x[size + (gate - 1) // 2] + delay[1:] - time[1:]
        return algebra.join([delay[:1] - time[:1], late, x[size + leaves] - 33])

    bounds = np.repeat([1.0, 0], size), np.repeat([200, np.inf], size)
    x0 = np.repeat([2.0, 10], size)
    return Case("circuit", x0, lambda x: algebra.total(x[:size]), ineq=timing, bounds=bounds)


def film(side: int, algebra: Algebra) -> Case:
    """A soap film on a wavy frame, draped over a ball."""
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, side)] * 2))
    corner, h = np.flatnonzero((u < 1) & (v < 1)), 2 / (side - 1)
    rim, frame = (np.abs(u) == 1) | (np.abs(v) == 1), 0.3 * np.sin(3 * u) * np.cos(2 * v)
    ball = np.where(u**2 + v**2 < 0.25, np.sqrt(np.abs(0.25 - u**2 - v**2)), -1)

    def area(x: Any) -> Any:
        rise = (x[corner + 1] - x[corner]) ** 2 + (x[corner + side] - x[corner]) ** 2
        return h * algebra.total(algebra.math.sqrt(h**2 + rise))

    bounds = np.where(rim, frame, ball), np.where(rim, frame, np.inf)
    return Case("film", np.where(rim, frame, 0.6), area, bounds=bounds)


def pipeline(size: int, algebra: Algebra) -> Case:
    """The least compressor power that carries gas along a line, by Weymouth's equation."""
    flow = 50 - np.cumsum(np.random.default_rng(1).uniform(0, 80 / size, size))

    def pressures(x: Any) -> Any:
        inlet, outlet, ratio = x[: size + 1], x[size + 1 : 2 * size + 1], x[2 * size + 1 :]
        friction = outlet**2 - inlet[1:] ** 2 - 0.3 * flow**2
        return algebra.join([inlet[:1] - 50, outlet - ratio * inlet[:-1], friction])

    def power(x: Any) -> Any:
        wear = 1 + 0.3 * np.sin(np.arange(size))
        return algebra.total(wear * flow * (x[2 * size + 1 :] ** 0.23 - 1))

    counts = [2 * size + 1, size]
    bounds = np.repeat([30.0, 1], counts), np.repeat([70, 1.6], counts)
    return Case("pipeline", np.repeat([50, 1.1], counts), power, eq=pressures, bounds=bounds)


_SIZES = {
    growth: 2000, epidemic: 1500, reservoirs: 1000, racing: 2000,
    sensors: 50, circuit: 2047, film: 70, pipeline: 1500,
}  # fmt: skip
FAMILIES = {build.__name__: build for build in _SIZES}
SIZES = {build.__name__: size for build, size in _SIZES.items()}

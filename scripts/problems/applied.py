"""Large problems from fisheries, spaceflight, traffic, structures, imaging and robotics."""

from typing import Any

import numpy as np

from . import Case
from .fields import grid_edges
from .large import Algebra, trapezia
from .real import split


def fishery(size: int, algebra: Algebra) -> Case:
    """Harvest a stock of logistic growth for the most profit, at a seasonal price."""
    dt, season = 40 / size, np.linspace(0, 40, size)
    price = np.exp(-0.03 * season) * (3 + np.sin(2 * np.pi * season))

    def stock(x: Any) -> Any:
        fish, effort = split(x, size, 2)
        growth = (0.7 * fish * (1 - fish / 800) - 0.02 * effort * fish)[:-1]
        return algebra.join([fish[:1] - 150, fish[1:] - fish[:-1] - dt * growth])

    def loss(x: Any) -> Any:
        fish, effort = split(x, size, 2)
        return dt * algebra.total(0.05 * effort**2 + 2 * effort - price * 0.02 * effort * fish)

    bounds = np.repeat([100.0, 0], size), np.repeat([np.inf, 60], size)
    return Case("fishery", np.repeat([300.0, 10], size), loss, eq=stock, bounds=bounds)


def orbit(size: int, algebra: Algebra) -> Case:
    """Bryson and Ho's transfer to the widest circular orbit that a low thrust can reach."""
    dt, math = 3.32 / (size - 1), algebra.math
    thrust = 0.1405 / (1 - 0.0749 * dt * np.arange(size))

    def flight(x: Any) -> Any:
        r, u, v, angle = split(x, size, 4)
        radial = v**2 / r - 1 / r**2 + thrust * math.sin(angle)
        rates = u, radial, thrust * math.cos(angle) - u * v / r
        rows = [r[:1] - 1, u[:1], v[:1] - 1, u[size - 1 :], (v**2 * r)[size - 1 :] - 1]
        return algebra.join(rows + trapezia((r, u, v), rates, dt))

    x0 = np.r_[np.repeat([1.0, 0, 1], size), np.linspace(0.5, 5, size)]
    lower = np.repeat([0.5, -np.inf, -np.inf, -np.inf], size)
    return Case("orbit", x0, lambda x: -x[size - 1], eq=flight, bounds=(lower, None))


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


def building(size: int, algebra: Algebra) -> Case:
    """Keep a house warm with a heat pump, whose efficiency falls as its water gets hotter."""
    hour = np.arange(size) / 4
    outside, tariff = (
        2 + 6 * np.sin(hour / 3.82) + 4 * np.cos(hour / 40),
        25 + 12 * np.cos(hour / 2),
    )

    def heat(x: Any) -> Any:
        air, wall, water, power = split(x, size, 4)
        given, stored = 0.35 * (water - air), 0.9 * (air - wall)
        rates = (
            (given - stored - 0.08 * (air - outside)) / 1.5,
            (stored - 0.12 * (wall - outside)) / 20,
        )
        rows = [
            air[:1] - 21,
            wall[:1] - 18,
            given * (water - outside) - 0.45 * power * (water + 273),
        ]
        for state, rate in zip((air, wall), rates, strict=True):
            rows.append(state[1:] - state[:-1] - rate[1:] / 4)
        return algebra.join(rows)

    return Case(
        "building",
        np.repeat([21.0, 18, 35, 1], size),
        lambda x: algebra.total(tariff * x[3 * size :]) / 4,
        eq=heat,
        bounds=(np.repeat([20, -np.inf, 20, 0], size), np.repeat([24, np.inf, 55, 2.5], size)),
    )


def beam(size: int, algebra: Algebra) -> Case:
    """The lightest stepped cantilever, within limits on its stress and on the drop of its tip."""
    length = 500 / size
    arm = 500 - length * np.arange(size)

    def bending(x: Any) -> Any:
        width, height, slope, drop = split(x, size, 4)
        turn = 5e4 * length * (arm - length / 2) * 12 / (2e7 * width * height**3)
        last_slope, last_drop = (algebra.join([np.zeros(1), v[:-1]]) for v in (slope, drop))
        sinks = drop - last_drop - length * (slope + last_slope) / 2
        return algebra.join([slope - last_slope - turn, sinks])

    def limits(x: Any) -> Any:
        width, height, _, drop = split(x, size, 4)
        stress = 6 * 5e4 * arm / (width * height**2) - 14_000
        return algebra.join([stress, height - 20 * width, drop[size - 1 :] - 2.5])

    return Case(
        "beam",
        np.repeat([5.0, 40, 0, 0], size),
        lambda x: length * algebra.total(x[:size] * x[size : 2 * size]),
        eq=bending,
        ineq=limits,
        bounds=(np.repeat([1, 5, -np.inf, -np.inf], size), None),
    )


def photons(side: int, algebra: Algebra) -> Case:
    """Sharpen a picture of few photons by its Poisson likelihood, with no negative light."""
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, side)] * 2))
    inner, (a, b) = np.flatnonzero((np.abs(u) < 1) & (np.abs(v) < 1)), grid_edges(side)

    def blurred(x: Any) -> Any:
        return 0.1 + 0.4 * x[inner] + 0.15 * sum(x[inner + k] for k in (-1, 1, -side, side))

    light = 30.0 * (np.abs(np.hypot(u, v) - 0.5) < 0.1)
    counts = np.random.default_rng(3).poisson(blurred(light))

    def surprise(x: Any) -> Any:
        misfit = algebra.total(blurred(x) - counts * algebra.math.log(blurred(x)))
        return misfit + 0.05 * algebra.total(algebra.math.sqrt(1 + (x[a] - x[b]) ** 2))

    return Case("photons", np.full(side**2, 5.0), surprise, bounds=(np.zeros(side**2), None))


def odometry(size: int, algebra: Algebra) -> Case:
    """A robot's poses on its laps of a room, from its wheels and the places it revisits."""
    rng, math, lap = np.random.default_rng(4), algebra.math, 100
    angle = 2 * np.pi * np.arange(size) / lap
    true = np.r_[10 * np.sin(angle), 10 - 10 * np.cos(angle), angle]
    a = np.r_[np.arange(size - 1), np.arange(0, size - lap, 7)]
    b = np.r_[np.arange(1, size), np.arange(lap, size, 7)]

    def moves(z: Any, math: Any) -> list[Any]:
        dx, dy, turn = (z[k * size + b] - z[k * size + a] for k in range(3))
        cos, sin = math.cos(z[2 * size + a]), math.sin(z[2 * size + a])
        return [cos * dx + sin * dy, cos * dy - sin * dx, turn]

    errors = 0.05, 0.05, 0.02
    seen = [
        m + e * rng.standard_normal(len(a)) for m, e in zip(moves(true, np), errors, strict=True)
    ]
    heading = np.r_[0, np.cumsum(seen[2][: size - 1])]
    steps = (seen[0] + 1j * seen[1])[: size - 1] * np.exp(1j * heading[:-1])
    path = np.r_[0, np.cumsum(steps)]

    def misfit(z: Any) -> Any:
        parts = zip(moves(z, math), seen, errors, strict=True)
        return sum(algebra.total(((move - data) / error) ** 2) for move, data, error in parts)

    x0 = np.r_[path.real, path.imag, heading]
    return Case("odometry", x0, misfit, eq=lambda z: z[size * np.arange(3)])


def infusion(size: int, algebra: Algebra) -> Case:
    """Shrink a tumour of Gompertz growth, within limits on the drug's level and its total."""
    dt = 84 / size

    def body(x: Any) -> Any:
        cells, level, total, dose = split(x, size, 4)
        growth = cells * (0.01 * algebra.math.log(1000 / cells) - 0.008 * level**2 / (10 + level))
        rows = [cells[:1] - 100, level[:1], total[:1]]
        for state, rate in ((cells, growth), (level, dose - 0.27 * level), (total, level)):
            rows.append(state[1:] - state[:-1] - dt * rate[1:])
        return algebra.join(rows)

    def harm(x: Any) -> Any:
        return x[size - 1] + dt * algebra.total(0.01 * x[:size] + 0.002 * x[3 * size :] ** 2)

    bounds = np.repeat([1e-3, 0, 0, 0], size), np.repeat([np.inf, 50, 1100, 30], size)
    return Case("infusion", np.repeat([100.0, 10, 500, 3], size), harm, eq=body, bounds=bounds)


_SIZES = {
    fishery: 2000, orbit: 1000, traffic: 35, building: 1344,
    beam: 1000, photons: 60, odometry: 1500, infusion: 1000,
}  # fmt: skip
FAMILIES = {build.__name__: build for build in _SIZES}
SIZES = {build.__name__: size for build, size in _SIZES.items()}

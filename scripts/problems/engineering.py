"""Large problems from machines, bioreactors, climate, groundwater, finance and radio."""

from typing import Any

import numpy as np

from . import Case
from .fields import grid_edges
from .large import Algebra, trapezia
from .real import split


def crane(size: int, algebra: Algebra) -> Case:
    """Carry a hanging load 8 m in 9 s with a gantry crane, and leave it at rest."""
    dt, math = 9 / (size - 1), algebra.math

    def motion(x: Any) -> Any:
        *states, push = split(x, size, 5)
        _, speed, angle, spin = states
        swing = -(9.81 * math.sin(angle) + push * math.cos(angle)) / 4
        ends = [state[size - 1 :] - last for state, last in zip(states, (8, 0, 0, 0), strict=True)]
        rows = trapezia(states, (speed, push, spin, swing), dt)
        return algebra.join([*(state[:1] for state in states), *ends, *rows])

    def effort(x: Any) -> Any:
        return dt * algebra.total(x[4 * size :] ** 2 + 20 * x[2 * size : 3 * size] ** 2)

    limit = np.repeat([np.inf, 1.25, 0.1, np.inf, 0.8], size)
    return Case("crane", np.zeros(5 * size), effort, eq=motion, bounds=(-limit, limit))


def fermenter(size: int, algebra: Algebra) -> Case:
    """Feed a culture that too much sugar inhibits, for the most cells after a day."""
    dt = 24 / (size - 1)

    def balances(x: Any) -> Any:
        cells, sugar, volume, feed = split(x, size, 4)
        growth = 0.3 * sugar / (0.5 + sugar + sugar**2 / 20) * cells
        rates = growth - feed * cells / volume, feed * (100 - sugar) / volume - 2 * growth, feed
        rows = trapezia((cells, sugar, volume), rates, dt)
        return algebra.join([cells[:1] - 1, sugar[:1] - 2, volume[:1] - 5, *rows])

    def loss(x: Any) -> Any:
        return 5 * dt * algebra.total(x[3 * size :] ** 2) - x[size - 1] * x[3 * size - 1]

    bounds = np.repeat([0.0, 0, 5, 0], size), np.repeat([np.inf, 50, 10, 1], size)
    return Case("fermenter", np.repeat([5, 2, 7, 0.2], size), loss, eq=balances, bounds=bounds)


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


def aquifer(side: int, algebra: Algebra) -> Case:
    """Recover the log conductivity of the ground from the water's head at scattered wells."""
    rng, count, (a, b) = np.random.default_rng(5), side**2, grid_edges(side)
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    inside = (u > 0) & (u < 1) & (v > 0) & (v < 1)
    inner, wells = np.flatnonzero(inside), rng.choice(np.flatnonzero(inside), 60, replace=False)
    heads = (np.sin(np.pi * u) * np.sin(np.pi * v) * (0.5 + 0.4 * u * v))[wells]

    def flow(x: Any) -> Any:
        head, ground = split(x, count, 2)
        inflow = sum(
            algebra.math.exp((ground[inner] + ground[inner + k]) / 2)
            * (head[inner + k] - head[inner])
            for k in (-1, 1, -side, side)
        )
        return algebra.join([inflow + 10 / (side - 1) ** 2, head[np.flatnonzero(~inside)]])

    def misfit(x: Any) -> Any:
        roughness = algebra.total((x[count + a] - x[count + b]) ** 2)
        return 1e3 * algebra.total((x[wells] - heads) ** 2) + 0.1 * roughness

    return Case("aquifer", np.zeros(2 * count), misfit, eq=flow)


def convoy(size: int, algebra: Algebra) -> Case:
    """The smoothest flights of four drones that change places, and stay a metre apart."""
    t, angles = np.linspace(0, 1, size), np.array([0, 1.4, 3, 4.9])
    first, last = 5 * np.exp(1j * angles), 5 * np.exp(1j * (angles + 2.9))
    paths = first[:, None] + (last - first)[:, None] * t
    x0 = np.r_[paths.real.ravel(), paths.imag.ravel()]
    held = np.tile((t == 0) | (t == 1), 8)

    def effort(x: Any) -> Any:
        bends = (part[2:] - 2 * part[1:-1] + part[:-2] for part in split(x, size, 8))
        return size**3 * sum(algebra.total(bend**2) for bend in bends)

    def apart(x: Any) -> Any:
        p = split(x, size, 8)
        pairs = zip(*np.triu_indices(4, 1), strict=True)
        return algebra.join([1 - (p[i] - p[j]) ** 2 - (p[i + 4] - p[j + 4]) ** 2 for i, j in pairs])

    bounds = np.where(held, x0, -np.inf), np.where(held, x0, np.inf)
    return Case("convoy", x0, effort, ineq=apart, bounds=bounds)


def volatility(size: int, algebra: Algebra) -> Case:
    """The likeliest GARCH(1, 1) model of daily returns, with its variances as variables."""
    rng, returns, variance = np.random.default_rng(6), np.zeros(size), 1.0
    for day in range(size):
        returns[day] = np.sqrt(variance) * rng.standard_normal()
        variance = 0.05 + 0.1 * returns[day] ** 2 + 0.85 * variance

    def recursion(x: Any) -> Any:
        expected = x[0] + x[1] * returns[:-1] ** 2 + x[2] * x[3:-1]
        return algebra.join([x[3:4] - returns.var(), x[4:] - expected])

    return Case(
        "volatility",
        np.r_[0.3, 0.2, 0.5, np.ones(size)],
        lambda x: algebra.total(algebra.math.log(x[3:]) + returns**2 / x[3:]) / 2,
        eq=recursion,
        ineq=lambda x: x[1:2] + x[2:3] - 0.999,
        bounds=(np.full(size + 3, 1e-6), None),
    )


def radio(side: int, algebra: Algebra) -> Case:
    """Share out the power of transmitters that interfere. Not all can have their least rate."""
    rng, math = np.random.default_rng(7), algebra.math
    node = np.arange(side**2).reshape(side, side)
    neighbours = [np.roll(node, k, axis).ravel() for k in (-1, 1) for axis in (0, 1)]
    gain, leaks = rng.lognormal(0, 0.5, side**2), 0.05 * rng.lognormal(0, 1, (4, side**2))

    def rate(x: Any) -> Any:
        noise = 0.02 + sum(leak * x[k] for leak, k in zip(leaks, neighbours, strict=True))
        return math.log(1 + gain * x / noise)

    return Case(
        "radio",
        np.full(side**2, 0.5),
        lambda x: algebra.total(0.3 * x - math.log(rate(x))),
        ineq=lambda x: 0.8 - rate(x),
        bounds=(np.full(side**2, 1e-3), np.ones(side**2)),
    )


def road(size: int, algebra: Algebra) -> Case:
    """The profile of a road through hills with the least earthwork, within grade and curvature."""
    metres = 20.0 * np.arange(size)
    ground = 25 * np.sin(metres / 310) + 9 * np.sin(metres / 83 + 1) + 0.004 * metres

    def limits(x: Any) -> Any:
        grade = (x[1:] - x[:-1]) / 20
        bend = (grade[1:] - grade[:-1]) / 20 / (1 + grade[1:] ** 2) ** 1.5
        return algebra.join([grade - 0.06, -grade - 0.06, bend - 1 / 3000, -bend - 1 / 5000])

    ends = np.array([0, size - 1])
    return Case(
        "road",
        ground,
        f=lambda x: 1.5 * algebra.total((x - ground) ** 2),
        c=lambda x: 12 * (x - ground),
        eq=lambda x: x[ends] - ground[ends],
        ineq=limits,
    )


_SIZES = {
    crane: 1000, fermenter: 800, climate: 1200, aquifer: 40,
    convoy: 250, volatility: 4000, radio: 50, road: 2500,
}  # fmt: skip
FAMILIES = {build.__name__: build for build in _SIZES}
SIZES = {build.__name__: size for build, size in _SIZES.items()}

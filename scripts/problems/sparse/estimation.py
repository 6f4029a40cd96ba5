"""Signals, pictures, positions and parameters, recovered from noisy data."""

from typing import Any

import numpy as np

from .. import Case
from .algebra import Algebra, grid_edges, split


def smoother(size: int, algebra: Algebra) -> Case:
    """Recover the path of a driven nonlinear system from readings with heavy-tailed noise."""
    rng = np.random.default_rng(1)
    inputs = 0.3 * np.cos(0.1 * np.arange(size - 1))
    path = [0.0]
    for push in inputs:
        path.append(0.8 * path[-1] + 0.3 * np.sin(path[-1]) + push + 0.02 * rng.laplace())

    def sensor(x: Any) -> Any:
        return x + 0.1 * x**3

    readings = sensor(np.array(path)) + 0.1 * rng.standard_t(2, size)

    def residuals(x: Any) -> Any:
        forecast = 0.8 * x[:-1] + 0.3 * algebra.math.sin(x[:-1]) + inputs
        return algebra.join([4 * (x[1:] - forecast), sensor(x) - readings])

    return Case("smoother", np.zeros(size), c=residuals)


def blurred_times(size: int, algebra: Algebra) -> Case:
    """Fit a decay to noisy values at noisy times. The three parameters give dense columns."""
    rng = np.random.default_rng(2)
    grid = np.linspace(0, 4, size)
    clock = grid + 0.02 * rng.standard_normal(size)
    values = 0.5 + 2 * np.exp(-0.9 * grid) + 0.03 * rng.standard_t(2, size)
    return Case(
        "blurred_times",
        np.r_[1, 1, 0, clock],
        f=lambda x: 25 * algebra.total((x[3:] - clock) ** 2),
        c=lambda x: x[2] + x[0] * algebra.math.exp(-x[1] * x[3:]) - values,
    )


def trend(size: int, algebra: Algebra) -> Case:
    """An l1 trend filter, whose answer is straight between a few bends."""
    t = np.linspace(0, 1, size)
    seen = t + np.abs(np.sin(9 * t)) + 0.2 * np.random.default_rng(3).standard_normal(size)
    return Case(
        "trend",
        seen,
        f=lambda x: algebra.total((x - seen) ** 2) / 2,
        c=lambda x: size / 10 * (x[:-2] - 2 * x[1:-1] + x[2:]),
    )


def picture(size: int, algebra: Algebra) -> Case:
    """Remove the noise from a disc and a stripe, by total variation."""
    side = round(np.sqrt(size))
    down, across = np.indices((side, side)).reshape(2, -1)
    shapes = (np.hypot(down / side - 0.4, across / side - 0.5) < 0.25) + (across > 0.7 * side) / 2
    seen = shapes + 0.3 * np.random.default_rng(4).standard_normal(side**2)
    same_row = 1.0 * (across[1:] > 0)
    return Case(
        "picture",
        seen,
        f=lambda x: algebra.total((x - seen) ** 2) / 2,
        c=lambda x: 0.3 * algebra.join([same_row * (x[1:] - x[:-1]), x[side:] - x[:-side]]),
    )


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

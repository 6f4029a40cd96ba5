"""Structures, membranes and heat.

`chain`, `cam` and `bearing` follow Dolan, Moré and Munson, "Benchmarking optimization software with
COPS 3.0".
"""

from typing import Any

import numpy as np

from .. import Case
from .algebra import Algebra, grid_edges, split, trapezia


def obstacle(size: int, algebra: Algebra) -> Case:
    """A soap film under load, held at the rim of a square grid and pushed up by a paraboloid."""
    side = round(np.sqrt(size))
    spacing = 1 / (side - 1)
    offsets = (np.linspace(0, 1, side) - 0.5) ** 2
    bump = (0.25 - 3 * np.add.outer(offsets, offsets)).ravel()
    interior = np.pad(np.ones((side - 2, side - 2), bool), 1).ravel()
    cells = np.tile(np.r_[np.ones(side - 1), 0], side - 1)

    def energy(x: Any) -> Any:
        slopes = (x[1 : 1 - side] - x[:-side]) ** 2 + (x[side:] - x[:-side]) ** 2
        area = cells * algebra.math.sqrt(1 + slopes / spacing**2)
        return spacing**2 * (algebra.total(area) + algebra.total(x))

    lower, upper = np.where(interior, bump, 0), np.where(interior, np.inf, 0)
    return Case("obstacle", np.maximum(lower, 0), energy, bounds=(lower, upper))


def chain(size: int, algebra: Algebra) -> Case:
    """A chain of length 4 hangs between heights 1 and 3. The variables are heights and slopes."""
    dt, t = 1 / (size - 1), np.linspace(0, 1, size)

    def integral(v: Any) -> Any:
        return dt * algebra.total(v[1:] + v[:-1]) / 2

    def shape(x: Any) -> Any:
        height, slope = x[:size], x[size:]
        length = integral(algebra.math.sqrt(1 + slope**2))
        ends = [height[:1] - 1, height[size - 1 :] - 3, 0 * height[:1] + length - 4]
        return algebra.join([*ends, *trapezia([height], [slope], dt)])

    def energy(x: Any) -> Any:
        return integral(x[:size] * algebra.math.sqrt(1 + x[size:] ** 2))

    return Case("chain", np.r_[8 * t * (t / 2 - 0.25) + 1, 8 * (t - 0.25)], energy, eq=shape)


def cam(size: int, algebra: Algebra) -> Case:
    """The convex cam that opens a valve widest, with radii from 1 to 2 that change slowly."""
    angle = 0.4 * np.pi / (size + 1)

    def limits(x: Any) -> Any:
        one = 1 + 0 * x[:1]
        r = algebra.join([one, one, x, 2 * one, x[size - 1 :]])
        before, here, after = r[:-2], r[1:-1], r[2:]
        convex = 2 * np.cos(angle) * before * after - here * (before + after)
        change = r[2:-1] - r[1:-2]
        return algebra.join([convex, change - 1.5 * angle, -change - 1.5 * angle])

    def area(x: Any) -> Any:
        return -np.pi * algebra.total(x) / size

    return Case("cam", np.full(size, 1.5), area, ineq=limits, bounds=(1, 2))


def bearing(size: int, algebra: Algebra) -> Case:
    """The pressure in the oil film of a journal bearing, which cannot be negative."""
    side = round(np.sqrt(size))
    around, along = 2 * np.pi / (side - 1), 20 / (side - 1)
    angle = np.repeat(np.arange(side) * around, side)
    film, wedge = (1 + 0.1 * np.cos(angle)) ** 3, 0.1 * np.sin(angle)
    interior = np.pad(np.ones((side - 2, side - 2), bool), 1).ravel()

    def energy(x: Any) -> Any:
        first = (film[side:] + film[:-side]) / 2 * ((x[side:] - x[:-side]) / around) ** 2
        second = film[1:] * ((x[1:] - x[:-1]) / along) ** 2
        flow = (algebra.total(first) + algebra.total(second)) / 2
        return around * along * (flow - algebra.total(wedge * x))

    x0 = interior * np.maximum(np.sin(angle), 0)
    return Case("bearing", x0, energy, bounds=(0, np.where(interior, np.inf, 0)))


def elliptic(size: int, algebra: Algebra) -> Case:
    """Maurer and Mittelmann's distributed control 3: -Δy - exp(y) = u, with y at most 0.11."""
    n, spacing = size**2, 1 / (size + 1)
    wave = np.sin(2 * np.pi * spacing * np.arange(1, size + 1))
    aim = np.outer(wave, wave).ravel()
    index = np.pad(np.arange(n).reshape(size, size), 1, constant_values=n)  # n is the rim.
    around = [np.roll(index, k, axis)[1:-1, 1:-1].ravel() for axis in (0, 1) for k in (-1, 1)]

    def equation(z: Any) -> Any:
        y, with_rim = z[:n], algebra.join([z[:n], np.zeros(1)])
        return 4 * y - sum(with_rim[k] for k in around) - spacing**2 * (algebra.math.exp(y) + z[n:])

    def cost(z: Any) -> Any:
        return spacing**2 / 2 * algebra.total((z[:n] - aim) ** 2 + z[n:] ** 2 / 1000)

    bounds = np.repeat([-np.inf, -5], n), np.repeat([0.11, 5], n)
    return Case("elliptic", np.r_[aim, 0 * aim], cost, eq=equation, bounds=bounds)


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

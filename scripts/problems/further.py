"""Five more sparse families, written after the centred step to try it on.

The first four follow Dolan, Moré and Munson, "Benchmarking optimization software with COPS 3.0".
"""

from typing import Any

import numpy as np

from . import Case
from .large import Algebra, trapezia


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


def robot(size: int, algebra: Algebra) -> Case:
    """Swing a telescopic arm through a third of a turn in the least time."""
    first, last = (4.5, 0, np.pi / 4), (4.5, 2 * np.pi / 3, np.pi / 4)

    def motion(x: Any) -> Any:
        parts, dt = [x[k * size : (k + 1) * size] for k in range(9)], x[9 * size] / (size - 1)
        inertia = ((5 - parts[0]) ** 3 + parts[0] ** 3) / 3
        masses, rows = (5, inertia * algebra.math.sin(parts[2]) ** 2, inertia), []
        for k in range(3):
            place, speed, force = parts[k::3]
            rows += trapezia([place], [speed], dt) + trapezia([speed], [force / masses[k]], dt)
            rows += [
                place[:1] - first[k],
                place[size - 1 :] - last[k],
                speed[:1],
                speed[size - 1 :],
            ]
        return algebra.join(rows)

    t, x0 = np.linspace(0, 1, size), np.zeros((9, size))
    x0[0], x0[1], x0[2], x0[4] = 4.5, last[1] * t**2, np.pi / 4, 2 * last[1] * t
    lower = np.r_[np.repeat([0, -np.pi, 0, *[-np.inf] * 3, -1, -1, -1], size), 0]
    upper = np.r_[np.repeat([5, np.pi, np.pi, *[np.inf] * 3, 1, 1, 1], size), np.inf]
    return Case(
        "robot", np.r_[x0.ravel(), 1], lambda x: x[9 * size], eq=motion, bounds=(lower, upper)
    )


def battery(size: int, algebra: Algebra) -> Case:
    """Trade a lossy battery against hourly prices, with a cost for each change of its power."""
    hours = np.arange(size)
    noise = np.random.default_rng(5).standard_t(3, size)
    price = 50 + 20 * np.sin(hours * np.pi / 12) + 10 * np.sin(hours * np.pi / 84) + 5 * noise

    def balance(x: Any) -> Any:
        power, charge = x[:size], x[size:]
        kept = 0.999 * charge[:-1] + power[1:] - 0.05 * power[1:] ** 2
        return algebra.join([charge[:1] - 2, charge[1:] - kept])

    return Case(
        "battery",
        np.repeat([0.0, 2.0], size),
        f=lambda x: algebra.total(price * x[:size]),
        c=lambda x: 3 * (x[1:size] - x[: size - 1]),
        ineq=balance,
        bounds=(np.repeat([-1, 0], size), np.repeat([1, 4], size)),
    )


FAMILIES = {build.__name__: build for build in (chain, cam, bearing, robot, battery)}
SIZES = {"chain": 5000, "cam": 1000, "bearing": 10_000, "robot": 1000, "battery": 8760}

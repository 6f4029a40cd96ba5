"""Power networks, storage, heating, gas, and electrical design.

`power_flow` is AC optimal power flow in polar form, on two networks of PGLib-OPF. Their credit is
in `data/README.md`.
"""

from typing import Any

import numpy as np

from .. import DATA, Case
from .algebra import Algebra, split


def _sums(algebra: Algebra, index: np.ndarray, values: Any, length: int) -> Any:
    """The sum of the values at each index."""
    math = algebra.math
    if math.__name__ != "casadi":
        return math.zeros(length).at[index].add(values)
    places = math.Sparsity.triplet(length, len(index), index.tolist(), [*range(len(index))])
    return math.mtimes(math.DM(places, 1), values)


def power_flow(buses: int, algebra: Algebra, flows: bool = False, demand: float = 1.0) -> Case:
    """The cheapest generation, from a flat start. x holds angles, voltages and both powers.

    With `flows`, the four flows of each line are variables too, and the generators start at zero.
    The equalities are the reference angle, and each bus's real and then reactive balance.
    """
    data, math = np.load(DATA / f"case{buses}_ieee.npz"), algebra.math
    real, reactive, conductance, susceptance, least, most = data["bus"]
    *limits, quadratic, linear, fixed = data["gen"]
    resistance, reactance, charging, rating, tap, phase, narrowest, widest = data["line"]
    (start, end), site, reference = data["ends"], data["at"], data["reference"]
    admittance, lines, first = 1 / (resistance + 1j * reactance), len(start), 2 * buses
    g, b, last = admittance.real, admittance.imag, first + 2 * len(site)

    def by_physics(x: Any) -> list[Any]:
        near, far, angle = x[buses + start] / tap, x[buses + end], x[start] - x[end] - phase
        along, across = near * far * math.cos(angle), near * far * math.sin(angle)
        found = []
        for voltage, sign in ((near, 1), (far, -1)):
            found.append(g * (voltage**2 - along) - sign * b * across)
            found.append(b * along - (b + charging / 2) * voltage**2 - sign * g * across)
        return found

    def on_lines(x: Any) -> list[Any]:
        own = [x[last + k * lines : last + (k + 1) * lines] for k in range(4 * flows)]
        return own or by_physics(x)

    def balances(x: Any) -> Any:
        carried, squares, rows = on_lines(x), x[buses:first] ** 2, [x[reference]]
        loads = demand * real + conductance * squares, demand * reactive - susceptance * squares
        for k, load in enumerate(loads):
            made = x[first + k * len(site) : first + (k + 1) * len(site)]
            sent = _sums(algebra, start, carried[k], buses) + _sums(
                algebra, end, carried[2 + k], buses
            )
            rows.append(_sums(algebra, site, made, buses) - sent - load)
        if flows:
            rows += [own - physical for own, physical in zip(carried, by_physics(x), strict=True)]
        return algebra.join(rows)

    def line_limits(x: Any) -> Any:
        carried, angle = on_lines(x), x[start] - x[end]
        heat = [carried[k] ** 2 + carried[k + 1] ** 2 - rating**2 for k in (0, 2)]
        return algebra.join([*heat, angle - widest, narrowest - angle])

    def cost(x: Any) -> Any:
        power = x[first : first + len(site)]
        return algebra.total((quadratic * power + linear) * power + fixed)

    low, high, capacity = np.r_[*limits[::2]], np.r_[*limits[1::2]], np.tile(rating, 4 * flows)
    x0 = np.r_[np.zeros(buses), np.ones(buses), (not flows) * (low + high) / 2, 0 * capacity]
    free = np.full(buses, np.inf)
    bounds = np.r_[-free, least, low, -capacity], np.r_[free, most, high, capacity]
    return Case(f"opf{buses}", x0, cost, eq=balances, ineq=line_limits, bounds=bounds)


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

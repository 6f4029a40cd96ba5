"""AC optimal power flow in polar form, on two networks of PGLib-OPF (see `data/README.md`)."""

from typing import Any

import numpy as np

from . import DATA, Case
from .large import Algebra


def _sums(algebra: Algebra, index: np.ndarray, values: Any, length: int) -> Any:
    """Of the values at each index."""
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

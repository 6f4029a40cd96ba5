"""Reactors, a distillation column and a polymer.

`catmix` and `gasoil` follow Dolan, Moré and Munson, "Benchmarking optimization software with COPS
3.0".
"""

from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np

from .. import Case
from .algebra import Algebra, split, trapezia


class _Collocation:
    """Two states that start at (1, 0). Each has, for every interval, its first value, the
    coefficients of its polynomial, and its values and slopes at the Gauss points."""

    def __init__(self, size: int, order: int, duration: float) -> None:
        self.size, self.order, self.width = size, order, duration / size
        self.length = 2 * (1 + 3 * order) * size

    def curve(self, z: Any, state: int, fraction: Any, at: Any = slice(None)) -> Any:
        first, *coefficients = self._blocks(z, state)[: 1 + self.order]
        terms = (w[at] * (fraction**k / factorial(k)) for k, w in enumerate(coefficients, 1))
        return first[at] + self.width * sum(terms)

    def rows(self, z: Any, rates: Callable) -> list[Any]:
        order, states, rows = self.order, [self._blocks(z, state) for state in (0, 1)], []
        for state, (first, *rest) in enumerate(states):
            rows += [first[:1] - (1 - state), self.curve(z, state, 1)[:-1] - first[1:]]
            for j, node in enumerate((np.polynomial.legendre.leggauss(order)[0] + 1) / 2):
                slope = sum(w * (node**k / factorial(k)) for k, w in enumerate(rest[:order]))
                rate = rates(j, *(blocks[1 + order + j] for blocks in states))[state]
                own = rest[2 * order + j]
                rows += [rest[order + j] - self.curve(z, state, node), own - slope, own - rate]
        return rows

    def _blocks(self, z: Any, state: int) -> list[Any]:
        return split(z, self.size, 1 + 3 * self.order, state * self.length // 2)


def catmix(size: int, algebra: Algebra) -> Case:
    """Mix two catalysts along a reactor for the greatest yield. The control has a singular arc."""
    grid, ends = _Collocation(size, 3, 1), 23 * size

    def reactions(z: Any) -> Any:
        def rates(j: int, a: Any, b: Any) -> tuple[Any, Any]:
            mix = split(z, size, 3, grid.length)[j]
            return mix * (10 * b - a), mix * (a - 10 * b) - (1 - mix) * b

        last = algebra.join([grid.curve(z, state, 1)[size - 1 :] for state in (0, 1)])
        return algebra.join([*grid.rows(z, rates), z[ends:] - last])

    counts = [grid.length, 3 * size, 2]
    bounds = np.repeat([-np.inf, 0, -np.inf], counts), np.repeat([np.inf, 1, np.inf], counts)
    x0 = np.r_[np.repeat([1.0, 0, 1, 0], size * np.array([1, 3, 3, 16])), 1, 0]
    return Case("catmix", x0, lambda z: z[ends] + z[ends + 1] - 1, eq=reactions, bounds=bounds)


_TIMES = np.r_[0:0.26:0.025, 0.3:0.56:0.05, 0.65:0.96:0.1]


_CRACKED = 1e-4 * np.array([
    [10000, 8105, 6208, 5258, 4345, 3903, 3342, 3034, 2735, 2405, 2283, 2071, 1669, 1530, 1339,
     1265, 1200, 990, 870, 770, 690],
    [0, 2000, 2886, 3010, 3215, 3123, 2716, 2551, 2258, 1959, 1789, 1457, 1198, 909, 719, 561, 460,
     280, 190, 140, 100],
])  # fmt: skip


def gasoil(size: int, algebra: Algebra) -> Case:
    """Fit the three rates at which gas oil cracks to petrol and to other products."""
    grid, times = _Collocation(size, 4, 0.95), _TIMES.round(3)
    at = np.minimum((times / grid.width).astype(int), size - 1)

    def kinetics(z: Any) -> Any:
        k = [z[grid.length + j] for j in range(3)]

        def rates(_: int, oil: Any, petrol: Any) -> tuple[Any, Any]:
            return -(k[0] + k[2]) * oil**2, k[0] * oil**2 - k[1] * petrol

        return algebra.join(grid.rows(z, rates))

    def misfit(z: Any) -> Any:
        errors = (grid.curve(z, k, times / grid.width - at, at) - _CRACKED[k] for k in (0, 1))
        return sum(algebra.total(error**2) for error in errors)

    nearest = _CRACKED[:, np.searchsorted(at, np.arange(size))]
    x0 = np.repeat([1, 0, 1, 0], [1, 4, 4, 4])[:, None] * nearest[:, None]
    lower = np.r_[np.full(grid.length, -np.inf), 0, 0, 0]
    return Case("gasoil", np.r_[x0.ravel(), 0, 0, 0], misfit, eq=kinetics, bounds=(lower, None))


_TRAYS = 1e-6 * np.array([
    935419, 900526, 862296, 821699, 779991, 738572, 698805, 661843, 628508, 599253, 574186, 553144,
    535785, 521666, 510315, 501275, 494129, 485450, 474202, 459803, 441643, 419191, 392055, 360246,
    324080, 284677, 243209, 201816, 161773, 125150, 92458, 64583,
])  # fmt: skip


def column(size: int, algebra: Algebra) -> Case:
    """Hahn and Edgar's distillation column of 32 trays, steered by its reflux for 50 minutes."""
    n = 32 * size
    tray, time = np.divmod(np.arange(n), size)
    holdup = np.r_[0.5, [0.25] * 30, 1][tray]
    earlier = np.where(time > 0, np.arange(n) - 1, n + tray)

    def balances(z: Any) -> Any:
        liquid, vapour, reflux = z[:n], z[n : 2 * n], 0.2 * z[2 * n + time[size:]]
        falling = (reflux + 0.4 * (tray[:-size] >= 16)) * liquid[:-size]
        falling = falling - (reflux + 0.2) * vapour[size:]
        inflow = algebra.join([-0.2 * liquid[:size], falling]) + 0.2 * (tray == 16)
        net = inflow - algebra.join([falling, 0.2 * liquid[n - size :]])
        euler = liquid - algebra.join([liquid, _TRAYS])[earlier] - 50 / size * net / holdup
        return algebra.join([euler, vapour - 1.6 * liquid / (1 + 0.6 * liquid)])

    def cost(z: Any) -> Any:
        return algebra.total(1000 * (z[n : n + size] - 0.895814) ** 2 + (z[2 * n :] - 2) ** 2)

    bounds = np.repeat([-np.inf, 1], [2 * n, size]), np.repeat([np.inf, 5], [2 * n, size])
    x0 = np.r_[_TRAYS[tray], np.zeros(n), np.full(size, 3)]
    return Case("column", x0, cost, eq=balances, bounds=bounds)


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

"""Epidemics, harvests and doses of drugs."""

from typing import Any

import numpy as np

from .. import Case
from .algebra import Algebra, split, trapezia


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


def insulin(size: int, algebra: Algebra) -> Case:
    """Dose insulin over a day of three meals, by Bergman's minimal model of blood sugar."""
    dt = 1440 / (size - 1)
    minute = dt * np.arange(size)
    meals = sum(2.5 * np.exp(-(((minute - at) / 40) ** 2)) for at in (480, 780, 1140))

    def body(x: Any) -> Any:
        sugar, action, level, dose = split(x, size, 4)
        uptake = 0.01 * (140 - sugar) - 1e-3 * action * sugar
        rates = uptake + meals, 0.013 * level - 0.025 * action, dose / 12 - 0.09 * level
        rows = trapezia((sugar, action, level), rates, dt)
        return algebra.join([sugar[:1] - 140, action[:1], level[:1], *rows])

    def harm(x: Any) -> Any:
        risk = algebra.math.log(x[:size] / 100) ** 2
        return dt * algebra.total(risk + 2e-5 * x[3 * size :] ** 2)

    bounds = np.repeat([80, -np.inf, -np.inf, 0], size), np.repeat([180, np.inf, np.inf, 60], size)
    return Case("insulin", np.repeat([120.0, 1, 1, 5], size), harm, eq=body, bounds=bounds)

"""Sparse families of any size.

The formulas take an `Algebra`, so that casadi can build the same problem with its own derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import Case


class Algebra(NamedTuple):
    """A module of elementwise functions, with the concatenation and the sum of vectors."""

    math: Any = jnp
    join: Callable = jnp.concatenate
    total: Callable = jnp.sum


def trapezia(states: Any, rates: Any, dt: Any) -> list[Any]:
    """The rows of the trapezoidal rule, for each state."""
    pairs = zip(states, rates, strict=True)
    return [state[1:] - state[:-1] - dt * (rate[1:] + rate[:-1]) / 2 for state, rate in pairs]


def control(size: int, algebra: Algebra) -> Case:
    """Bring a Van der Pol oscillator to rest in ten time units, with a force of at most 0.75."""
    dt = 10 / size

    def dynamics(x: Any) -> Any:
        position, speed, force = (x[k * size : (k + 1) * size] for k in range(3))
        p, v = position[:-1], speed[:-1]
        acceleration = (1 - p**2) * v - p + force[:-1]
        euler = [position[1:] - p - dt * v, speed[1:] - v - dt * acceleration]
        return algebra.join([position[:1] - 1, speed[:1], *euler])

    def cost(x: Any) -> Any:
        return dt * algebra.total(x**2)

    limit = np.repeat([np.inf, np.inf, 0.75], size)
    return Case("control", np.zeros(3 * size), cost, eq=dynamics, bounds=(-limit, limit))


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


def rocket(size: int, algebra: Algebra) -> Case:
    """Goddard's rocket, as in COPS: the greatest height, in a flight time that is free."""

    def dynamics(x: Any) -> Any:
        height, speed, mass, thrust = (x[k * size : (k + 1) * size] for k in range(4))
        drag = 310 * speed**2 * algebra.math.exp(500 * (1 - height))
        rates = (speed, (thrust - drag) / mass - height**-2, -2 * thrust)
        dt = x[4 * size] / (size - 1)
        rows = trapezia((height, speed, mass), rates, dt)
        ends = [height[:1] - 1, speed[:1], mass[:1] - 1, mass[size - 1 :] - 0.6]
        return algebra.join(ends + rows)

    t = np.linspace(0, 1, size)
    x0 = np.r_[np.ones(size), t - t**2, 1 - 0.4 * t, np.full(size, 1.75), 1]
    lower = np.r_[np.repeat([1, 0, 0.6, 0], size), 0]
    upper = np.r_[np.repeat([np.inf, np.inf, 1, 3.5], size), np.inf]
    return Case("rocket", x0, lambda x: -x[size - 1], eq=dynamics, bounds=(lower, upper))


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


FAMILIES = {
    build.__name__: build
    for build in (control, smoother, obstacle, blurred_times, rocket, trend, picture)
}
SIZES = dict.fromkeys(FAMILIES, 10_000) | {"rocket": 1000, "trend": 5000}  # in the benchmark

# IPOPT's values at these sizes. `smoother` has several local minima within 1e-4 of each other.
_SIZES = (100, 400, 1000, 10_000)
_VALUES = {
    "control": (3.5720586259525313, 3.2658428187361426, 3.2107363540536373, 3.178514656496509),
    "smoother": (12.786380371657208, 50.74635653071177, 157.63742161673807, 1501.4231687871304),
    "obstacle": (1.137939040449332, 1.141019856877976, 1.141621398444038, 1.1419933044153967),
    "blurred_times": (5.030314240402452, 13.850593201287612, 38.874561734099, 403.470381344723),
}


def build(family: str, size: int) -> Case:
    """A family's member in JAX, with IPOPT's value as `best` where it is known."""
    best = dict(zip(_SIZES, _VALUES.get(family, ()), strict=False)).get(size, -np.inf)
    return replace(FAMILIES[family](size, Algebra()), best=best)

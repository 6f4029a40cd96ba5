"""Optimal control of vehicles, machines and spins.

`rocket`, `robot` and `steering` follow Dolan, Moré and Munson, "Benchmarking optimization software
with COPS 3.0".
"""

from typing import Any

import numpy as np

from .. import Case
from .algebra import Algebra, split, trapezia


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


def steering(size: int, algebra: Algebra) -> Case:
    """Steer a particle to a height of 5 and a level speed of 45, in the least time."""
    points, t = size + 1, np.linspace(0, 1, size + 1)

    def motion(z: Any) -> Any:
        *states, angle = split(z, points, 5)
        rates = (*states[2:], 100 * algebra.math.cos(angle), 100 * algebra.math.sin(angle))
        rows = [state[:1] for state in states]
        rows += [state[size:] - goal for state, goal in zip(states[1:], (5, 45, 0), strict=True)]
        for state, rate in zip(states, rates, strict=True):
            rows.append(state[1:] - state[:-1] - z[5 * points] / size * (rate[1:] + rate[:-1]) / 2)
        return algebra.join(rows)

    limit = np.repeat([np.inf] * 4 + [np.pi / 2], points)
    x0 = np.r_[np.outer([0, 5, 45, 0, 0], t).ravel(), 1]
    bounds = np.r_[-limit, 0], np.r_[limit, np.inf]
    return Case("steering", x0, lambda z: z[5 * points], eq=motion, bounds=bounds)


def racing(size: int, algebra: Algebra) -> Case:
    """The fastest lap of a circuit, within the tyres' grip and the engine's power."""
    angle, ds = np.linspace(0, 2 * np.pi, size, endpoint=False), 4000 / size
    bend, ahead = 0.012 * np.sin(5 * angle) * np.cos(2 * angle), (np.arange(size) + 1) % size

    def motion(x: Any) -> Any:
        return x[ahead] ** 2 - x[:size] ** 2 - 2 * ds * (x[size:] - 1.2e-3 * x[:size] ** 2)

    def limits(x: Any) -> Any:
        speed, force = x[:size], x[size:]
        return algebra.join([force**2 + (bend * speed**2) ** 2 - 144, force * speed - 400])

    def lap(x: Any) -> Any:
        return algebra.total(ds / x[:size])

    bounds = np.repeat([1, -np.inf], size), np.full(2 * size, np.inf)
    return Case("racing", np.repeat([20.0, 0], size), lap, eq=motion, ineq=limits, bounds=bounds)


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


def lander(size: int, algebra: Algebra) -> Case:
    """Land on the Moon in 80 s with the least fuel, in kilometres and tonnes."""
    dt = 80 / (size - 1)

    def descent(x: Any) -> Any:
        *states, side, up, thrust = split(x, size, 8)
        _, _, u, v, mass = states
        rates = u, v, side / mass, up / mass - 0.00162, -thrust / 3
        rows = [s[:1] - first for s, first in zip(states, (-2, 2, 0.06, -0.04, 8), strict=True)]
        ends = [state[size - 1 :] for state in states[:4]]
        return algebra.join([*rows, *ends, *trapezia(states, rates, dt)])

    def engine(x: Any) -> Any:
        side, up, thrust = split(x, size, 3, 5 * size)
        return 1e3 * (side**2 + up**2 - thrust**2)

    left = np.linspace(1, 0, size)
    x0 = np.r_[-2 * left, 2 * left, np.repeat([0.03, -0.02, 8, 0, 0.015, 0.02], size)]
    lower = np.repeat([-np.inf, 0, -np.inf, -np.inf, 5, -np.inf, 0, 0.005], size)
    upper = np.repeat([*[np.inf] * 7, 0.04], size)
    return Case(
        "lander", x0, lambda x: -x[5 * size - 1], eq=descent, ineq=engine, bounds=(lower, upper)
    )


def qubit(size: int, algebra: Algebra) -> Case:
    """The weakest pulse that turns over two spins of different frequencies."""
    dt = 6 / (size - 1)

    def bloch(v: Any) -> Any:
        (p, q), rows = split(v, size, 2, 6 * size), []
        for k, offset in enumerate((-0.7, 1.0)):
            x, y, z = spin = split(v, size, 3, 3 * k * size)
            rates = q * z - offset * y, offset * x - p * z, p * y - q * x
            rows += [x[:1], y[:1], z[:1] - 1, *trapezia(spin, rates, dt)]
        return algebra.join(rows)

    def cost(v: Any) -> Any:
        return 10 * (v[3 * size - 1] + v[6 * size - 1]) + dt * algebra.total(v[6 * size :] ** 2)

    angle = np.linspace(0, np.pi, size)
    spin = np.r_[0 * angle, -np.sin(angle), np.cos(angle)]
    limit = np.repeat([np.inf, 0.9], [6 * size, 2 * size])
    x0 = np.r_[spin, spin, np.repeat([0.5, 0], size)]
    return Case("qubit", x0, cost, eq=bloch, bounds=(-limit, limit))

"""Small models as practitioners write them, each with a few hundred operations.

A builder returns the arguments of `solve`. The one entry of `args` is what a batch would vary.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.spatial.transform import Rotation

DISCS = [(12, 0.3, 1.5), (26, -0.6, 1.8), (40, 0.5, 1.5)]  # The car's obstacles: x, y and a radius.


def runge_kutta(rates: Callable[[Array, Array], Array], start: Any, controls: Array, h: Any) -> Any:
    """The state after each control, by the classical fourth-order rule."""

    def advance(state: Array, control: Array) -> tuple[Array, Array]:
        k1 = rates(state, control)
        k2 = rates(state + h / 2 * k1, control)
        k3 = rates(state + h / 2 * k2, control)
        k4 = rates(state + h * k3, control)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return state, state

    return jax.lax.scan(advance, start, controls)[1]


def arm() -> dict[str, Any]:
    """Inverse kinematics of a UR5's six joints: reach a pose, as near to home as possible."""
    offsets = np.array([0.089, 0, 0, 0.109, 0.095, 0.082])
    lengths = np.array([0, -0.425, -0.392, 0, 0, 0])
    twists = np.pi / 2 * np.array([1, 0, 0, 1, -1, 0])
    home = np.array([0, -1.2, 1.5, -0.5, 1, 0])

    def through_joint(frame: Array, joint: tuple[Array, ...]) -> tuple[Array, None]:
        angle, offset, length, twist = joint
        cos, sin, cos_twist, sin_twist = (g(a) for a in (angle, twist) for g in (jnp.cos, jnp.sin))
        denavit_hartenberg = [
            [cos, -sin * cos_twist, sin * sin_twist, length * cos],
            [sin, cos * cos_twist, -cos * sin_twist, length * sin],
            [0, sin_twist, cos_twist, offset],
            [0, 0, 0, 1],
        ]
        return frame @ jnp.array(denavit_hartenberg), None

    def hand(angles: Any) -> Array:
        return jax.lax.scan(through_joint, jnp.eye(4), (angles, offsets, lengths, twists))[0]

    def miss(angles: Array, goal: Array) -> Array:
        frame = hand(angles)
        turn = Rotation.from_matrix(goal[:3, :3].T @ frame[:3, :3])
        return jnp.r_[frame[:3, 3] - goal[:3, 3], turn.as_rotvec()]

    goal = np.asarray(hand(home + np.array([0.3, -0.5, 0.4, 0.6, -0.2, 0.7])))
    return dict(
        f=lambda angles, _: jnp.sum((angles - home) ** 2), eq=miss, x0=home,
        bounds=(-np.pi, np.pi), args=(goal,),
    )  # fmt: skip


def car(ticks: int = 30) -> dict[str, Any]:
    """Predictive control of a bicycle model past three discs. `f` and `ineq` each roll it out."""
    most = np.tile([3, 0.5], (ticks, 1))

    def rates(state: Array, control: Array) -> Array:
        heading, speed = state[2], state[3]
        turning = speed * jnp.tan(control[1]) / 2.5
        return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turning, control[0]])

    def cost(state: Array, control: Array) -> Array:
        tracking = state[1] ** 2 + state[2] ** 2 + (state[3] - 8) ** 2
        return tracking + 0.1 * control[0] ** 2 + 10 * control[1] ** 2

    def limits(state: Array) -> Array:
        inside = [r**2 - (state[0] - a) ** 2 - (state[1] - b) ** 2 for a, b, r in DISCS]
        return jnp.array([*inside, state[3] - 7, state[1] - 3, -3 - state[1]])

    return dict(
        f=lambda u, now: 0.1 * jax.vmap(cost)(runge_kutta(rates, now, u, 0.1), u).sum(),
        ineq=lambda u, now: jax.vmap(limits)(runge_kutta(rates, now, u, 0.1)),
        x0=np.zeros((ticks, 2)), bounds=(-most, most), args=(np.array([0, 0, 0, 4.0]),),
    )  # fmt: skip


def cartpole(ticks: int = 40) -> dict[str, Any]:
    """Move a hanging load by a metre, and leave it still. Its rates hold divisions."""

    def rates(state: Array, force: Array) -> Array:
        sin, cos, swing = jnp.sin(state[1]), jnp.cos(state[1]), state[3]
        mass = 1 + 0.3 * sin**2
        on_cart = force + 0.3 * sin * (0.5 * swing**2 + 9.81 * cos)
        on_pole = -force * cos - 0.15 * swing**2 * cos * sin - 1.3 * 9.81 * sin
        return jnp.array([state[2], swing, on_cart / mass, on_pole / (0.5 * mass)])

    def path(forces: Array, now: Array) -> Array:
        return runge_kutta(rates, now, forces, 2 / ticks)

    return dict(
        f=lambda u, _: 2 / ticks * u @ u,
        eq=lambda u, now: path(u, now)[-1] - np.array([1, 0, 0, 0]),
        ineq=lambda u, now: path(u, now)[:, 2] - 0.8,
        x0=np.zeros(ticks), bounds=(-12, 12), args=(np.array([0, 0.1, 0, 0]),),
    )  # fmt: skip


def fermenter(ticks: int = 20) -> dict[str, Any]:
    """Feed a culture for the most product, with Haldane's kinetics and a limit on the volume."""

    def rates(state: Array, feed: Array) -> Array:
        cells, sugar, product, volume = state
        growth = 0.4 * sugar / (1.2 + sugar + sugar**2 / 22) * (1 - product / 50)
        dilution = feed / volume
        eaten, made = growth * cells / 0.4, (2.2 * growth + 0.2) * cells
        return jnp.array(
            [(growth - dilution) * cells, dilution * (20 - sugar) - eaten,
             made - dilution * product, feed]
        )  # fmt: skip

    def batch(feeds: Array, first: Array) -> Array:
        return runge_kutta(rates, first, feeds, 8 / ticks)

    def loss(feeds: Array, first: Array) -> Array:
        last = batch(feeds, first)[-1]
        return 0.1 * feeds @ feeds - last[2] * last[3]

    def limits(feeds: Array, first: Array) -> Any:
        states = batch(feeds, first)
        return states[-1, 3] - 3, states[:, 0] - 3.5

    return dict(
        f=loss, ineq=limits, x0=np.full(ticks, 0.2), bounds=(0, 1),
        args=(np.array([1.0, 5, 0, 1]),),
    )  # fmt: skip


def smile() -> dict[str, Any]:
    """Calibrate SABR to quoted volatilities in the l1 norm, by Hagan's formula."""
    forward, beta = 100.0, 0.7
    strikes, years = np.meshgrid(np.linspace(72, 132, 8), [0.25, 0.5, 1, 2, 3])

    def volatilities(p: Any) -> Array:
        level, correlation, volvol = p[0], p[1], p[2] * years ** -p[3]
        moneyness, mean = jnp.log(forward / strikes), (forward * strikes) ** ((1 - beta) / 2)
        z = volvol / level * mean * moneyness
        root = jnp.sqrt(1 - 2 * correlation * z + z**2)
        chi = jnp.log((root + z - correlation) / (1 - correlation))
        series = 1 + ((1 - beta) * moneyness) ** 2 / 24 + ((1 - beta) * moneyness) ** 4 / 1920
        drift = (
            (1 - beta) * level / mean
        ) ** 2 / 24 + correlation * beta * volvol * level / mean / 4
        drift = drift + (2 - 3 * correlation**2) * volvol**2 / 24
        return level / (mean * series) * z / chi * (1 + drift * years)

    noise = 0.002 * np.random.default_rng(0).standard_t(3, strikes.shape)
    quotes = np.asarray(volatilities(np.array([0.8, -0.4, 0.6, 0.3]))) + noise
    return dict(
        c=lambda p, quotes: volatilities(p) - quotes, x0=np.array([1.0, 0, 0.3, 0.1]),
        bounds=(np.array([0.01, -0.99, 0.01, 0]), np.array([5, 0.99, 5, 1])), args=(quotes,),
    )  # fmt: skip


def truss() -> dict[str, Any]:
    """The lightest ten-bar cantilever with limited stress and deflection, in inches and kips."""
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = np.array([[4, 2, 5, 3, 2, 0, 4, 5, 2, 3], [2, 0, 3, 1, 3, 1, 3, 2, 1, 0]]).T
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    stretches = np.hstack([-spans, spans]) / lengths[:, None]
    freedoms = (2 * bars[:, :, None] + np.arange(2)).reshape(-1, 4)

    def displacements(areas: Array, load: Array) -> Array:
        stiffness = jnp.zeros((12, 12))
        for area, length, stretch, own in zip(areas, lengths, stretches, freedoms, strict=True):
            element = 1e4 * area / length * np.outer(stretch, stretch)
            stiffness = stiffness.at[np.ix_(own, own)].add(element)
        return jnp.r_[jnp.linalg.solve(stiffness[:8, :8], load), jnp.zeros(4)]

    def stresses(areas: Array, load: Array) -> Array:
        stress = 1e4 * (displacements(areas, load)[freedoms] * stretches).sum(1) / lengths
        return (stress / 25) ** 2 - 1

    return dict(
        f=lambda areas, _: 0.1 * lengths @ areas,
        ineq=[stresses, lambda areas, load: (displacements(areas, load)[:8] / 2) ** 2 - 1],
        x0=np.full(10, 20.0), bounds=(0.1, 40), args=(-100.0 * np.isin(np.arange(8), [3, 7]),),
    )  # fmt: skip


BUILDERS = {build.__name__: build for build in (arm, car, cartpole, fermenter, smile, truss)}

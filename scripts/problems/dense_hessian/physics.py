"""Heat, a quantum gas, radiation and the weather."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import Case


def heating(side: int = 100) -> Case:
    """The first temperatures that diffuse and react to a target, within a budget of energy."""
    t = np.linspace(0, 1, side)
    target = 0.6 * (np.hypot(t[:, None] - 0.4, t - 0.5) < 0.25)

    def step(u: jax.Array, _: None) -> tuple[jax.Array, None]:
        around = sum(jnp.roll(u, k, axis) for k in (1, -1) for axis in (0, 1))
        return u + 0.2 * (around - 4 * u) + 0.02 * u * (1 - u), None

    def f(u: jax.Array) -> jax.Array:
        end = jax.lax.scan(step, u.reshape(side, side), length=40)[0]
        return jnp.sum((end - target) ** 2) + 1e-2 * jnp.sum(u**2)

    return Case(
        "heating",
        np.full(side**2, 0.1),
        f,
        ineq=lambda u: jnp.mean(u**2) - 0.025,
        bounds=(0, 1),
        best=58.473646,
    )


def condensate(side: int = 128) -> Case:
    """The ground state of a trapped gas, on the unit sphere."""
    t, h = np.linspace(-8, 8, side, endpoint=False, retstep=True)
    k = 2 * np.pi * np.fft.fftfreq(side, h)
    trap = (t[:, None] ** 2 + 2 * t**2) / 2 + 8 * np.sin(t[:, None]) ** 2
    waves = k[:, None] ** 2 + k[: side // 2 + 1] ** 2

    def energy(u: jax.Array) -> jax.Array:
        u = u.reshape(side, side)
        kinetic = jnp.fft.irfft2(waves * jnp.fft.rfft2(u), u.shape) / 2
        return h**2 * jnp.sum(u * kinetic + trap * u**2 + 100 * u**4)

    return Case(
        "condensate",
        np.exp(-trap / 8).ravel(),
        energy,
        eq=lambda u: h**2 * jnp.sum(u**2) - 1,
        best=9.838610217,
    )


def heat_sink(side: int = 24) -> Case:
    """Where to put a conductor that fills 40% of a heated plate. It has many local minima."""
    n = side * side
    index = np.arange(n).reshape(side, side)
    a = np.r_[index[:-1].ravel(), index[:, :-1].ravel()]
    b = np.r_[index[1:].ravel(), index[:, 1:].ravel()]
    sink = 2.0 * np.isin(np.arange(n), index[0, side * 2 // 5 : side * 3 // 5])

    def mean_temperature(x: jax.Array) -> jax.Array:
        padded, weights = jnp.pad(x.reshape(side, side), 1, "edge"), np.outer([1, 2, 1], [1, 2, 1])
        k = 1e-2 + jax.scipy.signal.convolve(padded, weights / 16, "valid").ravel() ** 3
        edge = (k[a] + k[b]) / 2
        matrix = jnp.diag(sink).at[a, a].add(edge).at[b, b].add(edge)
        matrix = matrix.at[a, b].add(-edge).at[b, a].add(-edge)
        return jnp.mean(jax.scipy.linalg.solve(matrix, jnp.ones(n) / n, assume_a="pos"))

    return Case(
        "heat_sink", np.full(n, 0.4), mean_temperature, ineq=lambda x: x.mean() - 0.4, bounds=(0, 1)
    )


def radiotherapy(beamlets: int = 6000) -> Case:
    """Beam weights for an even dose in a tumour, with a limit on each of four organs."""
    rng = np.random.default_rng(0)
    voxels = rng.uniform(-1, 1, (1500, 3))
    aims, axes = rng.uniform(-0.5, 0.5, (beamlets, 3)), rng.normal(size=(beamlets, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    depth = voxels @ axes.T - (aims * axes).sum(1)
    off = (voxels**2).sum(1)[:, None] - 2 * voxels @ aims.T + (aims**2).sum(1) - depth**2
    dose = np.exp(-0.5 * depth) / (1 + off / 0.01) ** 2
    tumour = np.linalg.norm(voxels, axis=1) < 0.5
    centres = 0.8 * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, 1]])
    organs = np.linalg.norm(voxels - centres[:, None], axis=2) < 0.3

    def f(w: jax.Array) -> jax.Array:
        return jnp.mean(np.where(tumour, 20, 1) * (dose @ w - 60 * tumour) ** 2)

    def equivalent_doses(w: jax.Array) -> jax.Array:
        return (organs @ (dose @ w) ** 4 / organs.sum(1)) ** 0.25 - 5

    return Case("radiotherapy", np.ones(beamlets), f, ineq=equivalent_doses, bounds=(0, 50))


def weather(sites: int = 20_000) -> Case:
    """Four-dimensional variational assimilation in Lorenz's model of 1996."""
    rng = np.random.default_rng(0)

    def rate(x: jax.Array) -> jax.Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x = x + 0.02 * rate(x + 0.01 * rate(x))
        return x, x[::2]

    truth = np.asarray(jax.lax.scan(step, 8 + rng.normal(size=sites), length=300)[0])
    seen = np.asarray(jax.lax.scan(step, truth, length=20)[1])[4::5]
    seen, forecast = seen + 0.5 * rng.normal(size=seen.shape), truth + rng.normal(size=sites)

    def f(x: jax.Array) -> jax.Array:
        misfit = jax.lax.scan(step, x, length=20)[1][4::5] - seen
        return jnp.sum((x - forecast) ** 2) / 2 + 2 * jnp.sum(misfit**2)

    return Case("weather", forecast, f, eq=lambda x: jnp.mean(x**2) - np.mean(truth**2))

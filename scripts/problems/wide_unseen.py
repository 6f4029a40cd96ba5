"""More problems with a dense Hessian, written as a user would. None has guided a change."""

import jax
import jax.numpy as jnp
import numpy as np

from . import Case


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


def experiment(candidates: int = 30_000) -> Case:
    """A D-optimal design for a quadratic surface in five factors, within a budget."""
    points = np.random.default_rng(0).uniform(-1, 1, (candidates, 5))
    padded, (i, j) = np.c_[np.ones(candidates), points], np.triu_indices(6)
    features, cost = padded[:, i] * padded[:, j], 2 + points[:, 0] + points[:, 1] ** 2
    return Case(
        "experiment",
        np.full(candidates, 1 / candidates),
        f=lambda w: -jnp.linalg.slogdet(features.T @ (w[:, None] * features))[1],
        eq=lambda w: w.sum() - 1,
        ineq=lambda w: cost @ w - 2.4,
        bounds=(0, None),
    )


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


def hologram(side: int = 96) -> Case:
    """The phases of a plate that throws a ring of light, with a limit on the central spot."""
    rng, k = np.random.default_rng(0), np.fft.fftfreq(side)
    ring = np.exp(-(((np.hypot(k[:, None], k) - 0.2) / 0.04) ** 2))
    target = ring / ring.mean()

    def light(phase: jax.Array) -> jax.Array:
        field = jnp.fft.fft2(jnp.exp(1j * phase.reshape(side, side)), norm="ortho")
        return field.real**2 + field.imag**2

    return Case(
        "hologram",
        rng.uniform(-np.pi, np.pi, side**2),
        f=lambda phase: jnp.mean((light(phase) - target) ** 2),
        ineq=lambda phase: light(phase)[0, 0] - 0.01,
    )


def survey(people: int = 100_000) -> Case:
    """Weights near the design's that match 40 census shares and keep the variance low."""
    rng = np.random.default_rng(0)
    traits = rng.random((40, people)) < rng.uniform(0.1, 0.6, (40, 1))
    design, shares = rng.lognormal(0, 0.3, people), traits.mean(1) * rng.uniform(0.9, 1.1, 40)
    return Case(
        "survey",
        design,
        f=lambda w: jnp.mean(w * jnp.log(w / design) - w) + 0.1 * jnp.var(w) / w.mean() ** 2,
        eq=lambda w: traits @ w / w.sum() - shares,
        bounds=(0.3 * design, 3 * design),
    )


def seismic(samples: int = 20_000) -> Case:
    """Sparse reflectors behind a Ricker wavelet."""
    rng, t = np.random.default_rng(0), np.linspace(-3, 3, 41)
    spectrum = np.fft.rfft((1 - 2 * t**2) * np.exp(-(t**2)), samples)

    def trace(reflectors: jax.Array) -> jax.Array:
        return jnp.fft.irfft(spectrum * jnp.fft.rfft(reflectors), samples)

    data = np.asarray(trace(rng.normal(size=samples) * (rng.random(samples) < 0.02)))
    data = data + 0.05 * rng.normal(size=samples)
    return Case(
        "seismic",
        np.zeros(samples),
        f=lambda x: jnp.sum((trace(x) - data) ** 2) / 2,
        c=lambda x: 0.3 * x,
    )


FAMILIES = {
    family.__name__: family
    for family in (radiotherapy, experiment, weather, hologram, survey, seismic)
}

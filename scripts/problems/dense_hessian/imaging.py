"""Pictures and signals, recovered or shaped through a transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import Case


def blurred(picture: Any) -> jax.Array:
    """The picture, blurred by a periodic Gaussian of 1.5 pixels."""
    k = np.fft.fftfreq(len(picture))
    kernel = np.exp(-2 * np.pi**2 * 1.5**2 * (k[:, None] ** 2 + k[: len(k) // 2 + 1] ** 2))
    return jnp.fft.irfft2(kernel * jnp.fft.rfft2(picture), picture.shape)


def deblurring(side: int = 128) -> Case:
    """Photon counts through a blur, by their likelihood, with a known total."""
    rng = np.random.default_rng(0)
    truth = 60.0 * (np.asarray(blurred(rng.normal(size=(side, side)))) + 1 > 1.2)
    counts = rng.poisson(np.asarray(blurred(truth)) + 1)

    def f(x: jax.Array) -> jax.Array:
        x = x.reshape(side, side)
        mean = blurred(x) + 1
        rough = jnp.sum(jnp.diff(x, axis=0) ** 2) + jnp.sum(jnp.diff(x, axis=1) ** 2)
        return jnp.sum(mean - counts * jnp.log(mean)) + 1e-3 * rough

    return Case(
        "deblurring",
        np.full(side**2, 10.0),
        f,
        eq=lambda x: x.sum() - truth.sum(),
        bounds=(0, None),
        best=-317192.6726,
    )


def compressed_sensing(n: int = 4096) -> Case:
    """A lasso on a quarter of the cosine transform."""
    rng = np.random.default_rng(0)
    seen = np.sort(rng.choice(n, n // 4, replace=False))

    def measured(x: Any) -> jax.Array:
        return jax.scipy.fft.dct(x, norm="ortho")[seen]

    data = np.asarray(measured(rng.normal(size=n) * (rng.random(n) < 0.03)))
    data = data + 0.01 * rng.normal(size=n // 4)
    return Case(
        "compressed_sensing",
        np.zeros(n),
        f=lambda x: jnp.sum((measured(x) - data) ** 2) / 2,
        c=lambda x: 0.01 * x,
        best=0.996208198,
    )


def sharp_edges(side: int = 96) -> Case:
    """Deblurring with total variation."""
    rng = np.random.default_rng(0)
    data = np.asarray(blurred(np.kron(rng.random((8, 8)), np.ones((side // 8,) * 2))))
    data = data + 0.02 * rng.normal(size=(side, side))

    def jumps(x: jax.Array) -> jax.Array:
        x = x.reshape(side, side)
        return 0.005 * jnp.concatenate([jnp.diff(x, axis=0).ravel(), jnp.diff(x, axis=1).ravel()])

    return Case(
        "sharp_edges",
        data.ravel(),
        f=lambda x: jnp.sum((blurred(x.reshape(side, side)) - data) ** 2) / 2,
        c=jumps,
        bounds=(0, 1),
        best=4.098185964,
    )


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

"""Many variables and a dense Hessian, over flat vectors.

IPOPT confirms the best values of `condensate`, `deblurring`, `heating` and `fair_classifier`, and
the other three that have one are convex. A value holds only at the default size.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import Case


def blurred(picture: Any) -> jax.Array:
    """By a periodic Gaussian of 1.5 pixels."""
    k = np.fft.fftfreq(len(picture))
    kernel = np.exp(-2 * np.pi**2 * 1.5**2 * (k[:, None] ** 2 + k[: len(k) // 2 + 1] ** 2))
    return jnp.fft.irfft2(kernel * jnp.fft.rfft2(picture), picture.shape)


def factor_portfolio(n: int = 20_000) -> Case:
    """Thirty common factors of risk, and a limit on each of ten sectors."""
    rng = np.random.default_rng(0)
    loadings, own = rng.normal(size=(n, 30)) / 10, rng.uniform(0.01, 0.1, n)
    gain, sector = rng.normal(0.05, 0.03, n), np.arange(n) % 10 == np.arange(10)[:, None]
    return Case(
        "factor_portfolio",
        np.full(n, 1 / n),
        f=lambda w: 50 * (jnp.sum((w @ loadings) ** 2) + own @ w**2) - gain @ w,
        eq=lambda w: w.sum() - 1,
        ineq=lambda w: sector @ w - np.linspace(0.06, 0.2, 10),
        bounds=(0, 0.01),
        best=-0.120846554,
    )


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


def fair_classifier(n: int = 10_000) -> Case:
    """Logistic regression whose mean score may differ little between five groups."""
    rng, rows = np.random.default_rng(0), 1000
    group = np.arange(rows) % 5 == np.arange(5)[:, None]
    data = (rng.normal(size=(rows, n)) + 0.5 * group.T @ rng.normal(size=(5, n))) / np.sqrt(n)
    sign = np.sign(data @ rng.normal(size=n))

    def gaps(w: jax.Array) -> jax.Array:
        score = jax.nn.sigmoid(data @ w)
        return (group @ score / group.sum(1) - score.mean()) ** 2 - 0.02**2

    def f(w: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-sign * (data @ w))) + 0.05 * w @ w

    return Case("fair_classifier", np.zeros(n), f, ineq=gaps, best=336.0527551)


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


FAMILIES = {
    family.__name__: family
    for family in (
        factor_portfolio,
        condensate,
        deblurring,
        heating,
        fair_classifier,
        compressed_sensing,
        sharp_edges,
        heat_sink,
    )
}

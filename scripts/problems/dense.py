"""Dense problems with tens to hundreds of variables, or with thousands of rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import Case


def portfolio(n: int) -> Case:
    """The best Sharpe ratio under a five-factor model, with positions from 0 to 10/n."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(n, 5))
    covariance = loadings @ loadings.T / 50 + np.diag(rng.uniform(0.01, 0.1, n))
    returns = rng.uniform(0, 0.2, n)
    return Case(
        "portfolio",
        np.full(n, 1 / n),
        f=lambda w: -(returns @ w) / jnp.sqrt(w @ covariance @ w),
        eq=lambda w: w.sum() - 1,
        bounds=(0, 10 / n),
    )


def pendulum(n: int) -> Case:
    """Swing a pendulum upright in four time units. It is banded, and is solved as if dense."""
    count = n // 3
    dt = 4 / count

    def dynamics(x: Array) -> Array:
        angle, rate, torque = x.reshape(3, count)
        push = torque[1:] - jnp.sin(angle[:-1])
        euler = jnp.diff(angle) - dt * rate[1:], jnp.diff(rate) - dt * push
        return jnp.r_[angle[0], rate[0], *euler, angle[-1] - np.pi, rate[-1]]

    x0 = np.r_[np.linspace(0, np.pi, count), np.zeros(2 * count)]
    limit = np.repeat([np.inf, np.inf, 1.5], count)
    return Case(
        "pendulum", x0, lambda x: dt * (x[-count:] ** 2).sum(), eq=dynamics, bounds=(-limit, limit)
    )


def neuron(n: int) -> Case:
    """Fit one tanh unit to 5n rows with Cauchy noise, in the l1 norm."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(5 * n, n)) / np.sqrt(n)
    seen = np.tanh(inputs @ rng.normal(size=n)) + 0.05 * rng.standard_cauchy(5 * n)
    return Case("neuron", np.zeros(n), c=lambda w: jnp.tanh(inputs @ w) - seen)


def classifier(n: int) -> Case:
    """The widest margin between two classes of 4n points in all."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(4 * n, n))
    signed = points * np.sign(points @ rng.normal(size=n))[:, None]
    return Case("classifier", np.zeros(n), lambda w: w @ w / 2, ineq=lambda w: 1 - signed @ w)


def chebyshev(degree: int, points: int = 2000) -> Case:
    """The polynomial nearest to Runge's function on a grid. The last variable is its error."""
    t = np.linspace(-1, 1, points)
    basis, wanted = np.polynomial.chebyshev.chebvander(t, degree), 1 / (1 + 25 * (t - 0.1) ** 2)

    def excess(x: Array) -> Array:
        error = basis @ x[:-1] - wanted
        return jnp.concatenate([error, -error]) - x[-1]

    return Case("chebyshev", np.zeros(degree + 2), lambda x: x[-1], ineq=excess)


FAMILIES = {build.__name__: build for build in (portfolio, pendulum, neuron, classifier, chebyshev)}
SIZES = dict.fromkeys(FAMILIES, (60, 240)) | {"chebyshev": (8, 20)}  # in the benchmark

"""Portfolios, classifiers, designs and surveys."""

import jax
import jax.numpy as jnp
import numpy as np

from .. import Case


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

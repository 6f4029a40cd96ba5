"""Pointwise limits for the fitted curve, or for a new observation.

From a covariance C they are those of the delta method, in which the curve's variance is gᵀCg for
its gradient g in the parameters. From the bootstrap they are percentiles of the refitted curves.
"""

from typing import Any

import jax
import numpy as np

from trasm_jax._inputs.layout import Layout, vector

from ..regression import Regression
from .identify import linearised
from .summary import Spread

NOISE_DRAWS = 8  # So many residuals are added to each refitted curve, to steady the percentiles.


def band(
    regression: Regression,
    params: Any,
    spread: Spread,
    x: Any,
    level: float,
    sigma: Any,
    residuals: np.ndarray,
) -> np.ndarray:
    """The lower and the upper limit, along a leading axis.

    `sigma` is the error of each new observation, or None for the curve itself. `residuals` are the
    fit's own, over their errors.
    """
    curve = np.asarray(regression.real_curve(x, params))
    sigmas = np.broadcast_to(0 if sigma is None else sigma, curve.T.shape).T.ravel()
    if spread.draws is None:
        noise = (residuals**2).sum() / max(spread.freedom, 1) if spread.estimated else 1
        errors = np.sqrt(_variances(regression, params, spread, x) + noise * sigmas**2)
        return (curve.ravel() + np.outer(spread.quantiles(level), errors)).reshape(2, *curve.shape)
    refitted = Layout.of(params).unflatten(spread.draws.values)
    curves = np.reshape(jax.vmap(regression.real_curve, (None, 0))(x, refitted), (-1, curve.size))
    if sigma is not None:
        curves = np.repeat(curves, NOISE_DRAWS, axis=0)
        curves = curves + sigmas * np.random.default_rng(0).choice(
            residuals.ravel(), (len(curves), 1)
        )
    return spread.draws._replace(values=curves).limits(level).reshape(2, *curve.shape)


def _variances(regression: Regression, params: Any, spread: Spread, x: Any) -> np.ndarray:
    """The curve's variance in each row, or NaN where an undetermined parameter matters."""
    slopes = regression.curve_as_rows(x, params).run(linearised, vector(params))[1]
    slopes = np.where(spread.errors[:, None] == 0, 0, slopes)  # A fixed one may have no slope.
    variances = (slopes * (np.nan_to_num(spread.covariance) @ slopes)).sum(axis=0)
    unknown = (slopes[np.isnan(spread.errors)] != 0).any(axis=0)
    return np.where(unknown, np.nan, np.maximum(variances, 0))

"""The usual statistics of a least-squares fit, as lmfit defines them."""

from typing import NamedTuple

import numpy as np

from ..data.observations import Data


class Goodness(NamedTuple):
    reduced_chi_square: float
    aic: float
    bic: float
    r_squared: float  # R² takes no account of the weights.


def goodness(data: Data, residuals: np.ndarray, parameters: int) -> Goodness:
    """The statistics of a fit. `parameters` is the number that are not fixed."""
    count, squares = residuals.size, residuals.astype(float) ** 2
    chi_square = (squares.T * data.weights).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        deviance = count * np.log(chi_square / count)  # -2 log L, up to a constant
        explained = 1 - squares.sum() / ((data.y - data.y.mean(axis=0)) ** 2).sum()
    return Goodness(
        chi_square / max(count - parameters, 1),
        deviance + 2 * parameters,
        deviance + np.log(count) * parameters,
        explained,
    )

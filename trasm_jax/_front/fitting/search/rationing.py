"""Limit what a candidate may cost, in a model with an adaptive solver."""

import contextlib
from typing import Any

import numpy as np

from trasm_jax._inputs.layout import vector

from ..inference.identify import linearised
from ..regression import Loops, Regression

COSTLIEST = 10.0  # A candidate's passes of the model's loops, over those at p0 or at its answer.


def rationed(regression: Regression, *ordinary: Any) -> Regression:
    """`ordinary` are sets of parameters."""
    if not regression.loops.present:
        return regression
    usable = [(count, x) for x in ordinary if (count := regression.passes(x)) < np.inf]
    limit = COSTLIEST * max([len(regression.data.y), *(count for count, _ in usable)])
    checked = regression._replace(loops=Loops(True, True, False, limit))
    if regression.loops.checked:  # It is compiled already, and diffrax's adjoint keeps its steps.
        return checked
    forwards = regression._replace(loops=Loops(True, False, True, limit))
    with contextlib.suppress(Exception):  # Libraries raise errors of any type for a mode they lack.
        points = [vector(x).astype(regression.data.y.dtype) for _, x in usable]
        slopes = (forwards.residuals(ordinary[0]).run(linearised, x)[1] for x in points)
        if any(np.isfinite(columns).all() for columns in slopes):
            return forwards
    return checked

"""Limit what one set of parameters may cost, in a model with an adaptive solver.

The cost is the number of passes of the model's `while` loops. The ordinary cost is that at the
start, and at least one pass for each row.
"""

import contextlib
from typing import Any

import numpy as np

from trasm_jax._inputs.layout import Layout
from trasm_jax._program.solution import Solution

from .inference.identify import linearised
from .regression import Loops, Regression

# A fit may cost this many times the ordinary. The answer may be far stiffer than the start.
FOR_A_FIT = 1000.0
# The factor for a candidate of the search, where the first answer's cost is ordinary too.
FOR_A_CANDIDATE = 10.0


def for_the_fit(regression: Regression, p0: Any, warm_start: Any) -> Regression:
    """The regression with a limit on its passes. Without one, a trial point may never end."""
    if regression.loops is None:
        return regression
    # The solve refuses any other warm start.
    warm = isinstance(warm_start, Solution) and Layout.of(warm_start.x) == Layout.of(p0)
    cost, _ = _ordinary(regression, [warm_start.x if warm else p0])
    return regression._replace(loops=Loops(FOR_A_FIT * cost))


def for_the_search(regression: Regression, *starts: Any) -> Regression:
    if regression.loops is None:
        return regression
    cost, usable = _ordinary(regression, starts)
    limit = min(FOR_A_CANDIDATE * cost, regression.loops.max_passes)
    forwards = regression._replace(loops=Loops(limit, forwards=True))
    with contextlib.suppress(Exception):  # Libraries raise errors of any type for a mode they lack.
        points = map(regression.first_point, usable)
        slopes = (forwards.residuals(starts[0]).run(linearised, x)[1] for x in points)
        if any(np.isfinite(columns).all() for columns in slopes):
            return forwards
    return regression._replace(loops=Loops(limit))


def _ordinary(regression: Regression, starts: Any) -> tuple[float, list[Any]]:
    """The ordinary cost, and the starts at which the model does not raise."""
    usable = [(count, x) for x in starts if (count := regression.passes(x)) < np.inf]
    return max([len(regression.data.y), *(count for count, _ in usable)]), [x for _, x in usable]

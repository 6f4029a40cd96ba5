"""Fit groups that share parameters, as one problem.

Random starts seldom suit all the groups at once. So the search fits each group alone, holds the
shared parameters at the median of their values, and fits each again.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from trasm_jax._inputs.checks import flat_bounds, start_leaves
from trasm_jax._inputs.layout import Layout, vector
from trasm_jax._program.solution import Solution

from ..data.calling import Calling
from ..data.parameters import Start
from ..descent import MAX_SEARCHED, fitted
from ..rationing import for_the_fit
from ..regression import Regression, is_success
from ..result import FitResult
from ..search.rounds import best_of, improve, quietly
from .separate import fitted_separately


def fitted_jointly(
    regression: Regression, quantile: np.ndarray, start: Start, warm_start: Any, search: Any
) -> FitResult:
    """Fit all the groups as one problem. `start` has one group's parameters."""
    assert regression.grouping is not None
    start = start._replace(params=regression.grouping.repeated(start.params))
    regression = for_the_fit(regression, start.params, warm_start)
    return fitted(regression, quantile, start, warm_start, search, _improved)


def _improved(regression: Regression, quantile: float, p0: Any, first: Solution) -> Solution:
    grouping = regression.grouping
    assert grouping is not None
    own = grouping.of_group(p0, 0)
    alone = _each_alone(regression, quantile, own, regression.options["bounds"])
    medians = jax.tree.map(lambda leaf: np.median(leaf, axis=0), alone)
    _, layout, dtype = start_leaves(own)
    box = flat_bounds(regression.options["bounds"], layout, dtype)
    box = np.array([[-np.inf], [np.inf]]) if box is None else box
    is_shared = vector(grouping.each(own, np.zeros_like, np.ones_like)) > 0
    held = tuple(map(layout.unflatten, np.where(is_shared, vector(medians), box)))
    again = _each_alone(regression, quantile, medians, held)
    starts = [grouping.each(x, np.asarray, lambda v: np.median(v, axis=0)) for x in (alone, again)]
    best = best_of(regression, first, [regression.descend(quantile, x0) for x0 in starts])
    if is_success(best) or Layout.of(p0).size > MAX_SEARCHED:
        return best
    return improve(regression, quantile, p0, best)


def _each_alone(regression: Regression, quantile: float, p0: Any, bounds: Any) -> Any:
    """The parameters of each group's own fit, or p0 for a group that has none."""
    grouping = regression.grouping
    assert grouping is not None
    separate = regression._replace(
        grouping=dataclasses.replace(grouping, shared=(False,) * len(grouping.shared)),
        options=quietly(regression.options) | {"bounds": bounds, "sparse": False},
    )
    x = fitted_separately(separate, np.array(quantile), Start(Calling(), p0), None, True)._padded.x
    return jax.tree.map(lambda found, given: np.where(np.isnan(found), given, found), x, p0)

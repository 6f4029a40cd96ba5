"""Fit one regression: from `p0`, and then from other starts if there is reason to."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from trasm_jax._inputs.layout import Layout
from trasm_jax._inputs.settings import declines_jit
from trasm_jax._iteration.state import Status
from trasm_jax._program.diagnosis.cause import of_a_fit
from trasm_jax._program.solution import Solution
from trasm_jax._versions.names import is_transformed

from .data.parameters import Start
from .inference.identify import undetermined
from .regression import Regression, is_success
from .result import FitResult, members
from .search.rounds import improve

MAX_SEARCHED = 40  # With more parameters than this, random starts seldom help, and are slow.

Search = Callable[[Regression, float, Any, Solution], Solution]


def fitted(
    regression: Regression,
    quantile: np.ndarray,
    start: Start,
    warm_start: Any,
    search: Any,
    improve: Search = improve,
) -> FitResult:
    def from_p0(tau: Any) -> Solution:
        return regression.descend(tau, start.params, warm_start=warm_start)

    is_timed = regression.options.get("time_limit") is not None
    if quantile.ndim and not (declines_jit(regression.options) or is_timed):
        solution, columns = jax.vmap(from_p0)(quantile), None
    elif quantile.ndim:
        solution, columns = _stacked([*map(from_p0, quantile)]), None
    else:
        solution, columns = regression.linearised(
            float(quantile), start.params, warm_start=warm_start
        )
    result = _result(regression, quantile, solution, [False] * quantile.size)
    if is_transformed(if_unknown=False):
        return result
    if columns is not None:  # The solve's own Jacobian saves a second call of compiled code.
        vars(result)["_loose"] = undetermined(regression, solution, columns)[None]
    firsts = members(quantile, solution)
    own = regression.grouping.of_group(start.params, 0) if regression.grouping else start.params
    may_search = search == "auto" and Layout.of(own).size <= MAX_SEARCHED
    found = []
    for (tau, first), loose in zip(firsts, result._loose, strict=True):
        doubtful = start.guessed or not is_success(first) or loose.any()
        doubtful = doubtful and int(first.status) != Status.TIME_LIMIT
        looks = may_search and doubtful if isinstance(search, str) else search
        found.append(improve(regression, tau, start.params, first) if looks else first)
    searched = [best is not first for best, (_, first) in zip(found, firsts, strict=True)]
    if not any(searched) and all(map(is_success, found)):
        return result
    found = [dataclasses.replace(best, _cause=of_a_fit(best._cause)) for best in found]
    solution = _stacked(found) if quantile.ndim else found[0]
    return _result(regression, quantile, solution, searched)


def _stacked(solutions: list[Solution]) -> Solution:
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *solutions))


def _result(
    regression: Regression, quantile: np.ndarray, solution: Solution, searched: list[bool]
) -> FitResult:
    flags = np.array(searched) if quantile.ndim else searched[0]
    return FitResult(solution, quantile, regression, flags)

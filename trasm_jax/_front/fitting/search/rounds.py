"""Look for a better start than `p0`.

Each round screens many candidates and takes a few of them downhill. The first draws them afresh.
Later ones redraw a few parameters of the best answers so far, so that a model of several parts,
such as peaks or waves, can find them one at a time.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from trasm_jax._inputs.layout import Layout, vector
from trasm_jax._iteration.state import Status
from trasm_jax._program.execution.residuals import Residuals
from trasm_jax._program.solution import Solution

from ..rationing import for_the_search
from ..regression import SAME, Regression, is_success
from .candidates import Drawer
from .screen import linear_parameters, screened
from .signs import effects, with_signs_of

CANDIDATES = 1024  # The candidates in one screen.
FIRST_SCREENS = 3
FIRST_SOLVES, LATER_SOLVES = 14, 5
MAX_ROUNDS = 8
MAX_IDLE_ROUNDS = 2  # The search ends after this many rounds without a gain.
PARENTS = 3
STEPS = 50  # The most steps from each candidate. The best solves then go on.
FINALISTS = 3
GAIN = 1e-3  # Losses within this fraction of each other count as one basin.
# With more rows than the first number, the search uses a sample of the second.
MAX_SEARCHED_ROWS, SAMPLED_ROWS = 2048, 1024
SCREEN_ENTRIES = 2**24  # The most residuals in one screen.
FEASIBLE = 0.4  # The violation that an unfinished solve may have, as a power of eps.
_SHOWN = {"history", "verbose"}


class _Trial(NamedTuple):
    start: np.ndarray
    solution: Solution
    x: np.ndarray
    loss: float  # infinite unless it is feasible
    rounding: float  # the rounding error of the loss


def improve(regression: Regression, quantile: float, p0: Any, first: Solution) -> Solution:
    """The best answer, which is `first` itself unless another is better."""
    if not regression.has_room(Layout.of(p0).size):
        return first
    try:
        return _improved(regression, quantile, p0, first)
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # From a callback in the model.
        warnings.warn(f"The search ended early, because the model raised: {error}", stacklevel=4)
        return first


def quietly(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in _SHOWN}


def best_of(regression: Regression, first: Solution, others: list[Solution]) -> Solution:
    """`first`, unless another is better."""
    best, *trials = (_trial(regression, vector(s.x), s) for s in (first, *others))
    for trial in trials:
        best = trial if _is_better(trial, best, regression.loops is not None) else best
    return best.solution


def _improved(regression: Regression, quantile: float, p0: Any, first: Solution) -> Solution:
    layout, start = Layout.of(p0), vector(p0).astype(first.objective.dtype)
    own = _trial(regression, start, first)
    sample = for_the_search(_sampled(regression), p0, first.x)
    quiet = quietly(sample.options)
    quiet["max_steps"] = min(STEPS, quiet.get("max_steps", STEPS))
    trials = _explore(sample._replace(options=quiet), quantile, layout, own)

    def finished(trial: _Trial) -> _Trial:
        if sample is regression and not _SHOWN & {*regression.options} and _has_ended(trial):
            return trial
        # From the far end of a valley, a new solve could not see that it is one.
        x = trial.x if is_success(trial.solution) else trial.start
        return _trial(regression, x, regression.descend(quantile, layout.unflatten(x)))

    residuals, adaptive = sample.residuals(p0), regression.loops is not None
    count = 1 if adaptive else FINALISTS  # A finalist is solved by the slow adjoint equation.
    finalists = [_plainest(basin, residuals, start) for basin in _basins(trials)[:count]]
    if len(finalists) and is_success(finalists[0].solution) and sample is regression:
        finalists = finalists[:1] + [trial for trial in finalists[1:] if not _has_ended(trial)]
    best = own
    for trial in map(finished, finalists):
        best = trial if _is_better(trial, best, adaptive) else best
    x = with_signs_of(start, best.x, residuals) if is_success(best.solution) else best.x
    if not np.array_equal(x, best.x, equal_nan=True):
        twin = _trial(regression, x, regression.descend(quantile, layout.unflatten(x)))
        best = best if _is_lower(best, twin) or not is_success(twin.solution) else twin
    return best.solution


def _explore(regression: Regression, quantile: float, layout: Layout, own: _Trial) -> list[_Trial]:
    like = layout.unflatten(own.start)
    residuals = regression.residuals(like)
    drawer = Drawer.of(regression.data, own.start, residuals.box)
    count = int(np.clip(SCREEN_ENTRIES // regression.data.y.size, FIRST_SOLVES, CANDIDATES))
    linear = linear_parameters(residuals, drawer.fresh(CANDIDATES))
    limits = None if regression.options["ineq"] is None else regression.constraint("ineq", like)

    def tried(batches: list[np.ndarray], solves: int) -> list[_Trial]:
        parts = [screened(residuals, b, linear, regression.loss, quantile) for b in batches]
        points, values = map(np.concatenate, zip(*parts, strict=True))
        return [
            _trial(regression, x, regression.descend(quantile, layout.unflatten(x)))
            for x in points[_chosen(points, values, limits, solves)]
        ]

    free = ~linear & np.less(*residuals.box)
    if not free.any():
        return tried([drawer.fresh(count)], 1)
    trials = tried([drawer.fresh(count) for _ in range(FIRST_SCREENS)], FIRST_SOLVES)
    idle = 0
    for _ in range(MAX_ROUNDS):
        leaders = [basin[0] for basin in _basins(trials)[:PARENTS]]
        if not leaders or idle == MAX_IDLE_ROUNDS:
            break
        parents = np.array([trial.x for trial in (leaders[0], *leaders)])
        new = tried([drawer.varied(parents, free, count)], LATER_SOLVES)
        idle = 0 if any(t.loss < (1 - GAIN) * leaders[0].loss for t in new) else idle + 1
        trials += new
    return trials


def _chosen(
    points: np.ndarray, values: np.ndarray, limits: Residuals | None, count: int
) -> np.ndarray:
    """The candidates to solve from: the best few, and others spread down the ranking.

    The best alone tend to share a basin.
    """
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    if not len(order):
        return order
    order = order[np.diff(values[order], prepend=-np.inf) > GAIN * values[order]]
    ranks = np.arange(count) + np.geomspace(1, max(1, len(order) // 4), count).astype(int) - 1
    chosen = order[ranks[ranks < len(order)]]
    if limits is None:
        return chosen
    allowed = order[limits.run(_are_allowed, points)[order]]
    return np.array([*dict.fromkeys([*allowed[: count // 2], *chosen])], int)[:count]


def _are_allowed(problem: Any, points: Any) -> Any:
    return jax.vmap(lambda x: (problem.rows(x) <= 0).all())(points)


def _trial(regression: Regression, start: np.ndarray, solution: Solution) -> _Trial:
    loss, x = float(solution.objective), vector(solution.x)
    allowed = is_success(solution) or float(solution.violation) <= np.finfo(x.dtype).eps ** FEASIBLE
    loss = loss if allowed and np.isfinite(loss) else np.inf
    return _Trial(start, solution, x, loss, regression.rounding())


def _has_ended(trial: _Trial) -> bool:
    return int(trial.solution.status) != Status.MAX_STEPS


def _basins(trials: list[_Trial]) -> list[list[_Trial]]:
    """The feasible trials, grouped by their loss, lowest first."""
    basins: list[list[_Trial]] = []
    for trial in sorted((t for t in trials if t.loss < np.inf), key=lambda t: t.loss):
        if not basins or _is_lower(basins[-1][0], trial, SAME**0.75):
            basins.append([])
        basins[-1].append(trial)
    return basins


def _is_lower(one: _Trial, other: _Trial, share: float = SAME) -> bool:
    eps = np.finfo(one.x.dtype).eps
    return one.loss + eps + one.rounding < other.loss * (1 - max(share, 100 * eps))


def _is_better(new: _Trial, old: _Trial, adaptive: bool) -> bool:
    """Whether a new trial should replace an old one.

    The loss from an `adaptive` solver is only as exact as that solver.
    """
    mended = is_success(new.solution) and not is_success(old.solution)
    rounding = 1 + max(100 * np.finfo(new.x.dtype).eps, GAIN * adaptive)
    spoils = is_success(old.solution) and not is_success(new.solution)
    lower = _is_lower(new, old, GAIN if adaptive and spoils else SAME)
    return lower or (mended and new.loss <= old.loss * rounding)


def _plainest(basin: list[_Trial], residuals: Residuals, p0: np.ndarray) -> _Trial:
    """Among equal fits, the one with p0's signs and the gentlest curve, and so not an alias."""

    def oddness(trial: _Trial) -> tuple[bool, float]:
        with np.errstate(all="ignore"):
            effect, flips = effects(residuals, trial.x).sum(), ((trial.x < 0) != (p0 < 0)).sum()
            return not is_success(trial.solution), np.log2(effect) + flips

    return min(basin, key=oddness)


def _sampled(regression: Regression) -> Regression:
    """Some of the rows of tall data, from every part of them."""
    rows = len(regression.data.y)
    if rows <= MAX_SEARCHED_ROWS or not regression.has_free_rows:
        return regression
    places = (
        (np.arange(SAMPLED_ROWS) + np.random.default_rng(0).random(SAMPLED_ROWS))
        * rows
        / SAMPLED_ROWS
    )
    return regression._replace(data=regression.data.rows(places.astype(int)))

"""Record each step in the history, and print it for `verbose=True`."""

from functools import partial

import jax
import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import largest
from trasm_jax._kernels.backend import call_numpy, lax, xp

from .history import History
from .problem import Problem
from .reported import reported_point
from .state import Options, State
from .steps.centred.line_search import step_length
from .steps.centred.path import Centre, Phase
from .units import objective, violations


def record(
    problem: Problem,
    options: Options,
    before: State,
    state: State,
    accepted: Array,
    ratio: Array | None = None,
) -> State:
    """Record the step that was just accepted or rejected. An interior-point step has no ratio."""
    if state.history is None and not options.verbose:
        return state
    sizes, point = problem.sizes, reported_point(problem, state)
    violation = largest(violations(sizes, point))
    row = History(
        point.x,
        objective(sizes, point),
        violation,
        state.region.radius,
        xp.full_like(violation, xp.nan) if ratio is None else ratio,
        accepted,
        state.units.x,
    )
    if options.verbose:
        _report(before, before.centre if ratio is None else None, state.steps, row)
    if state.history is None:
        return state
    history = jax.tree.map(
        lambda table, new: lax.dynamic_update_index_in_dim(table, new, state.steps, 0),
        state.history,
        row,
    )
    return state._replace(history=history)


def _report(before: State, centre: Centre | None, step: Array, row: History) -> None:
    """Print one step, after a heading if it is the first of its step rule."""
    if centre is None:
        titles, figures = ("radius", "ratio"), (row.radius, row.ratio)
        begins, restoring = (step == 0) | before.trial.unconditional, xp.bool_(False)
    else:
        titles = "mu", "length", "shift"
        figures = centre.barrier.parameter, step_length(centre), centre.shift
        if centre.direction.products is not None:
            titles, figures = (*titles, "products"), (*figures, centre.direction.products)
        begins, restoring = centre.phase == Phase.STARTING, centre.phase == Phase.RESTORING
    figures = step, begins, row.accepted, restoring, row.objective, row.violation, *figures
    figures = xp.stack([figure.astype(row.objective.dtype) for figure in figures])
    call_numpy(partial(_print, titles), figures, returns=False)


def _print(titles: tuple[str, ...], figures: np.ndarray) -> None:
    step, begins, accepted, restoring, value, *others = figures
    if begins:
        print(f"{'step':>5} {'objective':>16}", *(f"{t:>10}" for t in ("violation", *titles)))
        others = others[: 1 + ("radius" in titles)]
    cells = [f"{figure:10.2e}" for figure in others]
    if titles[-1] in ("ratio", "products") and not begins:
        cells[-1] = f"{others[-1]:10.3g}" if "ratio" in titles else f"{others[-1]:10.0f}"
    notes = [" rejected"] * (not accepted) + [" restoring"] * bool(restoring)
    print(f"{step:5.0f} {value:16.9e}", *cells, *notes)

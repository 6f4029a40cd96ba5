"""The history and the verbose output."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import largest
from trasm_jax._kernels.backend import call_numpy, lax, xp

from .problem import Problem
from .state import Options, State
from .steps.centred.path import reported_point
from .units import objective, violations


class History(NamedTuple):
    """Row 0 is the start and row k the state after step k. Rows past the last step hold NaN.

    `radius` is the one that the next step will have, and `ratio` is the ρ that judged step k.
    The radius is measured in `unit`, which is shaped like x.
    """

    x: Array
    objective: Array
    violation: Array
    radius: Array
    ratio: Array
    accepted: Array
    unit: Array


def blank_history(rows: int, x: Array) -> History:
    column = xp.full(rows, xp.nan, x.dtype)
    points = xp.full((rows, len(x)), xp.nan, x.dtype)
    return History(points, column, column, column, column, xp.zeros(rows, bool), points)


def record(
    problem: Problem, options: Options, state: State, ratio: Array, accepted: Array
) -> State:
    """Record the step that was just accepted or rejected."""
    if state.history is None and not options.verbose:
        return state
    sizes, point = problem.sizes, reported_point(problem, state)
    violation = largest(violations(sizes, point))
    row = History(
        point.x,
        objective(sizes, point),
        violation,
        state.region.radius,
        ratio,
        accepted,
        state.units.x,
    )
    if options.verbose:
        figures = [state.steps, row.objective, violation, row.radius, ratio, accepted]
        call_numpy(_print, xp.stack([v.astype(ratio.dtype) for v in figures]), returns=False)
    if state.history is None:
        return state
    history = jax.tree.map(
        lambda table, new: lax.dynamic_update_index_in_dim(table, new, state.steps, 0),
        state.history,
        row,
    )
    return state._replace(history=history)


def _print(figures: np.ndarray) -> None:
    step, value, violation, radius, ratio, accepted = figures
    if step == 0:
        print(f"{'step':>5} {'objective':>16} {'violation':>10} {'radius':>10} {'ratio':>10}")
    line = f"{step:5.0f} {value:16.9e} {violation:10.2e} {radius:10.2e}"
    print(line if step == 0 else f"{line} {ratio:10.3g}{'' if accepted else '  rejected'}")

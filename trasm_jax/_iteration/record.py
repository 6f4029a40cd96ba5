"""The history and the verbose output."""

import jax
from jax import Array, lax

from .._kernels.arrays import largest
from .state import History, Options, Sizes, State
from .units import objective, violations


def note(sizes: Sizes, options: Options, state: State, ratio: Array, accepted: Array) -> State:
    """Record the step that was just judged."""
    if state.history is None and not options.verbose:
        return state
    point = state.point
    violation = largest(violations(sizes, point))
    row = History(
        point.x, objective(sizes, point), violation, state.radius, ratio, accepted, state.units.x
    )
    if options.verbose:
        jax.debug.callback(_print, state.steps, row._replace(x=None, unit=None))
    if state.history is None:
        return state
    history = jax.tree.map(
        lambda table, new: lax.dynamic_update_index_in_dim(table, new, state.steps, 0),
        state.history,
        row,
    )
    return state._replace(history=history)


def _print(step: Array, row: History) -> None:
    if step == 0:
        print(f"{'step':>5} {'objective':>16} {'violation':>10} {'radius':>10} {'ratio':>10}")
    line = f"{step:5d} {row.objective:16.9e} {row.violation:10.2e} {row.radius:10.2e}"
    print(line if step == 0 else f"{line} {row.ratio:10.3g}{'' if row.accepted else '  rejected'}")

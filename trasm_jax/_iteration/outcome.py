"""The answer that a state stands for."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, largest
from trasm_jax._kernels.backend import xp

from .history import History
from .problem import Point, Problem
from .start import remember
from .state import RUNNING, State, Status
from .units import objective, violations


class Outcome(NamedTuple):
    """Flat, and in the user's units."""

    x: Array
    multipliers: Array
    objective: Array
    violation: Array
    status: Array


class Statistics(NamedTuple):
    """What else is reported. It has no derivatives."""

    steps: Array
    evaluations: Array
    stationarity: Array
    history: History | None
    unit: Array
    memory: Array


def statistics(state: State) -> Statistics:
    evaluations = state.steps + 1 + (0 if state.probes is None else state.probes.evaluations)
    return Statistics(
        state.steps, evaluations, state.stationarity, state.history, state.units.x, remember(state)
    )


def conclude(problem: Problem, state: State, point: Point) -> Outcome:
    """`point` is from `reported_point`."""
    sizes, y = problem.sizes, state.multipliers
    status = xp.where(state.status == RUNNING, Status.MAX_STEPS.value, state.status)
    x, value, violation = point.x, objective(sizes, point), largest(violations(sizes, point))
    if state.penalty is not None and not sizes.factored:
        measures = state.penalty.least_infeasible_values
        x, value, violation = choose(
            (status == Status.INFEASIBLE.value) & (measures[0] < violations(sizes, point).sum()),
            (state.penalty.least_infeasible, measures[2], measures[1]),
            (x, value, violation),
        )
    if problem.bounds is not None:
        lower, upper = problem.bounds
        violation = xp.maximum(violation, largest(lower - upper))
        # The iteration does not see a fixed variable. Its bounds take up whatever pulls on it.
        pull = point.gradient + point.jacobian.tdot(y[: sizes.m])
        on_fixed = xp.maximum(xp.concatenate([pull, -pull]), 0)
        on_bounds = xp.where(xp.tile(lower == upper, 2), on_fixed, y[sizes.m :])
        y = xp.concatenate([y[: sizes.m], on_bounds])
    return Outcome(x, y, value, violation, status)

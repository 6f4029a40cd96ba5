"""The answer that a state stands for."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, largest
from trasm_jax._kernels.backend import xp

from .history import History
from .problem import Point, Problem
from .start import remember
from .state import State, Status, Stop
from .units import objective, violations


class Outcome(NamedTuple):
    """The answer as flat vectors, in the user's units."""

    x: Array
    multipliers: Array
    objective: Array
    violation: Array
    status: Array


class Statistics(NamedTuple):
    """The parts of a solution that have no derivatives."""

    steps: Array
    evaluations: Array
    stationarity: Array
    history: History | None
    unit: Array
    memory: Array


def statistics(state: State, status: Array) -> Statistics:
    """The statistics of a solve.

    After a failure the units and weights would mislead a warm start, so they are replaced by zeros,
    which mean unknown.
    """
    evaluations = state.steps + 1 + (0 if state.probes is None else state.probes.evaluations)
    useful = (status == Status.MAX_STEPS.value) | (status == Status.CONVERGED.value)
    memory = xp.where(useful, remember(state), 0)
    return Statistics(
        state.steps, evaluations, state.stationarity, state.history, state.units.x, memory
    )


def conclude(problem: Problem, state: State, point: Point) -> tuple[Array, Array, Array, Array]:
    """x, the multipliers, the objective and the violation, at the `point` of `reported_point`."""
    sizes, y, best = problem.sizes, state.multipliers, state.incumbent
    x, value, violation = point.x, objective(sizes, point), largest(violations(sizes, point))
    if best is not None and not sizes.factored:
        better = best.total_violation < violations(sizes, point).sum()
        x, value, violation = choose(
            ((state.stop == Stop.LEAST_VIOLATION) | (state.stop == Stop.ASTRAY)) & better,
            best[:3],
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
    return x, y, value, violation

"""Whether the iteration stops after a step, and why."""

from jax import Array

from trasm_jax._kernels.arrays import epsilon, largest
from trasm_jax._kernels.backend import xp

from ..model import Model, Step
from ..problem import Problem
from ..state import State, Stop
from .optimality import Optimality
from .plateau import check_plateau


def with_stop(
    problem: Problem,
    state: State,
    model: Model,
    step: Step,
    optimality: Optimality,
    least: Array | bool = False,
    unbounded: Array | bool = False,
) -> State:
    """The state with the first reason to stop that holds.

    `least` says that the violation cannot be reduced.
    """
    reasons = {
        Stop.NONFINITE: (state.stop == Stop.NONFINITE) | _misses_entries(model, step),
        Stop.DIVERGED: unbounded,
        Stop.OPTIMAL: optimality.converged,
        Stop.LEAST_VIOLATION: least,
        Stop.NO_PROGRESS: (optimality.stuck | optimality.collapsed) & state.trial.pending,
    }
    stop = xp.int32(Stop.RUNNING)
    for reason, holds in reversed(reasons.items()):
        stop = xp.where(holds, reason, stop)
    plateau, stop = check_plateau(problem, state, model, step, optimality, stop)
    return state._replace(
        multipliers=optimality.multipliers / model.norm,
        stationarity=optimality.stationarity,
        stop=stop,
        plateau=plateau,
    )


def _misses_entries(model: Model, step: Step) -> Array:
    """Whether the Hessian has entries outside its pattern that are more than rounding."""
    if step.hessian.missed is None:
        return xp.bool_(False)
    gradient_terms = largest(xp.abs(model.gradient)) + largest(xp.abs(step.multipliers))
    return largest(step.hessian.missed) > epsilon(gradient_terms) ** 0.5 * gradient_terms

"""The status after a step, from all the tests of this folder."""

from jax import Array

from trasm_jax._kernels.arrays import epsilon, largest
from trasm_jax._kernels.backend import xp

from ..model import Model, Step
from ..problem import Problem
from ..state import RUNNING, State, Status
from .optimality import Optimality
from .plateau import check_plateau
from .probes import with_probes_due


def decide(
    problem: Problem,
    state: State,
    model: Model,
    step: Step,
    optimality: Optimality,
    infeasible: Array,
) -> State:
    state = state._replace(
        multipliers=optimality.multipliers / model.norm,
        stationarity=optimality.stationarity,
        status=_verdict(state, optimality, infeasible, _misses_entries(model, step)),
    )
    checked = check_plateau(problem, state, model, step, optimality)
    return with_probes_due(problem, checked, state.status, step, optimality)


def _verdict(state: State, optimality: Optimality, infeasible: Array, incomplete: Array) -> Array:
    """The first that holds."""
    verdicts = {
        Status.NONFINITE: (state.status == Status.NONFINITE.value) | incomplete,
        Status.UNBOUNDED: optimality.unbounded,
        Status.CONVERGED: optimality.converged,
        Status.INFEASIBLE: infeasible,
        Status.STALLED: (optimality.stuck | optimality.collapsed) & state.trial.pending,
    }
    status = xp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = xp.where(holds, verdict.value, status)
    return status


def _misses_entries(model: Model, step: Step) -> Array:
    """Whether the Hessian has entries outside its pattern. One that is all rounding has none."""
    if step.hessian.missed is None:
        return xp.bool_(False)
    gradient_terms = largest(xp.abs(model.gradient)) + largest(xp.abs(step.multipliers))
    return largest(step.hessian.missed) > epsilon(gradient_terms) ** 0.5 * gradient_terms

"""The step of the rule that the options and the problem's size call for."""

from functools import partial

from jax import Array

from trasm_jax._kernels.arrays import epsilon
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Matrix

from ..acceptance import penalty
from ..model import Model, Step
from ..problem import Problem
from ..state import Options, State
from .boxed import Hints, boxed_step
from .li1994 import li1994_step
from .sampling import draws, sampled_step

# The scaling of l1 terms makes any gradient look as small as one beside a valley of minima. So with
# them, the first steps are always the subproblem's own.
EARLY = 10


def find_step(problem: Problem, options: Options, state: State, model: Model) -> Step:
    hessian_for = partial(scaled_hessian, problem, state, model)
    if options.as_published:
        return li1994_step(model, state.region.radius, hessian_for, options.method == "li1994")
    # A multiplier that was at its limit must not fall short of it by the rounding of its scale.
    last = state.multipliers * model.norm * (1 + 4 * epsilon(model.norm))
    valleys = state.steps >= EARLY * bool(problem.sizes.terms)
    hints = Hints(
        last, state.region.idle_steps > 0, penalty.enforced_rows(problem.sizes, state), valleys
    )
    if draws(problem.sizes, model.rows.matrix):
        return sampled_step(problem.sizes, model, state.region.radius, hints, hessian_for)
    return boxed_step(model, state.region.radius, hints, hessian_for)


def scaled_hessian(problem: Problem, state: State, model: Model, multipliers: Array) -> Matrix:
    """B in scaled variables. An infinite curvature is dropped: the radius then limits the step."""
    if state.secant is None:
        hessian = problem.hessian(state.point.x, (multipliers / model.norm)[: problem.sizes.m])
    else:
        hessian = Dense(state.secant)
    unit = state.units.x
    if state.region.singular_bound is not None:
        # A variable that has reached a singular bound stays there, and its curvature is huge.
        _, below, above = model.rows.split(model.value, len(unit))
        unit = xp.where(state.region.singular_bound & ((below == 0) | (above == 0)), 0, unit)
    hessian = hessian.scaled(unit, unit)
    return hessian.map(lambda entries: xp.where(xp.isfinite(entries), entries, 0))

"""The step of the rule that the options and the problem's size call for."""

from jax import Array

from trasm_jax._kernels.arrays import epsilon
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Hessian

from ..acceptance import steering
from ..domain import free_units
from ..model import Model, Step
from ..problem import Problem
from ..stage import HessianRequest
from ..state import Options, State
from .boxed import Estimate, Hints, boxed_step, estimate_multipliers
from .li1994 import li1994_step
from .sampling import draws, sampled_step

# The scaling of l1 terms makes any gradient look as small as one beside a valley of minima. So a
# problem with terms takes the subproblem's own step for this many steps first.
EARLY = 10


def estimate(
    problem: Problem, options: Options, state: State, model: Model
) -> tuple[Estimate | None, HessianRequest | None]:
    """The boxed step's multipliers, and the Hessian that it needs for them.

    The paper's rule and the sampled step try several sets of multipliers within one step, so they
    have no estimate, and evaluate their Hessians themselves.
    """
    if options.as_published or (
        draws(problem.sizes, model.rows.matrix) and not problem.by_products
    ):
        return None, None
    found = estimate_multipliers(model, _hints(problem, state, model))
    exact = state.secant is None
    return found, _request(state, model, found.multipliers) if exact else None


def find_step(
    problem: Problem,
    options: Options,
    state: State,
    model: Model,
    estimate: Estimate | None = None,
    hessian: Hessian | None = None,
) -> Step:
    """The step of the chosen rule. `hessian` answers the request that came with the estimate."""

    def hessian_for(multipliers: Array) -> Hessian:
        if state.secant is not None:
            return _scaled(state, model, Dense(state.secant))
        if hessian is None:
            return _scaled(state, model, problem.hessian(*_request(state, model, multipliers)[:3]))
        return _scaled(state, model, hessian)

    radius = state.region.radius
    if options.as_published:
        return li1994_step(model, radius, hessian_for, options.method == "li1994")
    hints = _hints(problem, state, model)
    if estimate is None:
        return sampled_step(problem.sizes, model, radius, hints, hessian_for)
    return boxed_step(model, radius, hints, estimate, hessian_for(estimate.multipliers))


def _hints(problem: Problem, state: State, model: Model) -> Hints:
    # A multiplier that was at its limit must not fall short of it by the rounding of its scale.
    last = state.multipliers * model.norm * (1 + 4 * epsilon(model.norm))
    valleys = state.steps >= EARLY * bool(problem.sizes.terms)
    enforced = steering.enforced_rows(problem.sizes, state)
    return Hints(last, state.region.idle_steps > 0, enforced, valleys)


def _request(state: State, model: Model, multipliers: Array) -> HessianRequest:
    x, y = state.point.x, (multipliers / model.norm)[: len(state.point.rows)]
    return HessianRequest(x, y, xp.ones((), x.dtype))


def _scaled(state: State, model: Model, hessian: Hessian) -> Hessian:
    """B in scaled variables. An infinite curvature is dropped: the radius then limits the step."""
    unit = state.units.x
    if state.singular is not None:
        # A variable that has reached a singular bound stays there, and its curvature is huge.
        unit = free_units(unit, len(state.point.rows), state.singular & (model.value == 0))
    hessian = hessian.scaled(unit, unit)
    return hessian.map(lambda entries: xp.where(xp.isfinite(entries), entries, 0))

"""Raise and lower the penalty parameter, which the paper leaves open.

The penalty is exact once each weight exceeds its multiplier, and far larger weights make curved
constraints slow to follow. So the parameter is steered by what the step would do to first order, as
in Byrd, Nocedal and Waltz, "Steering exact penalty methods".

The parameter rises, and the step is computed again, in three cases: the step lowers the objective
by adding violation, the objective offsets most of the step's reduction of the violation, or the
iteration settles at an infeasible point. The parameter falls towards the multipliers when a step
would remove nearly all the violation. The problem is locally infeasible if the violation is still
stationary when the parameter has risen so far that rounding hides the objective.
"""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, largest, norm
from trasm_jax._kernels.backend import xp

from ..model import Model, Step
from ..problem import Sizes
from ..state import State
from ..termination.optimality import Optimality, is_at_rounding
from ..units import Units
from .penalty import Penalty

# The factor by which the parameter rises or falls, and by which it exceeds multipliers.
FACTOR = 4.0
# The decreases are finite in number, so that the penalty function settles.
MAX_PENALTY_DECREASES = 50
OFFSET = 0.5  # The objective may offset this fraction of a step's change in the violation.
# A step only grazes a kink if it passes the kink by under this fraction of its length.
GRAZE = 0.01
SPARE = 0.5  # A grazed row's multiplier must also be under this fraction of its weight.
BALANCED = 0.1  # The constraints balance the objective if they leave this fraction of its gradient.
# A balanced iteration has settled if it gains under this fraction of the violation.
SETTLED_GAIN = 0.01
# The parameter may fall when a step leaves under this fraction of the violation.
REMAINING_VIOLATION = 0.1
SURPLUS = 2.0  # The parameter falls only if it is this many times its target.
LEAP = 100.0  # A parameter far above its target falls to this multiple of their geometric mean.
# An epigraph row is about to give way when its multiplier is this fraction of its weight.
GIVING_WAY = 0.9
NEARLY = 1e-3  # Constraints are nearly met within this fraction of their first scale.
MODERATE = 1e3  # Equalities are no longer enforced once the parameter has risen by this factor.
SMALL_RADIUS = 0.2  # Equalities are not enforced under this radius, where their curvature matters.


class _Effect(NamedTuple):
    """The first-order effect of a step.

    The tests leave out ½sᵀBs, because that grows with the weights which they are to judge.
    """

    violation: Array  # weighted, before the step
    violation_reduction: Array
    objective_increase: Array
    violation_increase: Array  # without the rows that the step only grazes, and rounding
    residual: Array  # ‖g + Aᵀy‖
    reduction: Array  # the merit's predicted reduction, which does include ½sᵀBs


def enforced_rows(sizes: Sizes, state: State) -> Array:
    """The rows that the boxed step may not release: the equalities, while that works.

    Along a chain of equalities, such as a discretised ODE, releasing one only moves the violation
    to its neighbour.
    """
    is_equality = xp.asarray(sizes.kinds(len(state.multipliers)).equality)
    if state.penalty is None:
        return is_equality
    moderate = state.penalty.parameter <= MODERATE * xp.maximum(
        state.penalty.first_parameter, state.units.slope
    )
    return is_equality & moderate & ~is_at_rounding(state) & (state.region.radius > SMALL_RADIUS)


def steer(
    sizes: Sizes, state: State, model: Model, step: Step, optimality: Optimality
) -> tuple[State, Array]:
    """The state with its new weights, and whether the problem is locally infeasible.

    If the weights rise, the trial point is withdrawn.
    """
    if state.penalty is None:
        return state, xp.bool_(False)
    penalty, again, infeasible = _reweigh(sizes, state.penalty, state, model, step, optimality)
    if sizes.epigraph:
        gives_way = _epigraph_gives_way(sizes, state.penalty, model, step)
        heavier = state.penalty._replace(epigraph_factor=FACTOR * state.penalty.epigraph_factor)
        penalty, again, infeasible = (
            choose(gives_way, heavier, penalty),
            again | gives_way,
            infeasible & ~gives_way,
        )
    state = state._replace(penalty=penalty, trial=state.trial._replace(pending=~again))
    zero, one = xp.zeros_like(state.steps), xp.ones_like(state.region.radius)
    fresh = state.region._replace(idle_steps=zero, poor_steps=zero, radius=one)
    return state._replace(region=choose(again & optimality.stuck, fresh, state.region)), infeasible


def _reweigh(
    sizes: Sizes, penalty: Penalty, state: State, model: Model, step: Step, optimality: Optimality
) -> tuple[Penalty, Array, Array]:
    """The new weights, whether the step must be found again, and whether to give up."""
    effect = _effect_of(sizes, model, step)
    usage = largest((xp.abs(step.multipliers) / model.hi)[sizes.terms : sizes.m])
    settles = _settles(sizes, penalty, model, step, optimality, effect)
    violated = ~state.feasible & ~_is_only_rounding(sizes, state, model, effect)
    too_low = _trades_feasibility(effect) | violated & (_objective_offsets(effect) | settles)

    saturated = _is_saturated(penalty, state.units)
    rise = too_low & ~saturated
    decrease, lower = _decrease(penalty, effect, usage)
    decrease = decrease & ~rise & (state.feasible | ~penalty.went_back)
    infeasible = saturated & violated
    infeasible = infeasible & _violation_is_stationary(sizes, penalty, model, optimality, effect)
    # Equal weights seek the least violation in the user's units, and may find a way out.
    equalising = infeasible & ~penalty.uniform
    penalty = penalty._replace(
        parameter=xp.where(
            rise, FACTOR * penalty.parameter, xp.where(decrease, lower, penalty.parameter)
        ),
        row_scale=xp.where(equalising, penalty.row_scale.min(), penalty.row_scale),
        decreases=penalty.decreases + decrease,
        uniform=(penalty.uniform | equalising) & ~state.feasible,
    )
    return penalty, rise | equalising, infeasible & ~equalising


def _effect_of(sizes: Sizes, model: Model, step: Step) -> _Effect:
    own = slice(sizes.terms, sizes.m)
    moved = model.value + model.rows.dot(step.step)
    moved = xp.where(xp.abs(moved) <= model.noise, 0, moved)
    before, after = model.cost(model.value), model.cost(moved)
    # A long step may overshoot a kink slightly. If the row's multiplier is well under its weight,
    # the step gains nothing by that, and the weight is high enough.
    spare = xp.abs(step.multipliers) < SPARE * model.hi
    grazed = spare & (xp.abs(moved) <= GRAZE * step.length)
    # Between rows that contradict each other, a step only moves the violation.
    rounding = epsilon(before) ** 0.75 * before[own].sum()
    return _Effect(
        violation=before[own].sum(),
        violation_reduction=before[own].sum() - after[own].sum(),
        objective_increase=inner(model.gradient, step.step) + (after - before)[: sizes.terms].sum(),
        violation_increase=xp.where(grazed, 0, after - before)[own].sum() - rounding,
        residual=norm(model.rows.combine(model.gradient, step.multipliers)),
        reduction=step.predicted_reduction,
    )


def _trades_feasibility(effect: _Effect) -> Array:
    """Whether the step buys a lower objective with more violation."""
    return (
        (effect.violation_reduction < 0)
        & (effect.violation_increase > 0)
        & (effect.objective_increase < OFFSET * effect.violation_reduction)
    )


def _objective_offsets(effect: _Effect) -> Array:
    """Whether the objective takes back most of what the step gains in the violation."""
    return (effect.violation_reduction > 0) & (
        effect.objective_increase > OFFSET * effect.violation_reduction
    )


def _settles(
    sizes: Sizes,
    penalty: Penalty,
    model: Model,
    step: Step,
    optimality: Optimality,
    effect: _Effect,
) -> Array:
    """Whether the iteration will get little further with the present weights."""
    pull = model.rows.matrix.tdot(step.multipliers[: sizes.m] * sizes.kinds().term)
    allowed = BALANCED * norm(model.gradient + pull) + optimality.tol * penalty.parameter
    slow = (effect.residual <= allowed) & (effect.reduction < SETTLED_GAIN * effect.violation)
    return slow | optimality.stuck | optimality.diverged


def _is_only_rounding(sizes: Sizes, state: State, model: Model, effect: _Effect) -> Array:
    """Whether the violation is rounding error, which no weight can remove.

    Far away a contradiction looks the same, so the constraints must have been nearly met before.
    """
    noise = xp.where(model.value >= 0, model.hi * model.noise, 0)[sizes.terms : sizes.m]
    assert state.incumbent is not None and state.penalty is not None
    were_met = state.incumbent.violation <= NEARLY * state.penalty.first_row_scale.min()
    return were_met & (effect.violation <= largest(noise))


def _is_saturated(penalty: Penalty, units: Units) -> Array:
    """Whether the parameter is so large that rounding hides the objective in Υ."""
    return epsilon(penalty.parameter) * penalty.parameter >= xp.maximum(
        penalty.first_parameter, units.slope
    )


def _violation_is_stationary(
    sizes: Sizes, penalty: Penalty, model: Model, optimality: Optimality, effect: _Effect
) -> Array:
    heaviest = largest(model.hi[sizes.terms : sizes.m] + penalty.parameter)
    balanced = effect.residual <= xp.sqrt(optimality.tol) * heaviest
    no_reduction = effect.reduction <= optimality.tol * effect.violation
    runs_away = optimality.diverged & (
        effect.violation_reduction <= optimality.tol * effect.violation
    )
    return balanced & no_reduction | runs_away


def _decrease(penalty: Penalty, effect: _Effect, usage: Array) -> tuple[Array, Array]:
    """Whether the parameter may fall, and to what. `usage` is the largest |y| over its weight."""
    target = FACTOR * usage * penalty.parameter
    restores = (
        effect.violation - effect.violation_reduction <= REMAINING_VIOLATION * effect.violation
    )
    may = (
        restores
        & (penalty.decreases < MAX_PENALTY_DECREASES)
        & (target > 0)
        & (SURPLUS * target < penalty.parameter)
    )
    lower = xp.minimum(penalty.parameter / FACTOR, LEAP * xp.sqrt(penalty.parameter * target))
    return may, xp.maximum(target, lower)


def _epigraph_gives_way(sizes: Sizes, penalty: Penalty, model: Model, step: Step) -> Array:
    """Whether the model would trade another row's violation for that of an epigraph row.

    The next evaluation would undo the trade, and no parameter could stop it.
    """
    epigraph = slice(sizes.m - sizes.epigraph, sizes.m)
    gives_way = (step.multipliers[epigraph] >= GIVING_WAY * model.hi[epigraph]).any()
    return gives_way & (penalty.epigraph_factor < epsilon(model.hi) ** -0.5)

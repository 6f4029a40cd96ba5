"""From a step to a trial point: the second-order correction (3.8), which follows curved kinks.

The paper corrects once. The default method goes on, with a model in which every row keeps its own
second derivative at x: it corrects the corrected step, and shortens a step that this model
foresees will fail. That costs nested `jvp`s at x, and saves whole evaluations and factorisations.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, norm, repeat
from trasm_jax._kernels.backend import xp

from ..acceptance.radius import Trial
from ..model import VALUE_ROUNDING, Model, Step
from ..problem import Problem
from ..state import Options, State
from ..termination.optimality import Optimality

MAX_ARC_TRIALS = 8
AIM = 0.99  # Corrections aim for this fraction of the reduction that the step rule predicted.
ENOUGH = 0.5  # This fraction is enough once corrections have stopped helping.
SHORTFALL_CUT = 0.5  # A correction helps if it cuts the shortfall to this fraction.

SecondOrder = Callable[[Array], tuple[Array, Array]]


class _Move(NamedTuple):
    """A corrected step, with its predicted reduction and the fraction of the step that it keeps."""

    step: Array
    predicted_reduction: Array
    step_length: Array


class _Arc(NamedTuple):
    step_length: Array
    correction: Array
    shortfall: Array
    best: _Move


def propose(
    problem: Problem,
    options: Options,
    state: State,
    model: Model,
    step: Step,
    optimality: Optimality,
) -> State:
    """The state with its next trial point."""
    sizes = problem.sizes

    def second_order(s: Array) -> tuple[Array, Array]:
        """The second-order terms of f and of the rows along s."""
        of_f, of_rows = problem.curvature(state.point.x, state.units.x * s)
        of_rows = xp.pad(of_rows, (0, len(model.norm) - sizes.m))
        return 0.5 * of_f, 0.5 * of_rows / model.norm

    if options.quasi_newton or not sizes.m:
        move = _Move(step.step, step.predicted_reduction, xp.ones_like(step.predicted_reduction))
    elif not options.as_published:
        move = _follow_arc(model, step, second_order, optimality.noise)
    else:
        move = _correct_once(model, step, second_order)

    length = move.step_length * step.length
    radius = xp.where(move.step_length < 1, length, state.region.radius)
    x = _trial_point(problem, state, model, move.step)
    trial = Trial(
        x,
        move.predicted_reduction,
        length,
        radius,
        optimality.noise,
        optimality.noise_allowance,
        pending=xp.bool_(True),
        unconditional=xp.bool_(False),
    )
    return state._replace(trial=trial)


def _correct_once(model: Model, step: Step, second_order: SecondOrder) -> _Move:
    """The paper's u(s), unless the correction is longer than the step."""
    s = step.step
    correction, _ = model.rows.scale(step.weight, len(s)).project(
        xp.zeros_like(s), second_order(s)[1]
    )
    corrected = xp.where(norm(correction) <= norm(s), s + correction, s)
    return _Move(corrected, step.predicted_reduction, xp.ones_like(step.predicted_reduction))


def _follow_arc(model: Model, step: Step, second_order: SecondOrder, noise: Array) -> _Move:
    s, now = step.step, model.cost(model.value)
    scaling = model.rows.scale(step.weight, len(s))

    def improve(count: Array, arc: _Arc) -> tuple[Array, _Arc]:
        u = model.clip(arc.step_length * s + arc.correction)
        of_f, of_rows = second_order(u)
        later = model.cost(model.value + model.rows.dot(u) + of_rows)
        reduction = (now - later).sum() - inner(model.gradient, u) - of_f
        best = choose(
            reduction + noise >= arc.best.predicted_reduction,
            _Move(u, reduction, arc.step_length),
            arc.best,
        )

        predicted, allowed = arc.step_length * step.predicted_reduction, arc.step_length * norm(s)
        shortfall = predicted - reduction
        correction, _ = scaling.project(xp.zeros_like(s), of_rows)
        helps = (shortfall < SHORTFALL_CUT * arc.shortfall) & (norm(correction) <= allowed)
        done = (count > 0) & (best.predicted_reduction + noise >= AIM * predicted)
        done = done | (
            ~helps & (best.predicted_reduction + noise >= ENOUGH * predicted)
            | ~xp.isfinite(shortfall)
        )
        quartered = xp.where(norm(correction) <= 2 * allowed, correction / 4, 0)
        halved = _Arc(arc.step_length / 2, quartered, xp.full_like(reduction, xp.inf), best)
        following = choose(helps, _Arc(arc.step_length, correction, shortfall, best), halved)
        return done, choose(xp.isfinite(shortfall), following, arc)

    one = xp.ones_like(step.predicted_reduction)
    first = _Arc(one, xp.zeros_like(s), xp.inf * one, _Move(s, -xp.inf * one, one))
    arc = repeat(improve, first, MAX_ARC_TRIALS, len(s) * len(now))
    # If rounding or a NaN leaves the second-order model with no reduction, the step rule's
    # prediction stands.
    plain = _Move(
        arc.step_length * s + arc.correction,
        arc.step_length * step.predicted_reduction,
        arc.step_length,
    )
    best = arc.best._replace(predicted_reduction=xp.maximum(arc.best.predicted_reduction, 0))
    return choose(arc.best.predicted_reduction + noise > 0, best, plain)


def _trial_point(problem: Problem, state: State, model: Model, step: Array) -> Array:
    """x + step in the user's units, inside the bounds and exactly on any that it reaches."""
    x = state.point.x
    trial = x + state.units.x * model.clip(step)
    trial = xp.where(xp.isfinite(trial).all(), trial, x)
    if problem.bounds is None or state.singular is None:
        return trial
    snap = VALUE_ROUNDING * epsilon(x) * xp.maximum(xp.abs(x), xp.abs(trial))
    (lower, upper), singular = problem.bounds, state.singular[problem.sizes.m :].reshape(2, -1)
    below, above = trial <= lower + snap * ~singular[0], trial >= upper - snap * ~singular[1]
    landed = xp.where(below, lower, xp.where(above, upper, trial))
    return xp.where(below & singular[0] | above & singular[1], x, landed)

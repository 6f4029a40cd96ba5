"""The iteration of the paper's Fig. 5, as one `lax.while_loop`.

A pass judges the pending trial point and then proposes the next. The start is the first trial
point, so the user's functions are compiled once.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.arrays import epsilon, largest
from .._kernels.dense import Dense
from .._kernels.matrix import Matrix
from . import penalty, record
from .acceptance import judge
from .boxed import Hints, boxed_step
from .correction import propose
from .crease import look_past
from .flat import review
from .li1994 import li1994_step
from .model import Model, Step, linearise
from .sampling import draws, sampled_step
from .state import RUNNING, Options, Problem, State, Status
from .stopping import Progress, assess


def iterate(problem: Problem, options: Options, state: State, tol: Array, until: Array) -> State:
    """Run until there is a verdict, or `until` steps have been judged."""

    def running(state: State) -> Array:
        return (state.status == RUNNING) & ((state.steps < until) | ~state.trial.pending)

    return lax.while_loop(running, partial(_advance, problem, options, tol), state)


def _advance(problem: Problem, options: Options, tol: Array, state: State) -> State:
    def take_step(state: State) -> State:
        return record.note(problem.sizes, options, *judge(problem, options, state))

    if state.penalty is None:
        state = take_step(state)
    else:
        state = lax.cond(state.trial.pending, take_step, lambda state: state, state)

    model = linearise(problem, state, normalise_terms=options.method == "boxed")
    step = _find_step(problem, options, state, model)
    progress = assess(problem.sizes, state, model, step, tol)
    state = propose(problem, options, state, model, step, progress)
    state, hopeless = penalty.steer(problem.sizes, state, model, step, progress)
    state = state._replace(
        multipliers=progress.multipliers / model.norm,
        stationarity=progress.stationarity,
        status=_verdict(state, progress, hopeless, _misses_entries(model, step)),
    )
    return review(problem, look_past(problem, state, progress), model, step, progress)


def _find_step(problem: Problem, options: Options, state: State, model: Model) -> Step:
    hessian_for = partial(_hessian, problem, state, model)
    if options.method != "boxed":
        return li1994_step(model, state.radius, hessian_for, options.method == "li1994")
    # A multiplier that was at its limit must not fall short of it by the rounding of its scale.
    last = state.multipliers * model.norm * (1 + 4 * epsilon(model.norm))
    hints = Hints(last, state.idle > 0, penalty.rigid_rows(problem.sizes, state))
    if draws(problem.sizes, model.rows.matrix):
        return sampled_step(problem.sizes, model, state.radius, hints, hessian_for)
    return boxed_step(model, state.radius, hints, hessian_for)


def _hessian(problem: Problem, state: State, model: Model, multipliers: Array) -> Matrix:
    """B in scaled variables. An infinite curvature is dropped: the radius then limits the step."""
    if state.secant is None:
        hessian = problem.hessian(state.point.x, (multipliers / model.norm)[: problem.sizes.m])
    else:
        hessian = Dense(state.secant)
    unit = state.units.x
    if state.shy is not None:
        # A variable that has reached a singular bound stays there, and its curvature is huge.
        _, below, above = model.rows.split(model.value, len(unit))
        unit = jnp.where(state.shy & ((below == 0) | (above == 0)), 0, unit)
    hessian = hessian.scaled(unit, unit)
    return hessian.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0))


def _misses_entries(model: Model, step: Step) -> Array:
    """Whether the Hessian has entries outside its pattern. One that is all rounding has none."""
    if step.hessian.missed is None:
        return jnp.bool_(False)
    forces = largest(jnp.abs(model.gradient)) + largest(jnp.abs(step.multipliers))
    return largest(step.hessian.missed) > epsilon(forces) ** 0.5 * forces


def _verdict(state: State, progress: Progress, hopeless: Array, incomplete: Array) -> Array:
    """The first that holds."""
    verdicts = {
        Status.NONFINITE: (state.status == Status.NONFINITE.value) | incomplete,
        Status.UNBOUNDED: progress.unbounded,
        Status.CONVERGED: progress.converged,
        Status.INFEASIBLE: hopeless,
        Status.STALLED: (progress.stuck | progress.jammed) & state.trial.pending,
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, verdict.value, status)
    return status

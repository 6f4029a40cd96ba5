"""The iteration of the paper's Fig. 5, as one `lax.while_loop`.

A pass judges the pending trial point and then proposes the next. The start is the first trial
point, so the user's functions are compiled once.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from .._kernels.arrays import choose, epsilon, norm
from .._kernels.dense import Dense
from .._kernels.matrix import Matrix
from . import penalty, record
from .acceptance import judge
from .boxed import boxed_step
from .correction import Move, bending, correct_once, follow_arc, trial_point
from .li1994 import li1994_step
from .model import Model, Step, linearise
from .state import RUNNING, Options, Problem, State, Status, Trial
from .stopping import assess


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
    hessian_for = partial(_hessian, problem, state, model)
    if options.method == "boxed":
        step = boxed_step(model, state.radius, _guess(state, model), hessian_for, state.idle > 0)
    else:
        step = li1994_step(model, state.radius, hessian_for, options.method == "li1994")
    progress = assess(problem.sizes, state, model, step, tol)

    again = infeasible = jnp.bool_(False)
    if state.penalty is not None:
        weights, again, infeasible = penalty.steer(
            problem.sizes, state.penalty, state.units, model, step, progress
        )
        fresh = (jnp.zeros_like(state.idle), jnp.ones_like(state.radius))
        idle, radius = choose(again & progress.stuck, fresh, (state.idle, state.radius))
        state = state._replace(penalty=weights, idle=idle, radius=radius)

    verdicts = {
        Status.NONFINITE: state.status == Status.NONFINITE.value,
        Status.UNBOUNDED: progress.diverged & progress.feasible,
        Status.CONVERGED: progress.converged,
        Status.INFEASIBLE: infeasible,
        Status.STALLED: progress.stuck & ~again,
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, verdict.value, status)
    move = _correct(problem, options, state, model, step, progress.noise)
    x = trial_point(problem, state, model, move.step)
    length = move.share * step.length
    radius = jnp.where((move.share < 1) & ~again, length, state.radius)
    cap = jnp.where(progress.restoring, restoring_radius(problem.sizes, model), jnp.inf)
    radius, length = jnp.minimum(radius, cap), jnp.minimum(length, cap)
    return state._replace(
        multipliers=progress.multipliers / model.norm,
        radius=radius,
        trial=Trial(x, move.gain, length, progress.noise, progress.doubt, pending=~again),
        status=status,
        stationarity=progress.stationarity,
    )


def _correct(
    problem: Problem, options: Options, state: State, model: Model, step: Step, noise: Array
) -> Move:
    if options.quasi_newton or not problem.sizes.m:
        return Move(step.step, step.gain, jnp.ones_like(step.gain))
    bend = bending(problem, state, model)
    if options.method == "boxed":
        return follow_arc(model, step, bend, state.radius, noise)
    return correct_once(model, step, bend)


def restoring_radius(sizes, model):
    return 10 * norm(jnp.where(model.cost(model.value) > 0, model.value, 0)[sizes.terms : sizes.m]) + 1e-12


def _guess(state: State, model: Model) -> Array:
    """The last multipliers, with those at a limit put back on it after rescaling."""
    y = state.multipliers * model.norm
    return y * (1 + 4 * epsilon(y))


def _hessian(problem: Problem, state: State, model: Model, multipliers: Array) -> Matrix:
    """B in scaled variables. An infinite curvature is dropped: the radius then limits the step."""
    if state.secant is None:
        hessian = problem.hessian(state.point.x, (multipliers / model.norm)[: problem.sizes.m])
    else:
        hessian = Dense(state.secant)
    hessian = hessian.scaled(state.units.x, state.units.x)
    return hessian.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0))

"""The iteration of the paper's Fig. 5, as one `lax.while_loop`.

A pass judges the pending trial point and then proposes the next. The start is the first trial
point, so the user's functions are compiled once. A problem of many rows goes through the loop with
the centred step first, and with the boxed step only if that gave no verdict.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._kernels.arrays import choose, epsilon, largest
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Matrix

from . import history as record
from .acceptance import penalty
from .acceptance.trust_region import judge
from .model import Model, Step, linearise
from .state import RUNNING, Centre, Options, Phase, Problem, State, Status
from .steps.boxed import Hints, boxed_step
from .steps.centred import backtracking as search
from .steps.centred import turns
from .steps.centred.first import started
from .steps.centred.newton import centred_step
from .steps.centred.pairs import Pairs
from .steps.correction import propose
from .steps.li1994 import li1994_step
from .steps.sampling import draws, sampled_step
from .termination.certificate import certified
from .termination.optimality import Progress, assess
from .termination.plateau import follow, review
from .termination.probes import look_past

# The scaling of l1 terms makes any gradient look as small as one beside a valley of minima. So with
# them, the first steps are always the subproblem's own.
EARLY = 10


def iterate(problem: Problem, options: Options, state: State, tol: Array, until: Array) -> State:
    """Run until there is a verdict, or `until` steps have been judged."""
    if state.centre is not None:
        state = iterate_centred(problem, options, state, tol, until)
    return certified(problem, iterate_boxed(problem, options, state, tol, until), tol)


def iterate_boxed(
    problem: Problem, options: Options, state: State, tol: Array, until: Array
) -> State:
    """The boxed step's share of `iterate`, or that of the paper's own."""
    advance, plain = partial(_advance, problem, options, tol), state._replace(centre=None)
    return _loop(advance, plain, until)._replace(centre=state.centre)


def iterate_centred(
    problem: Problem, options: Options, state: State, tol: Array, until: Array
) -> State:
    """The centred step's share, which ends early if it hands over."""
    return _loop(partial(_advance_centred, problem, options, tol), state, until)


def _loop(advance: Callable[[State], State], state: State, until: Array) -> State:
    def running(state: State) -> Array:
        wanted = (state.status == RUNNING) & ((state.steps < until) | ~state.trial.pending)
        return wanted if state.centre is None else wanted & ~has_handed_over(state)

    return lax.while_loop(running, advance, state)


def has_handed_over(state: State) -> Array:
    return _is_in(state, Phase.OVER)


def _advance(problem: Problem, options: Options, tol: Array, state: State) -> State:
    state = _take_step(problem, options, state)
    model = linearise(problem, state, normalise_terms=not options.as_published)
    step = _find_step(problem, options, state, model)
    progress = assess(problem.sizes, state, model, step, tol)
    state = propose(problem, options, state, model, step, progress)
    state, hopeless = penalty.steer(problem.sizes, state, model, step, progress)
    return _decide(problem, state, model, step, progress, hopeless)


def _advance_centred(problem: Problem, options: Options, tol: Array, state: State) -> State:
    """The same pass, in which a rejected trial only shortens the step."""
    pairs = Pairs.of(problem)

    def new_step(state: State) -> State:
        model = linearise(problem, state, normalise_terms=True)
        centre, step = _find_centred_step(pairs, state, model, tol)
        state = state._replace(centre=centre)

        def tested() -> State:
            progress = assess(problem.sizes, state, model, step, tol)
            ended, progress = turns.may_end(problem, state, model, step, progress)
            ended = _decide(problem, ended, model, step, progress, jnp.bool_(False))
            # A verdict that only waits for the steps to shrink is no reason to hand over.
            waits = ended.course.patience > state.course.patience
            return choose(waits, state._replace(course=ended.course, looks=ended.looks), ended)

        # Only a step from a ripe point has put variables on their bounds.
        early = (centre.ripe <= (state.steps > 0)) & (state.status == RUNNING)
        return lax.cond(early, lambda: state._replace(course=follow(problem, state)), tested)

    state, accepted = _take_centred_step(pairs, options, state)
    return turns.next_turn(pairs, lax.cond(accepted, new_step, lambda state: state, state))


def _is_in(state: State, phase: int) -> Array:
    assert state.centre is not None
    return state.centre.phase == phase


def _take_step(problem: Problem, options: Options, state: State) -> State:
    """Evaluate and judge the trial point, if one is pending."""

    def judged() -> State:
        new = problem.evaluate(state.trial.x)
        return record.note(problem, options, *judge(problem, state, new))

    if state.penalty is None:
        return judged()
    return lax.cond(state.trial.pending, judged, lambda: state)


def _take_centred_step(pairs: Pairs, options: Options, state: State) -> tuple[State, Array]:
    """Also whether the point was taken. The start is judged as always, which sets the units."""
    problem, first = pairs.problem, _is_in(state, Phase.STARTING)
    new = problem.evaluate(state.trial.x, tight=first)
    after, ratio, accepted = lax.cond(
        first, partial(judge, problem), partial(search.judge, pairs), state, new
    )
    return record.note(problem, options, after, ratio, accepted), accepted


def _find_step(problem: Problem, options: Options, state: State, model: Model) -> Step:
    hessian_for = partial(_hessian, problem, state, model)
    if options.as_published:
        return li1994_step(model, state.radius, hessian_for, options.method == "li1994")
    # A multiplier that was at its limit must not fall short of it by the rounding of its scale.
    last = state.multipliers * model.norm * (1 + 4 * epsilon(model.norm))
    valleys = state.steps >= EARLY * bool(problem.sizes.terms)
    hints = Hints(last, state.idle > 0, penalty.rigid_rows(problem.sizes, state), valleys)
    if draws(problem.sizes, model.rows.matrix):
        return sampled_step(problem.sizes, model, state.radius, hints, hessian_for)
    return boxed_step(model, state.radius, hints, hessian_for)


def _find_centred_step(pairs: Pairs, state: State, model: Model, tol: Array) -> tuple[Centre, Step]:
    old = state.centre
    assert old is not None
    first = _is_in(state, Phase.STARTING)
    centre = lax.cond(first, lambda: started(pairs, state, old, model), lambda: old)
    hessian_for = partial(_hessian, pairs.problem, state, model)
    return centred_step(pairs, state, centre, model, hessian_for, tol)


def _decide(
    problem: Problem, state: State, model: Model, step: Step, progress: Progress, hopeless: Array
) -> State:
    state = state._replace(
        multipliers=progress.multipliers / model.norm,
        stationarity=progress.stationarity,
        status=_verdict(state, progress, hopeless, _misses_entries(model, step)),
    )
    return review(problem, look_past(problem, state, step, progress), model, step, progress)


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

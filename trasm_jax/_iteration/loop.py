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
from .centred import search, turns
from .centred.first import started
from .centred.newton import centred_step
from .centred.pairs import Pairs
from .correction import propose
from .crease import look_past
from .flat import follow, review
from .li1994 import li1994_step
from .model import Model, Step, linearise
from .sampling import draws, sampled_step
from .state import RUNNING, Centre, Options, Phase, Problem, State, Status
from .stopping import Progress, assess

# The scaling of l1 terms makes any gradient look as small as one beside a valley of minima. So with
# them, the first steps are always the subproblem's own.
EARLY = 10


def iterate(problem: Problem, options: Options, state: State, tol: Array, until: Array) -> State:
    """Run until there is a verdict, or `until` steps have been judged."""

    def running(state: State) -> Array:
        return (state.status == RUNNING) & ((state.steps < until) | ~state.trial.pending)

    return lax.while_loop(running, partial(_advance, problem, options, tol), state)


def _advance(problem: Problem, options: Options, tol: Array, state: State) -> State:
    if state.centre is not None:
        return _advance_by_turns(problem, options, tol, state)
    state = _take_step(problem, options, state)[0]
    model = linearise(problem, state, normalise_terms=not options.as_published)
    step = _find_step(problem, options, state, model)
    progress = assess(problem.sizes, state, model, step, tol)
    return _decide(problem, model, step, *_plan(problem, options, state, model, step, progress))


def _advance_by_turns(problem: Problem, options: Options, tol: Array, state: State) -> State:
    """The same pass, with whichever of the centred and the boxed step has the turn."""
    pairs = Pairs.of(problem)

    def new_step(state: State) -> State:
        model, centring = linearise(problem, state, True), ~_is_in(state, Phase.OVER)
        centre, step = lax.cond(
            centring,
            lambda: _find_centred_step(pairs, state, model, tol),
            lambda: (state.centre, _find_step(problem, options, state, model)),
        )
        state = state._replace(centre=centre)

        def tested() -> State:
            progress = assess(problem.sizes, state, model, step, tol)
            planned = lax.cond(
                centring,
                lambda: (*turns.may_end(problem, state, model, step, progress), jnp.bool_(False)),
                lambda: _plan(problem, options, state, model, step, progress),
            )
            return _decide(problem, model, step, *planned)

        # Only a step from a ripe point has put variables on their bounds.
        early = centring & (centre.ripe <= (state.steps > 0)) & (state.status == RUNNING)
        return lax.cond(early, lambda: state._replace(course=follow(problem, state)), tested)

    state, accepted = _take_step(problem, options, state)
    searching = _is_in(state, Phase.CENTRING) & ~accepted
    return turns.next_turn(pairs, lax.cond(searching, lambda state: state, new_step, state))


def _is_in(state: State, phase: int) -> Array:
    assert state.centre is not None
    return state.centre.phase == phase


def _take_step(problem: Problem, options: Options, state: State) -> tuple[State, Array]:
    """Evaluate and judge the trial point, if one is pending. Also whether it was taken."""

    def judged() -> tuple[State, Array, Array]:
        centre = state.centre
        if centre is None:
            return judge(problem, state, problem.evaluate(state.trial.x))
        centring = _is_in(state, Phase.CENTRING)
        new = problem.evaluate(state.trial.x, tight=~centring)

        def on_ray() -> tuple[State, Array, Array]:
            moved, accepted = search.judge(Pairs.of(problem), state, centre, new)
            return moved, jnp.full_like(new.f, jnp.nan), accepted

        return lax.cond(centring, on_ray, lambda: judge(problem, state, new))

    def noted() -> tuple[State, Array]:
        after, ratio, accepted = judged()
        return record.note(problem, options, after, ratio, accepted), accepted

    if state.penalty is None:
        return noted()
    return lax.cond(state.trial.pending, noted, lambda: (state, jnp.bool_(False)))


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


def _plan(
    problem: Problem, options: Options, state: State, model: Model, step: Step, progress: Progress
) -> tuple[State, Progress, Array]:
    """Set the next trial point and the penalty. Also whether no penalty can bring feasibility."""
    state = propose(problem, options, state, model, step, progress)
    state, hopeless = penalty.steer(problem.sizes, state, model, step, progress)
    return state, progress, hopeless


def _decide(
    problem: Problem, model: Model, step: Step, state: State, progress: Progress, hopeless: Array
) -> State:
    state = state._replace(
        multipliers=progress.multipliers / model.norm,
        stationarity=progress.stationarity,
        status=_verdict(state, progress, hopeless, _misses_entries(model, step)),
    )
    return review(problem, look_past(problem, state, progress), model, step, progress)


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

"""One pass of the loop, with the centred step."""

from functools import partial

from jax import Array

from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import lax, xp

from ...acceptance.trust_region import accept_or_reject
from ...history import record
from ...model import Model, Step, linearise
from ...problem import Problem
from ...state import RUNNING, Options, State
from ...termination.optimality import check_optimality
from ...termination.plateau import watch_growth
from ...termination.verdict import decide
from ..rules import scaled_hessian
from . import backtracking, turns
from .first import started
from .newton import centred_step
from .pairs import Pairs
from .path import Centre, Phase


def centred_pass(problem: Problem, options: Options, tol: Array, state: State) -> State:
    """As in `loop.py`, but a rejected trial only shortens the step."""
    pairs = Pairs.of(problem)

    def new_step(state: State) -> State:
        model = linearise(problem, state, normalise_terms=True)
        centre, step = _find_centred_step(pairs, state, model, tol)
        state = state._replace(centre=centre)

        def tested() -> State:
            optimality = check_optimality(problem.sizes, state, model, step, tol)
            ended, optimality = turns.may_end(problem, state, model, step, optimality)
            ended = decide(problem, ended, model, step, optimality, xp.bool_(False))
            # A verdict that only waits for the steps to shrink is no reason to hand over.
            waits = ended.plateau.patience > state.plateau.patience
            return choose(waits, state._replace(plateau=ended.plateau, probes=ended.probes), ended)

        # Only a step from a point near the solution has put variables on their bounds.
        early = (centre.steps_near_solution <= (state.steps > 0)) & (state.status == RUNNING)
        return lax.cond(early, lambda: state._replace(plateau=watch_growth(problem, state)), tested)

    state, accepted = _take_centred_step(pairs, options, state)
    return turns.next_turn(pairs, lax.cond(accepted, new_step, lambda state: state, state))


def _is_in(state: State, phase: int) -> Array:
    assert state.centre is not None
    return state.centre.phase == phase


def _take_centred_step(pairs: Pairs, options: Options, state: State) -> tuple[State, Array]:
    """Also whether the point was taken. The start is judged as always, which sets the units."""
    problem, first = pairs.problem, _is_in(state, Phase.STARTING)
    new = problem.evaluate(state.trial.x, tight=first)
    after, ratio, accepted = lax.cond(
        first,
        partial(accept_or_reject, problem),
        partial(backtracking.accept_or_reject, pairs),
        state,
        new,
    )
    return record(problem, options, after, ratio, accepted), accepted


def _find_centred_step(pairs: Pairs, state: State, model: Model, tol: Array) -> tuple[Centre, Step]:
    old = state.centre
    assert old is not None
    first = _is_in(state, Phase.STARTING)
    centre = lax.cond(first, lambda: started(pairs, state, old, model), lambda: old)
    hessian_for = partial(scaled_hessian, pairs.problem, state, model)
    return centred_step(pairs, state, centre, model, hessian_for, tol)


def has_handed_over(state: State) -> Array:
    return _is_in(state, Phase.OVER)

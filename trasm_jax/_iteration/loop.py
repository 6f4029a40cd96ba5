"""The iteration of the paper's Fig. 5, as one `lax.while_loop`.

A pass accepts or rejects the pending trial point, and then proposes the next. The start is the
first trial point, so the user's functions are compiled once. A problem of many rows goes through
the loop with the centred step first, and with the boxed step only if that gave no verdict.
"""

from collections.abc import Callable
from functools import partial

from jax import Array

from trasm_jax._kernels.backend import lax

from .acceptance import penalty
from .acceptance.trust_region import accept_or_reject
from .history import record
from .model import linearise
from .problem import Problem
from .state import RUNNING, Options, State
from .steps.centred.iteration import centred_pass, has_handed_over
from .steps.correction import propose
from .steps.rules import find_step
from .termination.certificate import certified
from .termination.optimality import check_optimality
from .termination.verdict import decide


def _one_pass(problem: Problem, options: Options, tol: Array, state: State) -> State:
    state = _try_trial_point(problem, options, state)  # Steps 4 and 5: ρ and the radius
    model = linearise(problem, state, normalise_terms=not options.as_published)  # Step 1
    step = find_step(problem, options, state, model)  # Step 2
    optimality = check_optimality(problem.sizes, state, model, step, tol)
    state = propose(problem, options, state, model, step, optimality)  # Step 3: the correction
    state, infeasible = penalty.steer(problem.sizes, state, model, step, optimality)
    return decide(problem, state, model, step, optimality, infeasible)


def _try_trial_point(problem: Problem, options: Options, state: State) -> State:
    """None is pending after the penalty has changed."""

    def tried() -> State:
        new = problem.evaluate(state.trial.x)
        return record(problem, options, *accept_or_reject(problem, state, new))

    return tried() if state.penalty is None else lax.cond(state.trial.pending, tried, lambda: state)


def iterate(problem: Problem, options: Options, state: State, tol: Array, until: Array) -> State:
    """Run until there is a final verdict, or `until` steps have been tried."""
    return certify(problem, options, to_verdict(problem, options, state, tol, until), tol, until)


def to_verdict(problem: Problem, options: Options, state: State, tol: Array, until: Array) -> State:
    if state.centre is not None:
        state = iterate_centred(problem, options, state, tol, until)
    return iterate_boxed(problem, options, state, tol, until)


def certify(problem: Problem, options: Options, state: State, tol: Array, until: Array) -> State:
    return certified(problem, state, tol)


def iterate_boxed(
    problem: Problem, options: Options, state: State, tol: Array, until: Array
) -> State:
    """The boxed step's part of `iterate`, or that of the paper's own."""
    one_pass, plain = partial(_one_pass, problem, options, tol), state._replace(centre=None)
    return _loop(one_pass, plain, until)._replace(centre=state.centre)


def iterate_centred(
    problem: Problem, options: Options, state: State, tol: Array, until: Array
) -> State:
    """The centred step's part, which ends early if it hands over."""
    return _loop(partial(centred_pass, problem, options, tol), state, until)


def _loop(one_pass: Callable[[State], State], state: State, until: Array) -> State:
    def running(state: State) -> Array:
        wanted = (state.status == RUNNING) & ((state.steps < until) | ~state.trial.pending)
        return wanted if state.centre is None else wanted & ~has_handed_over(state)

    return lax.while_loop(running, one_pass, state)

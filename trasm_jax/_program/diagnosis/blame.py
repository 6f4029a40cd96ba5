"""Find the `Cause` of a failure."""

import math
from typing import Any

import numpy as np
from jax import Array

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._iteration.state import State, Status, Stop
from trasm_jax._iteration.termination.divergence import growth
from trasm_jax._iteration.termination.optimality import LARGE_VIOLATION
from trasm_jax._iteration.termination.probes import nudged
from trasm_jax._kernels.arrays import choose, largest
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._tracing.kinks.remaining import KINK_DISTANCE

from .cause import NAMED_PLACES, SIZE, WORDS, Cause, Reason
from .verification import Verified

RECENT = 10  # The objective is still falling if it fell within this many steps.
RECENT_SHARE = 10  # In a long run, a fall within the last of this many equal parts counts too.
NOTABLE = 1e-3  # A violation or a growth under this fraction of the largest is not named.


def diagnose(problem: FlatProblem, state: State, answer: Verified, places: Any) -> Array:
    """The packed `Cause` of a failure, or zeros for a success.

    `places` is from `Program.places`.
    """
    form, (outcome, differs, _) = problem.functions, answer

    def find() -> Array:
        reason, blame = _blame(problem, state, answer)
        worst, amounts = _largest(blame)
        kink = _kink(problem, state, places) if form.remaining else xp.zeros(WORDS, np.int32)
        if form.rewritten:
            sizes = [1, *(math.prod(s) for layout in form.user.outputs for s in layout.shapes)]
            result = (differs.argmax() >= np.cumsum(sizes)).sum()
            kink = xp.where(differs.any(), places[len(form.remaining) + result], kink)
        return Cause(reason, (blame > 0).sum(), worst, amounts, kink).packed()

    failed = outcome.status != Status.CONVERGED.value
    return lax.cond(failed, find, lambda: xp.zeros(SIZE, np.int32))


def _blame(problem: FlatProblem, state: State, answer: Verified) -> tuple[Array, Array]:
    """The first reason that holds, and how far each place is at fault."""
    outcome, differs, values = answer
    own, dtype = problem.functions.user.sizes, outcome.x.dtype
    x = outcome.x[: own.n]

    def variables(blame: Array) -> Array:
        return xp.pad(blame[: own.n].astype(dtype), (0, own.m + 2))

    def rows(blame: Array) -> Array:
        return xp.pad(blame.astype(dtype), (own.n, own.m + 2 - len(blame)))

    def ended(status: Status) -> Array:
        return outcome.status == status.value

    nonfinite, nobody = ended(Status.NONFINITE), variables(x < x)
    lower, upper = problem.bounds or (outcome.x - xp.inf, outcome.x + xp.inf)
    empty = ~((lower <= upper) & (lower < xp.inf) & (upper > -xp.inf))
    if values is None:
        # Nothing may be evaluated outside the bounds, and so not at all if there is no inside.
        values = lax.cond(
            state.steps >= 0,
            lambda: xp.hstack(problem.values(outcome.x)),
            lambda: xp.zeros(own.m + 1, dtype),
        )
    kinds = own.kinds()
    violation = xp.where(kinds.equality, xp.abs(values[1:]), values[1:] * kinds.constraint)
    violated = rows(xp.pad(_notable(violation), (1, 0)))
    is_feasible = state.feasible | (state.stop == Stop.ASTRAY) & _was_feasible(state)
    unmet = xp.where(is_feasible & (outcome.violation <= LARGE_VIOLATION), 0, violated)
    slopes = _bad_slopes(problem, state)
    recent = xp.maximum(RECENT, state.steps // RECENT_SHARE)
    cases = [
        (differs.any(), Reason.REWRITE, rows(differs)),
        (nonfinite & ~xp.isfinite(x).all(), Reason.START, variables(~xp.isfinite(x))),
        ((state.steps < 0) & empty.any(), Reason.BOUNDS, variables(empty)),
        (nonfinite & ~xp.isfinite(values).all(), Reason.VALUE, rows(~xp.isfinite(values))),
        (nonfinite & (_lacks_entries(state) | ~slopes.any()), Reason.PATTERN, nobody),
        (nonfinite, Reason.DERIVATIVE, rows(slopes)),
        (ended(Status.INFEASIBLE), Reason.UNKNOWN, violated),
        (ended(Status.UNBOUNDED), Reason.UNKNOWN, variables(_notable(growth(state)[: own.n]))),
        (ended(Status.FLAT), Reason.UNKNOWN, variables(state.plateau.flat)),
        (ended(Status.STALLED) & state.plateau.hidden, Reason.ROUNDING, unmet),
        (state.stop == Stop.ASTRAY, Reason.ASTRAY, unmet),
        (ended(Status.STALLED), Reason.UNKNOWN, unmet),
        (state.steps - state.region.last_progress <= recent, Reason.FALLING, unmet),
    ]
    found = xp.int32(Reason.LEVEL), unmet
    for holds, reason, blame in reversed(cases):
        found = choose(holds, (xp.int32(reason), blame), found)
    return found


def _was_feasible(state: State) -> Array | bool:
    return state.incumbent is None or state.incumbent.total_violation == 0


def _notable(amounts: Array) -> Array:
    return xp.where(amounts > NOTABLE * largest(amounts), amounts, 0)


def _lacks_entries(state: State) -> Array:
    """Whether a sparse Jacobian has failed its check, which makes it all NaN."""
    jacobian = state.point.jacobian
    if isinstance(jacobian, Dense) or not jacobian.values.size:
        return xp.bool_(False)
    return xp.isnan(jacobian.values).all()


def _bad_slopes(problem: FlatProblem, state: State) -> Array:
    """Which of f, the user's rows and the kinks' rows have a slope that is not finite."""
    point, own, every = state.point, problem.functions.user.sizes, problem.sizes
    ones = xp.ones_like(point.x)
    infinite, undefined = (
        point.jacobian.map(lambda v, test=test: test(v).astype(v.dtype)).dot(ones) > 0
        for test in (xp.isinf, xp.isnan)
    )
    # In reverse mode, one row's infinite slope makes the others NaN.
    bad = xp.where(infinite.any(), infinite, undefined)
    first = every.terms + every.factored
    c, terms, factored, constraints, added = xp.split(
        bad, [own.terms, every.terms, first, first + own.constraints]
    )
    f = ~xp.isfinite(point.gradient).all() | terms.any()
    return xp.hstack([f, c, constraints, added.any() | factored.any()])


def _largest(blame: Array) -> tuple[Array, Array]:
    """The places of the few largest entries, and those entries."""

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        place = left.argmax()
        return xp.where(xp.arange(len(left)) == place, 0, left), (place, left.max())

    return lax.scan(take, blame, length=NAMED_PLACES)[1]


def _kink(problem: FlatProblem, state: State, places: Array) -> Array:
    x = state.point.x

    def find() -> Array:
        k = problem.active_kink(xp.stack([x, nudged(problem, x, KINK_DISTANCE * state.units.x)]))
        return xp.where(k < 0, 0, places[k])

    return lax.cond(state.steps > 0, find, lambda: xp.zeros(WORDS, np.int32))

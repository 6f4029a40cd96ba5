"""The first state, cold or warm."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.backend import lax, xp

from .acceptance.penalty import first_penalty
from .acceptance.trust_region import Trial, first_region
from .history import blank_history
from .problem import Problem, Sizes
from .state import RUNNING, Options, State, Status
from .steps.centred.first import blank_centre
from .steps.centred.selection import is_centred, is_large
from .termination.plateau import first_watch
from .termination.probes import first_probes
from .units import Units, move_inside

PUSH = 0.1  # A cold start keeps the factors of a kink this far from zero, where they have a saddle.


class Warm(NamedTuple):
    """What an earlier solve leaves. A cold start has zeros, and so shares its compiled code."""

    given: Array
    multipliers: Array
    memory: Array  # from `remember`


def memory_size(sizes: Sizes) -> int:
    return sizes.n + 2 + sizes.constraints


def remember(state: State) -> Array:
    """The units and penalty weights. Those of a failure would mislead, and zero means unknown."""
    penalty, slope = state.penalty, state.units.slope[None]
    weights = [0 * slope] if penalty is None else [penalty.parameter[None], penalty.row_scale]
    useful = (state.status == RUNNING) | (state.status == Status.CONVERGED.value)
    return xp.where(useful, xp.concatenate([state.units.x, slope, *weights]), 0)


def start(problem: Problem, options: Options, x: Array, warm: Warm) -> State:
    """The state whose pending trial point is x."""
    sizes, n = problem.sizes, problem.sizes.n
    zero, status = xp.zeros((), x.dtype), xp.int32(RUNNING)
    if problem.bounds is not None:
        lower, upper = problem.bounds
        # Traced bounds could not be checked beforehand.
        status = xp.where((lower <= upper).all(), status, Status.INFEASIBLE.value)
        broken = ~((lower < xp.inf) & (upper > -xp.inf)).all()
        status = xp.where(broken, Status.NONFINITE.value, status)
        inside = xp.where(warm.given, xp.clip(x, lower, upper), move_inside(x, lower, upper))
        x = xp.where(status == RUNNING, inside, x)
    status = xp.where(xp.isfinite(x).all(), status, Status.NONFINITE.value)
    if sizes.factored:
        push = xp.where(warm.given, zero, zero + PUSH)
        x = lax.cond(status == RUNNING, problem.factorised, lambda x, _: x, x, push)
    y, memory = warm.multipliers, warm.memory
    y, blank = xp.where(xp.isfinite(y), y, 0), problem.blank(x)
    centred = is_centred(problem, options, blank)
    return State(
        point=blank,
        multipliers=y,
        steps=xp.int32(-1),
        status=status,
        stationarity=zero + xp.nan,
        units=Units(memory[:n], memory[:n], memory[n], xp.ones_like(x), zero),
        trial=Trial(x, zero, zero, zero, zero, zero, xp.bool_(True)),
        region=first_region(problem, zero, centred and is_large(problem, blank)),
        penalty=first_penalty(memory[n + 1], memory[n + 2 :], x) if sizes.constraints else None,
        plateau=first_watch(x),
        probes=first_probes(x) if problem.has_remaining_kinks else None,
        secant=xp.zeros((n, n), x.dtype) if options.quasi_newton else None,
        centre=blank_centre(problem, x, y, warm.given) if centred else None,
        history=blank_history(options.history, x) if options.history else None,
        moves=xp.int32(0) if sizes.own_inequalities().any() else None,
    )

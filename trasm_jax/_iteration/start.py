"""The first state, cold or warm."""

from typing import NamedTuple

import chex
from jax import Array

from trasm_jax._kernels.backend import lax, xp

from .acceptance.penalty import first_penalty
from .acceptance.radius import first_region, unconditional
from .history import blank_history
from .incumbent import first_incumbent
from .problem import Problem, Sizes
from .state import Options, State, Stop
from .steps.centred.first import blank_centre
from .steps.centred.selection import is_centred
from .termination.evidence import first_probes, first_watch
from .units import Units, move_inside

FACTOR_PUSH = (
    0.1  # A cold start keeps the factors of a kink this far from zero, where they have a saddle.
)


class Warm(NamedTuple):
    """The data of a warm start. A cold start has zeros, and so shares its compiled code."""

    given: Array
    multipliers: Array
    memory: Array  # from `remember`


def memory_size(sizes: Sizes) -> int:
    return sizes.n + 2 + sizes.constraints


def remember(state: State) -> Array:
    """The units and the penalty weights as one vector, for a later warm start."""
    penalty, slope = state.penalty, state.units.slope[None]
    weights = [0 * slope] if penalty is None else [penalty.parameter[None], penalty.row_scale]
    return xp.concatenate([state.units.x, slope, *weights])


def start(problem: Problem, options: Options, x: Array, warm: Warm) -> State:
    """The state whose pending trial point is x."""
    sizes, n = problem.sizes, problem.sizes.n
    rows = sizes.m if problem.bounds is None else sizes.m + 2 * n
    chex.assert_shape([x, warm.multipliers, warm.memory], [(n,), (rows,), (memory_size(sizes),)])
    zero, stop = xp.zeros((), x.dtype), xp.int32(Stop.RUNNING)
    if problem.bounds is not None:
        lower, upper = problem.bounds
        # Traced bounds could not be checked beforehand.
        stop = xp.where((lower <= upper).all(), stop, Stop.CROSSED_BOUNDS)
        broken = ~((lower < xp.inf) & (upper > -xp.inf)).all()
        stop = xp.where(broken, Stop.NONFINITE, stop)
        inside = xp.where(warm.given, xp.clip(x, lower, upper), move_inside(x, lower, upper))
        x = xp.where(stop == Stop.RUNNING, inside, x)
    stop = xp.where(xp.isfinite(x).all(), stop, Stop.NONFINITE)
    if sizes.factored:
        push = xp.where(warm.given, zero, zero + FACTOR_PUSH)
        x = lax.cond(stop == Stop.RUNNING, problem.factorised, lambda x, _: x, x, push)
    y, memory = warm.multipliers, warm.memory
    y, blank = xp.where(xp.isfinite(y), y, 0), problem.blank(x)
    centred = is_centred(problem, options, blank)
    has_secant = options.quasi_newton and not problem.by_products
    has_limits = problem.bounds is not None or sizes.own_inequalities().any()
    return State(
        point=blank,
        multipliers=y,
        steps=xp.int32(-1),
        stop=stop,
        feasible=xp.bool_(not sizes.constraints),
        stationarity=zero + xp.nan,
        units=Units(memory[:n], memory[:n], memory[n], xp.ones_like(x), zero),
        trial=unconditional(x, zero),
        region=first_region(n, zero),
        singular=xp.zeros(len(y), bool) if has_limits else None,
        penalty=first_penalty(memory[n + 1], memory[n + 2 :]) if sizes.constraints else None,
        incumbent=first_incumbent(x) if sizes.constraints else None,
        plateau=first_watch(x),
        probes=first_probes(x) if problem.has_remaining_kinks else None,
        secant=xp.zeros((n, n), x.dtype) if has_secant else None,
        centre=blank_centre(problem, x, y, warm.given) if centred else None,
        history=blank_history(options.history, x) if options.history else None,
        moves=xp.int32(0) if sizes.own_inequalities().any() else None,
    )

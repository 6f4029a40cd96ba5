"""The first state, cold or warm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .acceptance.trust_region import first_radius
from .state import RUNNING, History, Options, Penalty, Problem, Sizes, State, Status, Trial, Units
from .steps.centred.first import blank_centre
from .steps.centred.turns import is_centred
from .termination.plateau import first_course
from .termination.probes import first_looks
from .units import move_inside


class Warm(NamedTuple):
    """What an earlier solve leaves."""

    multipliers: Array
    memory: Array  # from `remember`


def memory_size(sizes: Sizes) -> int:
    return sizes.n + 2 + sizes.constraints


def remember(state: State) -> Array:
    """The units and penalty weights. Those of a failure would mislead, and zero means unknown."""
    penalty, slope = state.penalty, state.units.slope[None]
    weights = [0 * slope] if penalty is None else [penalty.level[None], penalty.size]
    useful = (state.status == RUNNING) | (state.status == Status.CONVERGED.value)
    return jnp.where(useful, jnp.concatenate([state.units.x, slope, *weights]), 0)


def start(problem: Problem, options: Options, x: Array, warm: Warm | None = None) -> State:
    """The state whose pending trial point is x."""
    sizes, n = problem.sizes, problem.sizes.n
    zero, status, shy = jnp.zeros((), x.dtype), jnp.int32(RUNNING), None
    rows = sizes.m
    if problem.bounds is not None:
        lower, upper = problem.bounds
        # Traced bounds could not be checked beforehand.
        status = jnp.where((lower <= upper).all(), status, Status.INFEASIBLE.value)
        broken = ~((lower < jnp.inf) & (upper > -jnp.inf)).all()
        status = jnp.where(broken, Status.NONFINITE.value, status)
        inside = move_inside(x, lower, upper) if warm is None else jnp.clip(x, lower, upper)
        x = jnp.where(status == RUNNING, inside, x)
        rows, shy = rows + 2 * n, jnp.zeros(n, bool)
    status = jnp.where(jnp.isfinite(x).all(), status, Status.NONFINITE.value)
    y, memory = warm or (jnp.zeros(rows, x.dtype), jnp.zeros(memory_size(sizes), x.dtype))
    penalty = Penalty(
        level=memory[n + 1],
        size=memory[n + 2 :],
        first_level=zero,
        first_size=memory[n + 2 :],
        cuts=jnp.int32(0),
        firmness=zero + 1,
        levelled=jnp.bool_(False),
        closest=x,
        closest_measures=jnp.full(3, jnp.inf, x.dtype),
    )
    y, blank = jnp.where(jnp.isfinite(y), y, 0), problem.blank(x)
    centred = is_centred(problem, options, blank)
    return State(
        point=blank,
        multipliers=y,
        trial=Trial(x, zero, zero, zero, zero, zero, jnp.bool_(True)),
        radius=zero + first_radius(n),
        units=Units(memory[:n], memory[:n], memory[n], jnp.ones_like(x), zero),
        steps=jnp.int32(-1),
        idle=jnp.int32(0),
        setbacks=jnp.int32(0),
        gained=zero,
        fell=jnp.int32(0),
        course=first_course(x),
        status=status,
        stationarity=zero + jnp.nan,
        penalty=penalty if sizes.constraints else None,
        shy=shy,
        secant=jnp.zeros((n, n), x.dtype) if options.quasi_newton else None,
        history=_blank_history(options.history, x) if options.history else None,
        looks=first_looks(zero) if problem.creased else None,
        centre=blank_centre(problem, x, y, warm is not None) if centred else None,
    )


def _blank_history(rows: int, x: Array) -> History:
    column = jnp.full(rows, jnp.nan, x.dtype)
    points = jnp.full((rows, len(x)), jnp.nan, x.dtype)
    return History(points, column, column, column, column, jnp.zeros(rows, bool), points)

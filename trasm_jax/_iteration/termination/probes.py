"""Probe beside a point at which the derivatives may not describe the neighbourhood.

At a remaining kink, one that is not a row, JAX gives the slope of one side or the mean of two. The
stopping test can then hold though another side leads down. So before a verdict, and at the start,
the gradient of the Lagrangian is taken a little way off, in a direction and its opposite. If it has
jumped, the iteration restarts from there, until `MAX_RESTARTS` such points have all led back to the
same value. Beside the tip of a norm the Hessian is instead huge, and predicts a change that does
not come. After either sign of a kink, a success needs the certificate of `certificate.py`.
"""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon
from trasm_jax._kernels.backend import lax, xp

from ..acceptance.trust_region import unconditional
from ..model import Step
from ..problem import Problem
from ..state import RUNNING, State, Status
from ..units import objective
from .optimality import VANISHING, Optimality

MAX_RESTARTS = 8
NUDGE = 0.4  # The distance in units, as a power of eps. It is above the tolerance on a row.
JUMP = 10.0  # A jump is this many times what the curvature and the slope itself could explain.
GOLDEN = 0.5 * (5**0.5 - 1)


class Probes(NamedTuple):
    """How often the iteration has restarted from beside a point of this objective."""

    restarts: Array
    value: Array
    evaluations: Array  # the points evaluated that were not trial points
    on_kink: Array  # At the last verdict, the gradient nearby was not what the Hessian predicts.
    decided: Array  # The certificate has been sought.


def direction(n: int, count: Array | int, dtype: xp.dtype) -> Array:
    """Entries that are unrelated to each other. An odd count has the opposite of the one before."""
    index, pair = xp.arange(1, n + 1, dtype=dtype), xp.asarray(count // 2 + 1, dtype)
    sign = 1 - 2 * (count % 2)
    return sign * xp.sin(index * (index * GOLDEN % 7 + pair) * (1 + pair * GOLDEN))


def nudged(problem: Problem, x: Array, distance: Array | float, count: Array | int = 0) -> Array:
    """x, moved by up to `distance` in each variable along `direction`, or back from a bound."""
    change = distance * direction(len(x), count, x.dtype)
    if problem.bounds is None:
        return x + change
    lower, upper = problem.bounds
    inside = (lower <= x + change) & (x + change <= upper)
    return xp.clip(xp.where(inside, x + change, x - change), lower, upper)


def first_probes(zero: Array) -> Probes:
    return Probes(xp.int32(0), zero + xp.inf, xp.int32(0), *[xp.bool_(False)] * 2)


def probe(problem: Problem, state: State, step: Step, optimality: Optimality) -> State:
    """The state, running again with a nearby trial point if the gradient jumps on the way there."""
    if state.probes is None:
        return state
    x, value = state.point.x, objective(problem.sizes, state.point)
    lower = value < state.probes.value - optimality.negligible
    count = xp.where(lower, 0, state.probes.restarts)
    final = (state.status == Status.CONVERGED.value) | (state.status == Status.INFEASIBLE.value)
    first = (state.status == RUNNING) & (state.steps == 0)

    distance, unit = epsilon(x) ** NUDGE, state.units.x
    if state.region.singular_bound is not None:
        unit = xp.where(state.region.singular_bound, 0, unit)
    points = xp.stack([nudged(problem, x, sign * distance * unit, count) for sign in (1, -1)])

    def compared() -> tuple[Array, Array]:
        """Whether the gradient changes far more than the Hessian predicts, and whether far less."""
        y = state.multipliers[: problem.sizes.m]
        here = state.point.gradient + state.point.jacobian.tdot(y)
        there = lax.map(lambda point: problem.gradient(point, y), points)
        change = (xp.abs(there - here) * unit).max(0)
        least = distance * (optimality.gradient_terms + VANISHING * state.units.slope)
        predicted = xp.abs(step.hessian.dot(divide(points[0] - x, state.units.x)))
        more = change > JUMP * (least + distance * optimality.curvature_terms)
        return more.any(), predicted.sum() > JUMP * (change + least).sum()

    probing = (final | first) & (count < MAX_RESTARTS) & (state.steps >= 0)
    jumps, spike = lax.cond(probing, compared, lambda: (probing, probing))
    probes = state.probes._replace(
        restarts=xp.where(jumps, count + 1, state.probes.restarts),
        value=xp.where(jumps & lower, value, state.probes.value),
        evaluations=state.probes.evaluations + xp.int32(len(points)) * probing - jumps,
        on_kink=spike | (count >= MAX_RESTARTS),
    )
    resumed = state._replace(
        trial=unconditional(points[0], xp.maximum(state.region.radius, 1)),
        status=xp.int32(RUNNING),
    )
    return choose(jumps, resumed, state)._replace(probes=probes)

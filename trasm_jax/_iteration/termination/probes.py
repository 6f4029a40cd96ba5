"""Probe beside a point at which the derivatives may not describe the neighbourhood.

At a remaining kink, one that is not a row, JAX gives the slope of one side or the mean of two. The
stopping test can then hold though another side leads down. So before a verdict, and at the start,
the gradient of the Lagrangian is taken a little way off, in a direction and its opposite. If it has
jumped, the iteration restarts from there, until `MAX_RESTARTS` such points have all led back to the
same value. Beside the tip of a norm the Hessian is instead huge, and predicts a change that does
not come. After either sign of a kink, a success needs the certificate of `certificate.py`.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon
from trasm_jax._kernels.backend import xp

from ..acceptance.radius import unconditional
from ..domain import free_units
from ..model import Step
from ..problem import Point, Problem
from ..stage import PointRequest, Stage
from ..state import State, Stop
from ..units import objective
from .evidence import Expected, Probes, withdrawn
from .optimality import VANISHING, Optimality

MAX_RESTARTS = 8
# The distance in units, as a power of eps. It is above the tolerance on a row.
PROBE_DISTANCE = 0.4
JUMP = 10.0  # A jump is this many times what the curvature and the slope itself could explain.
GOLDEN = 0.5 * (5**0.5 - 1)


def direction(n: int, count: Array | int, dtype: xp.dtype) -> Array:
    """A fixed, irregular direction. That of an odd `count` is opposite to the one before."""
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


def with_probes_due(
    problem: Problem, state: State, step: Step, optimality: Optimality, at_start: Array | bool
) -> State:
    """Ask for probes `at_start`, and where the iteration has stopped on a gradient's evidence."""
    if state.probes is None:
        return state
    value = objective(problem.sizes, state.point)
    probes = state.probes._replace(is_lower=value < state.probes.value - optimality.negligible)
    final = (state.stop == Stop.OPTIMAL) | (state.stop == Stop.LEAST_VIOLATION)
    exhausted = _restarts(probes) >= MAX_RESTARTS
    due = (final | (state.stop == Stop.RUNNING) & at_start) & ~exhausted

    x, distance = state.point.x, epsilon(value) ** PROBE_DISTANCE
    slack = distance * (optimality.gradient_terms + VANISHING * state.units.slope)
    offset = divide(_beside(problem, state._replace(probes=probes), 1) - x, state.units.x)
    expected = Expected(
        most=JUMP * (slack + distance * optimality.curvature_terms),
        least=xp.abs(step.hessian.dot(offset)).sum() / JUMP - slack.sum(),
    )
    probes = probes._replace(
        on_kink=exhausted, sides_left=xp.int32(2) * due, expected=expected, change=xp.zeros_like(x)
    )
    return state._replace(probes=probes)


class Probe(Stage):
    """Evaluate one side of x in each pass. After a jump, the iteration restarts from the last."""

    def applies(self, state: State) -> bool:
        return state.probes is not None

    def is_due(self, state: State) -> Array:
        return probes_of(state).sides_left > 0

    def trial_point(self, state: State) -> PointRequest:
        side = xp.where(probes_of(state).sides_left == 1, 1, -1)
        return PointRequest(_beside(self.problem, state, side), tight=False)

    def accept_or_reject(self, state: State, new: Point) -> State:
        probes, y = probes_of(state), state.multipliers[: self.problem.sizes.m]
        here, there = (point.gradient + point.jacobian.tdot(y) for point in (state.point, new))
        unit = free_units(state.units.x, self.problem.sizes.m, state.singular)
        change = xp.maximum(probes.change, xp.abs(there - here) * unit)
        last = probes.sides_left == 1
        jumps = last & (change > probes.expected.most).any()
        value = objective(self.problem.sizes, state.point)
        probes = probes._replace(
            restarts=xp.where(jumps, _restarts(probes) + 1, probes.restarts),
            value=xp.where(jumps & probes.is_lower, value, probes.value),
            evaluations=probes.evaluations + 1 - jumps,
            on_kink=change.sum() < probes.expected.least,
            sides_left=probes.sides_left - 1,
            change=change,
        )
        return choose(jumps, resumed(state, new.x), state)._replace(probes=probes)


def resumed(state: State, x: Array) -> State:
    """The state in which the iteration goes on after all, from x."""
    return state._replace(
        trial=unconditional(x, xp.maximum(state.region.radius, 1)),
        stop=xp.int32(Stop.RUNNING),
        plateau=withdrawn(state.plateau),
    )


def probes_of(state: State) -> Probes:
    assert state.probes is not None
    return state.probes


def _restarts(probes: Probes) -> Array:
    return xp.where(probes.is_lower, 0, probes.restarts)


def _beside(problem: Problem, state: State, side: Array | int) -> Array:
    """The point to probe. Each restart has a direction of its own."""
    x, unit = state.point.x, free_units(state.units.x, problem.sizes.m, state.singular)
    return nudged(
        problem, x, side * (epsilon(x) ** PROBE_DISTANCE * unit), _restarts(probes_of(state))
    )

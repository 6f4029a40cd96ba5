"""The best point so far: the lowest that was feasible, or else the one of least violation."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.arrays import choose, largest
from trasm_jax._kernels.backend import xp

from .problem import Point, Sizes
from .units import objective, violations


class Incumbent(NamedTuple):
    x: Array
    objective: Array
    violation: Array  # the largest violation of a constraint
    total_violation: Array  # zero for a feasible point
    was_feasible: Array  # Some point has been feasible, though its values may not have been kept.
    start: Array  # the starting point


def first_incumbent(x: Array) -> Incumbent:
    unknown = xp.full((), xp.inf, x.dtype)
    return Incumbent(x, unknown, unknown, unknown, xp.bool_(False), x)


def improved(
    sizes: Sizes, best: Incumbent, point: Point, feasible: Array, tight: bool
) -> Incumbent:
    """The incumbent after a new point.

    Unless the point is `tight`, its added variables are slack and its values are not the user's, so
    only its feasibility counts.
    """
    best = best._replace(was_feasible=best.was_feasible | feasible)
    if not tight:
        return best
    each, value = violations(sizes, point), objective(sizes, point)
    total = xp.where(feasible, 0, each.sum())
    better = (total < best.total_violation) | feasible & (value < best.objective)
    new = best._replace(x=point.x, objective=value, violation=largest(each), total_violation=total)
    return choose(better, new, best)

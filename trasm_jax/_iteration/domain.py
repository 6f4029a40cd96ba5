"""Stay where the functions are finite.

A bound or an inequality is singular if a function was not finite at a trial point that reached it.
That failure says nothing against the radius. From then on, a step goes only most of the way there.
`State.singular` is a mask over the rows and then the bounds, like the vectors of the model.
"""

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import epsilon
from trasm_jax._kernels.backend import xp

from .problem import Point, Problem, Sizes

FRACTION = 0.99  # One step may go this fraction of the way to a singular limit.
CLEARANCE = 0.7  # The least distance from a singular inequality, as a power of eps.
# The factor on a singular row's weight, so that no step trades it for another constraint.
WALL = 1e3


def reached_limits(problem: Problem, old: Point, new: Point) -> Array:
    """The inequalities and bounds that held at `old`, and that the step has reached or crossed."""

    def values(point: Point) -> Array:
        box = problem.bounds
        gaps = () if box is None else (box[0] - point.x, point.x - box[1])
        return xp.concatenate([point.rows, *gaps])

    before, after, sizes = values(old), values(new), problem.sizes
    is_limit = np.pad(sizes.own_inequalities(), (0, len(before) - sizes.m), constant_values=True)
    near = ~(after < epsilon(before) ** 0.5 * before)
    return is_limit & (before <= 0) & (after != before) & near


def with_walls(sizes: Sizes, singular: Array, value: Array, hi: Array) -> tuple[Array, Array]:
    """The model's values and upper slopes, with a wall before each singular limit."""
    # A step cannot be clipped to a row, so that wall stands clear of the step's rounding too.
    clear = xp.where(sizes.kinds(len(value)).constraint, value + epsilon(value) ** CLEARANCE, value)
    walls, short = singular & (value < 0), xp.minimum(xp.maximum(FRACTION * value, clear), 0)
    return xp.where(walls, short, value), xp.where(walls, WALL * hi, hi)


def free_units(unit: Array, m: int, singular: Array | None) -> Array:
    """The units, with zero for each variable that has a singular bound."""
    if singular is None or len(singular) == m:
        return unit
    return xp.where(singular[m:].reshape(2, -1).any(0), 0, unit)

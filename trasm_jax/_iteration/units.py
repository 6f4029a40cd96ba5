"""The units of the variables.

Variable j is measured in units of the largest |x_j| so far. At the start that says little, so the
first unit is 1 unless the box or the first derivatives show the variable to be much smaller.
"""

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import divide, epsilon, inner, largest
from .state import Point, Problem, Sizes, Units

MARGIN = 10.0  # A variable is taken to be of unit size unless it looks this much smaller.
INSET = 0.01  # A cold start moves this far inside its bounds, where derivatives are often infinite.


def move_inside(x: Array, lower: Array, upper: Array) -> Array:
    """A cold start, strictly inside every box that has an inside."""
    x = jnp.clip(x, lower, upper)
    inset = INSET * jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), upper - lower)
    return jnp.clip(x, lower + inset, upper - inset)


def objective(sizes: Sizes, point: Point) -> Array:
    """f + ‖c‖₁."""
    return point.f + jnp.abs(point.rows[: sizes.terms]).sum()


def objective_slopes(sizes: Sizes, point: Point) -> Array:
    """A bound on the objective's derivative in each variable."""
    if not sizes.terms:
        return jnp.abs(point.gradient)
    is_term = (jnp.arange(sizes.m) < sizes.terms).astype(point.x.dtype)
    return jnp.abs(point.gradient) + point.jacobian.map(jnp.abs).tdot(is_term)


def first_units(problem: Problem, point: Point, known: Units) -> Units:
    sizes, x = problem.sizes, jnp.abs(point.x)
    # How far each variable must move to change a function by the size of all its terms.
    slopes = objective_slopes(sizes, point)
    value = jnp.abs(point.f) + jnp.abs(point.rows[: sizes.terms]).sum() + inner(slopes, x)
    reach = divide(value, slopes)
    if sizes.constraints:
        entries = point.jacobian.map(jnp.abs)
        terms = jnp.where(jnp.arange(sizes.m) < sizes.terms, 0, jnp.abs(point.rows) + entries.dot(x))
        count = entries.map(jnp.sign).tdot(jnp.sign(terms))
        reach = jnp.maximum(reach, divide(count, entries.tdot(divide(1, terms))))
    unit = jnp.maximum(x, jnp.where(reach > 0, jnp.minimum(1, MARGIN * reach), 1))
    unit = jnp.where(known.x > 0, known.x, unit)
    far = max(1e15, epsilon(x) ** -1.25)
    return Units(unit, known.slope, far * jnp.maximum(1, x), -far * jnp.maximum(1, value))


def update_units(problem: Problem, units: Units, point: Point) -> Units:
    unit = jnp.maximum(units.x, jnp.abs(point.x))
    if problem.bounds is not None:
        lower, upper = problem.bounds
        unit = jnp.minimum(unit, upper - lower)
    slope = largest(objective_slopes(problem.sizes, point) * unit)
    return units._replace(x=unit, slope=jnp.maximum(units.slope, slope))

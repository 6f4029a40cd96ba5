"""The units of the variables, in which the trust region is measured.

A unit should be the distance over which a variable matters, and two things suggest one. Its

    peak                is the largest |xⱼ| so far, and at first a guess of at most 1. Its
    sensitivity range   is how far it must move to change some function by the size of all that
                        function's terms, |f| + |∇f|·|x|.

The unit is the peak, so that a long journey takes few steps and a variable can pass through zero.
Where progress is slow and the range is far smaller, it falls towards the range. A variable that the
objective ignores, as that of a minimax problem does once it is lifted, follows the size of all of x
instead. A unit is never less than |xⱼ|, and never more than the width of the bounds.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import divide, inner, largest
from trasm_jax._kernels.backend import xp

from .problem import Point, Problem, Sizes

MARGIN = 10.0  # A variable is taken to be of unit size unless it looks this much smaller.
SHRINK_MARGIN = 1e4  # After the start, a unit falls if it looks this many times too large.
MAX_UNIT_SHRINK = 10.0  # A unit falls by at most this factor in one step.
ORIGIN = 1e-10  # A point that is smaller than this, over its peak, is taken for zero.
INSET = 0.01  # A cold start moves this far inside its bounds, where derivatives are often infinite.


class Units(NamedTuple):
    """The problem's own scales, which stand wherever a solver would assume 1."""

    x: Array  # (n,), zero for a fixed variable
    peak: Array  # (n,), the largest unit so far
    slope: Array  # the largest change of the objective so far, per unit of x
    first_size: Array  # (n,), |x| at the start, and at least 1
    first_terms: Array  # the size of the objective's terms at the start, and at least 1


def move_inside(x: Array, lower: Array, upper: Array) -> Array:
    """A cold start, strictly inside every box that has an inside."""
    x = xp.clip(x, lower, upper)
    inset = INSET * xp.minimum(xp.where(x == 0, 1, xp.abs(x)), upper - lower)
    return xp.clip(x, lower + inset, upper - inset)


def objective(sizes: Sizes, point: Point) -> Array:
    """f + ‖c‖₁."""
    return point.f + term_costs(sizes, point.rows).sum()


def term_costs(sizes: Sizes, rows: Array) -> Array:
    terms = rows[: sizes.terms]
    if not sizes.hinges:
        return xp.abs(terms)
    return xp.maximum(terms, sizes.lower_slopes(rows.dtype) * terms)


def steepest_slopes(sizes: Sizes, rows: Array) -> Array:
    """1 for a row that is a term, unless it is a hinge on its flat side, and 0 for any other."""
    is_term = xp.asarray(sizes.kinds().term, rows.dtype)
    if not sizes.hinges:
        return is_term
    return xp.where((np.arange(sizes.m) >= sizes.terms - sizes.hinges) & (rows < 0), 0, is_term)


def violations(sizes: Sizes, point: Point) -> Array:
    """By how much each constraint is violated."""
    rows = point.rows[sizes.terms :]
    return xp.where(sizes.kinds().equality[sizes.terms :], xp.abs(rows), xp.maximum(rows, 0))


def objective_slopes(sizes: Sizes, point: Point) -> Array:
    """A bound on the objective's derivative in each variable."""
    if not sizes.terms:
        return xp.abs(point.gradient)
    slopes = steepest_slopes(sizes, point.rows)
    return xp.abs(point.gradient) + point.jacobian.map(xp.abs).tdot(slopes)


def size_over_peak(sizes: Sizes, x: Array, peak: Array) -> Array:
    """By how much all of the user's variables have shrunk: 1 if any is at its largest."""
    return xp.clip(largest(divide(xp.abs(x), peak)[sizes.own_variables()]), ORIGIN, 1)


def _sensitivity_range(sizes: Sizes, point: Point, slopes: Array, value: Array) -> Array:
    """The larger of the objective's range and the harmonic mean of the constraints'."""
    sensitivity_range = divide(value, slopes)
    if sizes.constraints:
        entries = point.jacobian.map(xp.abs)
        terms = xp.abs(point.rows) + entries.dot(xp.abs(point.x))
        terms = xp.where(sizes.kinds().term, 0, terms)
        count = entries.map(xp.sign).tdot(xp.sign(terms))
        sensitivity_range = xp.maximum(
            sensitivity_range, divide(count, entries.tdot(divide(1, terms)))
        )
    return xp.where(sensitivity_range > 0, sensitivity_range, xp.inf)


def _peak(units: Units, x: Array, sensitivity_range: Array) -> Array:
    guess = xp.minimum(1, MARGIN * sensitivity_range)
    return xp.maximum(x, xp.where(units.peak > 0, units.peak, guess))


def within_box(problem: Problem, unit: Array) -> Array:
    if problem.bounds is None:
        return unit
    return xp.minimum(unit, problem.bounds[1] - problem.bounds[0])


def update_units(problem: Problem, units: Units, point: Point, first: Array, slow: Array) -> Units:
    """The units at a new point. A unit of zero is not known yet."""
    sizes, x = problem.sizes, xp.abs(point.x)
    slopes = objective_slopes(sizes, point)
    terms = xp.abs(point.f) + term_costs(sizes, point.rows).sum() + inner(slopes, x)
    sensitivity_range = _sensitivity_range(sizes, point, slopes, terms)
    peak = _peak(units, x, sensitivity_range)
    shrunk = MARGIN * xp.where(first, 1, size_over_peak(sizes, x, peak)) * peak
    wanted = xp.where(slopes > 0, SHRINK_MARGIN * sensitivity_range, shrunk)
    ceiling = xp.maximum(wanted, units.x / xp.where(slow, MAX_UNIT_SHRINK, 1))
    unit = within_box(problem, xp.maximum(x, xp.minimum(peak, ceiling)))
    return Units(
        x=unit,
        peak=peak,
        slope=xp.maximum(units.slope, largest(slopes * unit)),
        first_size=xp.where(first, xp.maximum(1, x), units.first_size),
        first_terms=xp.where(first, xp.maximum(1, terms), units.first_terms),
    )

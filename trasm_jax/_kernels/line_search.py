"""Minimise slope·t + ½curvature·t² + Σ max(lo·(c + tv), hi·(c + tv)) over 0 ≤ t ≤ limit.

Each row that crosses zero adds a jump to the derivative at its breakpoint (3.29). Sorting the
breakpoints costs a CPU as much as hundreds of masked sums, so it searches among them instead. A GPU
sorts, since each probe of a search would make it wait for the host.
"""

from typing import NamedTuple

from jax import Array

from .arrays import divide, repeat
from .backend import is_accelerated, lax, xp

PAIRWISE_ROWS = 16  # Up to this many rows, trying every piece is cheaper than a search.
MAX_PROBES = 100


class Line(NamedTuple):
    """slope·t + ½curvature·t² + Σ jump·max(t - knot, 0), with an unused knot at infinity."""

    slope: Array
    curvature: Array
    knots: Array
    jumps: Array

    def value(self, t: Array) -> Array:
        """The function at each entry of `t`."""
        past = xp.maximum(t[..., None] - xp.expand_dims(self.knots, range(t.ndim)), 0)
        bends = (xp.expand_dims(self.jumps, range(t.ndim)) * past).sum(-1)
        return t * (self.slope + 0.5 * self.curvature * t) + bends


def restrict(slope: Array, curvature: Array, c: Array, v: Array, lo: Array, hi: Array) -> Line:
    """The model along a direction that changes the rows by `v`."""
    positive = xp.where(c == 0, v > 0, c > 0)
    crossing = xp.where(positive, v < 0, v > 0)
    return Line(
        slope + (xp.where(positive, hi, lo) * v).sum(),
        curvature,
        knots=xp.where(crossing, -divide(c, v), xp.inf),
        jumps=xp.where(crossing, (hi - lo) * xp.abs(v), 0),
    )


def minimise(line: Line, limit: Array) -> tuple[Array, Array]:
    """The minimiser and the minimum, which is never above 0.

    The minimiser is global, except with negative curvature and many rows: there it is the better of
    a local minimiser and the end of the interval.
    """
    if len(line.knots) <= PAIRWISE_ROWS:
        inside = _piece_minimisers(line, limit)
    else:
        inside = (_by_sorting if is_accelerated() else _bracket)(line, limit)[None]
    points = xp.concatenate([xp.zeros_like(limit)[None], inside, limit[None]])
    values = line.value(points)
    lowest = values.min()
    return xp.where(values == lowest, points, limit).min(), lowest


def _piece_minimisers(line: Line, limit: Array) -> Array:
    starts = xp.concatenate([xp.zeros_like(limit)[None], xp.minimum(line.knots, limit)])
    slopes = line.slope + xp.where(line.knots[None] <= starts[:, None], line.jumps[None], 0).sum(1)
    stationary = -slopes * xp.where(line.curvature > 0, divide(1, line.curvature), 0)
    return xp.clip(stationary, starts, limit)


def _by_sorting(line: Line, limit: Array) -> Array:
    """The first point at which the derivative is not negative."""
    knots, jumps = lax.sort_key_val(xp.minimum(line.knots, limit), line.jumps)
    starts, ends = xp.pad(knots, (1, 0)), xp.append(knots, limit)
    slopes = line.slope + xp.pad(jumps.cumsum(), (1, 0))
    at_start, at_end = slopes + line.curvature * starts, slopes + line.curvature * ends
    roots = xp.clip(-slopes * divide(1, line.curvature), starts, ends)
    return xp.where(at_start >= 0, starts, xp.where(at_end >= 0, roots, limit)).min()


def _bracket(line: Line, limit: Array) -> Array:
    """Find where the derivative turns positive. Each probe moves an end onto a knot."""
    knots = line.knots

    def probe(count: Array, bracket: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        t, left, right, at_left, at_right = bracket
        behind = knots <= t
        slope = line.slope + xp.where(behind, line.jumps, 0).sum()
        start = xp.maximum(xp.where(behind, knots, 0).max(), left)
        end = xp.minimum(xp.where(behind, xp.inf, knots).min(), right)
        at_start, at_end = slope + line.curvature * start, slope + line.curvature * end
        falls = (at_end < 0) & ((at_start < 0) | (slope + line.curvature * t < 0))
        rises = ~falls & (at_start >= 0)
        root = xp.clip(-divide(slope, line.curvature), start, end)
        left = xp.where(falls, end, xp.where(rises, left, root))
        right = xp.where(rises, start, xp.where(falls, right, root))
        at_left = xp.where(falls, at_end, at_left)
        at_right = xp.where(rises, at_start, at_right)
        # Secant steps suit the nearly smooth sum of many rows, and halving bounds the worst case.
        secant = xp.clip(divide(at_left, at_left - at_right, 0.5), 0.01, 0.99)
        share = xp.where((at_right > 0) & (count % 3 != 2), secant, 0.5)
        t = left + share * (right - left)
        t = xp.where(t < right, t, left)
        return ~(left < right), (t, left, right, at_left, at_right)

    zero = xp.zeros_like(limit)
    first = xp.where(limit > 1, 1, 0.5 * limit)
    return repeat(probe, (first, zero, limit, line.slope, zero), MAX_PROBES)[1]

"""Minimise slope·t + ½curvature·t² + Σ max(lo·(c + tv), hi·(c + tv)) over 0 ≤ t ≤ limit.

Each row that crosses zero adds a jump to the derivative at its breakpoint (3.29). Sorting the
breakpoints would cost as much as hundreds of masked sums, so nothing here sorts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import divide, repeat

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
        past = jnp.maximum(t[..., None] - jnp.expand_dims(self.knots, range(t.ndim)), 0)
        bends = (jnp.expand_dims(self.jumps, range(t.ndim)) * past).sum(-1)
        return t * (self.slope + 0.5 * self.curvature * t) + bends


def restrict(slope: Array, curvature: Array, c: Array, v: Array, lo: Array, hi: Array) -> Line:
    """The model along a direction that changes the rows by `v`."""
    positive = jnp.where(c == 0, v > 0, c > 0)
    crossing = jnp.where(positive, v < 0, v > 0)
    return Line(
        slope + (jnp.where(positive, hi, lo) * v).sum(),
        curvature,
        knots=jnp.where(crossing, -divide(c, v), jnp.inf),
        jumps=jnp.where(crossing, (hi - lo) * jnp.abs(v), 0),
    )


def minimise(line: Line, limit: Array) -> tuple[Array, Array]:
    """The minimiser and the minimum, which is never above 0.

    It is global, except with negative curvature and many rows: there it is the better of a local
    minimiser and the end of the interval.
    """
    few = len(line.knots) <= PAIRWISE_ROWS
    inside = _piece_minimisers(line, limit) if few else _bracket(line, limit)[None]
    points = jnp.concatenate([jnp.zeros_like(limit)[None], inside, limit[None]])
    values = line.value(points)
    lowest = values.min()
    return jnp.where(values == lowest, points, limit).min(), lowest


def _piece_minimisers(line: Line, limit: Array) -> Array:
    starts = jnp.concatenate([jnp.zeros_like(limit)[None], jnp.minimum(line.knots, limit)])
    slopes = line.slope + jnp.where(line.knots[None] <= starts[:, None], line.jumps[None], 0).sum(1)
    stationary = -slopes * jnp.where(line.curvature > 0, divide(1, line.curvature), 0)
    return jnp.clip(stationary, starts, limit)


def _bracket(line: Line, limit: Array) -> Array:
    """Find where the derivative turns positive. Each probe moves an end onto a knot."""
    knots = line.knots

    def probe(count: Array, bracket: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        t, left, right, at_left, at_right = bracket
        behind = knots <= t
        slope = line.slope + jnp.where(behind, line.jumps, 0).sum()
        start = jnp.maximum(jnp.where(behind, knots, 0).max(), left)
        end = jnp.minimum(jnp.where(behind, jnp.inf, knots).min(), right)
        at_start, at_end = slope + line.curvature * start, slope + line.curvature * end
        falls = (at_end < 0) & ((at_start < 0) | (slope + line.curvature * t < 0))
        rises = ~falls & (at_start >= 0)
        root = jnp.clip(-divide(slope, line.curvature), start, end)
        left = jnp.where(falls, end, jnp.where(rises, left, root))
        right = jnp.where(rises, start, jnp.where(falls, right, root))
        at_left = jnp.where(falls, at_end, at_left)
        at_right = jnp.where(rises, at_start, at_right)
        # Secant steps suit the nearly smooth sum of many rows, and halving bounds the worst case.
        secant = jnp.clip(divide(at_left, at_left - at_right, 0.5), 0.01, 0.99)
        share = jnp.where((at_right > 0) & (count % 3 != 2), secant, 0.5)
        t = left + share * (right - left)
        t = jnp.where(t < right, t, left)
        return ~(left < right), (t, left, right, at_left, at_right)

    zero = jnp.zeros_like(limit)
    first = jnp.where(limit > 1, 1, 0.5 * limit)
    return repeat(probe, (first, zero, limit, line.slope, zero), MAX_PROBES)[1]

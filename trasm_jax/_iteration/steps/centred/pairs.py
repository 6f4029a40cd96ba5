"""The slacks of the centred step, and their duals.

A row whose multiplier y must stay in [lo, hi] has c = p - q. The slack p > 0 has the dual hi - y,
and q > 0 has the dual y - lo. A limit that is infinite drops its slack, so an l1 term has both, an
inequality or a bound only q, and an equality neither. On the central path each slack times its
dual is μ, and the barrier function is

    φ = f + Σ (hi·p - lo·q) over the terms - μ Σ (log slack - DAMPING_TERM·slack/size).

One vector holds every p, and then every q. All are in the user's units.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import inner, largest
from trasm_jax._kernels.backend import xp

from ...problem import Point, Problem

# Without it, the barrier would drive a slack that nothing else holds to infinity.
DAMPING_TERM = 0.1


class Pairs(NamedTuple):
    """Maps between vectors over the rows and over the slacks."""

    problem: Problem
    live: Array  # false for an infinite bound, and for those of a fixed variable

    @classmethod
    def of(cls, problem: Problem) -> "Pairs":
        live = xp.ones(2 * problem.sizes.terms + problem.sizes.inequalities, bool)
        if problem.bounds is None:
            return cls(problem, live)
        lower, upper = problem.bounds
        walls = (xp.isfinite(side) & (lower < upper) for side in (lower, upper))
        return cls(problem, xp.concatenate([live, *walls]))

    @property
    def is_term(self) -> Array:
        return xp.arange(len(self.live)) < 2 * self.problem.sizes.terms

    def costs(self, dtype: Any) -> Any:
        """What each slack adds to the objective."""
        lower = self.problem.sizes.lower_slopes(dtype)
        others = np.zeros(len(self.live) - 2 * len(lower), dtype)
        return np.concatenate([np.ones_like(lower), np.abs(lower), others])

    def signed(self, v: Array) -> Array:
        """Negated for each p, so that c + collect(signed(slack)) = 0."""
        is_p = xp.arange(len(v)) < self.problem.sizes.terms
        return xp.where(self.live, xp.where(is_p, -v, v), 0)

    def spread(self, rows: Array) -> Array:
        """Each slack's entry of a vector over the rows."""
        _, terms, equalities, *_ = self.problem.sizes
        return xp.concatenate([rows[:terms], rows[:terms], rows[terms + equalities :]])

    def collect(self, v: Array) -> Array:
        """Each row's sum over its slacks."""
        _, terms, equalities, *_ = self.problem.sizes
        p, q, others = xp.split(xp.where(self.live, v, 0), np.array([terms, 2 * terms]))
        return xp.concatenate([p + q, xp.zeros(equalities, v.dtype), others])

    def values(self, point: Point) -> Array:
        """c, with the bounds."""
        if self.problem.bounds is None:
            return point.rows
        lower, upper = self.problem.bounds
        gaps = xp.concatenate([lower - point.x, point.x - upper])
        return xp.concatenate([point.rows, xp.where(self.live[-len(gaps) :], gaps, 0)])

    def residual(self, point: Point, slack: Array) -> Array:
        """c - p + q."""
        return self.values(point) + self.collect(self.signed(slack))

    def absorbed(self, point: Point, slack: Array) -> Array:
        """The slacks, raised wherever that removes a residual. For an l1 term it always does."""
        return slack + xp.maximum(-self.signed(self.spread(self.residual(point, slack))), 0)

    def barrier(self, point: Point, slack: Array, size: Array, barrier_parameter: Array) -> Array:
        """φ."""
        push = xp.where(self.live, xp.log(slack) - DAMPING_TERM * slack / self.spread(size), 0)
        return point.f + (self.costs(slack.dtype) * slack - barrier_parameter * push).sum()

    def barrier_slope(
        self, slack: Array, size: Array, barrier_parameter: Array, change: Array
    ) -> Array:
        """The slacks' part of the derivative of φ."""
        push = 1 / slack - DAMPING_TERM / self.spread(size)
        return inner(self.costs(slack.dtype) - barrier_parameter * push, change)

    def max_step_length(self, v: Array, change: Array, fraction: Array | float) -> Array:
        """Up to 1, and taking no entry of v more than `fraction` of its way to 0."""
        return 1 / xp.maximum(1, largest(xp.where(self.live, -change / v, 0)) / fraction)

"""The barrier problem: which slacks the rows have, and what they cost.

One vector holds a p for each row, and then a q for each row and each bound. Those that a row lacks
are not `live`, and stay at 1 with a dual of 0.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import largest
from trasm_jax._kernels.backend import xp

from ...problem import Point, Problem
from .path import Centre, Iterate, Phase

KAPPA_D = 1e-5  # κ_d of WB 3.7. Without it, a slack that nothing holds would go to infinity.
RESTORATION_COST = 1e3  # ρ of WB 3.3


class Slacks(NamedTuple):
    """Maps between vectors over the rows and over the slacks, for the scaled problem."""

    problem: Problem
    restoring: Array
    objective_scale: Array
    row_scale: Array
    relaxation: Array
    live: Array
    cost: Array
    counts: Array  # The rows that take part. The l1 terms do not in the restoration phase.

    @classmethod
    def of(cls, problem: Problem, centre: Centre) -> "Slacks":
        sizes, scale, restoring = problem.sizes, centre.row_scale, centre.phase == Phase.RESTORING
        term, equality, constraint = sizes.kinds()
        counts = xp.where(restoring, constraint, True)
        live = [xp.where(restoring, constraint, kind) for kind in (term, ~equality)]
        upper, lower = term.astype(scale.dtype), np.zeros(sizes.m, scale.dtype)
        lower[: sizes.terms] = sizes.lower_slopes(scale.dtype)
        weight = centre.objective_scale / scale
        cost = [
            xp.where(restoring, RESTORATION_COST * kind.astype(scale.dtype), weight * slope)
            for kind, slope in ((constraint, upper), (equality, np.abs(lower)))
        ]
        if problem.bounds is not None:
            free = problem.bounds[0] < problem.bounds[1]
            walls = xp.concatenate([xp.isfinite(side) & free for side in problem.bounds])
            live, counts = [*live, walls], xp.concatenate([counts, walls])
            cost.append(xp.zeros(len(walls), scale.dtype))
        parts = xp.concatenate(live), xp.concatenate(cost), counts
        return cls(problem, restoring, centre.objective_scale, scale, centre.relaxation, *parts)

    def signed(self, v: Array) -> Array:
        """A vector over the slacks, negated for each p, so that r = c + collect(signed(slack))."""
        m = self.problem.sizes.m
        return xp.concatenate([-v[:m], v[m:]])

    def spread(self, rows: Array) -> Array:
        """Each slack's entry of a vector over the rows."""
        return xp.concatenate([rows[: self.problem.sizes.m], rows])

    def collect(self, v: Array) -> Array:
        """Each row's sum over its live slacks."""
        m, v = self.problem.sizes.m, xp.where(self.live, v, 0)
        return xp.concatenate([v[:m] + v[m : 2 * m], v[2 * m :]])

    def mean(self, v: Array) -> Array:
        count = xp.maximum(self.live.astype(v.dtype).sum(), 1)
        return xp.where(self.live, v, 0).sum() / count

    def values(self, point: Point) -> Array:
        """The scaled values c of the rows, followed by those of the bounds."""
        values, bounds = [self.row_scale * point.rows], self.problem.bounds
        if bounds is not None:
            sides = bounds[0] - point.x, point.x - bounds[1]
            values = [*values, *(side - self.relaxation for side in sides)]
        return xp.where(self.counts, xp.concatenate(values), 0)

    def residual(self, point: Point, slack: Array) -> Array:
        return self.values(point) + self.collect(self.signed(slack))

    def reset(self, point: Point, slack: Array) -> Array:
        """The slacks, raised wherever that removes a residual (Byrd, Hribar and Nocedal).

        A constraint that has room to spare is not violated, so its slack may also fall, by half.
        """
        excess = -self.signed(self.spread(self.residual(point, slack)))
        sizes, row = self.problem.sizes, np.arange(len(self.counts))
        constraint = self.spread(
            xp.asarray((row >= sizes.terms) & (row < sizes.m - sizes.epigraph))
        )
        larger = 2 * slack >= self.spread(self.collect(slack))
        falls = self.live & constraint & larger & (excess < 0) & (-2 * excess < slack)
        met = self.spread(self.collect(falls.astype(slack.dtype))) > 0
        return xp.where(falls | self.live & ~met & (excess > 0), slack + excess, slack)

    def damped_cost(self, barrier_parameter: Array) -> Array:
        return self.cost + KAPPA_D * barrier_parameter

    def barrier(self, slack: Array, barrier_parameter: Array) -> Array:
        """The slacks' part of φ."""
        terms = self.damped_cost(barrier_parameter) * slack - barrier_parameter * xp.log(slack)
        return xp.where(self.live, terms, 0).sum()

    def in_users_units(self, multipliers: Array) -> Array:
        m = self.problem.sizes.m
        scaled = xp.concatenate([self.row_scale * multipliers[:m], multipliers[m:]])
        return scaled / self.objective_scale

    def max_step_length(self, v: Array, change: Array, fraction: Array | float) -> Array:
        """Up to 1, and taking no entry of v more than its `fraction` of its way to 0."""
        return 1 / xp.maximum(1, largest(xp.where(self.live, -change / v, 0) / fraction))


def with_bound_multipliers(slacks: Slacks, iterate: Iterate) -> Iterate:
    """The iterate with each bound's multiplier set to the dual of its slack."""
    m = slacks.problem.sizes.m
    y = xp.concatenate([iterate.multipliers[:m], iterate.dual[2 * m :]])
    return iterate._replace(multipliers=y)


def proximity(slacks: Slacks, centre: Centre) -> Array:
    """The weights of the restoration phase's distance from its start, WB (30a)."""
    weight = xp.where(slacks.restoring, xp.sqrt(centre.barrier.parameter), 0)
    return weight / xp.maximum(1, xp.abs(centre.restoration.x)) ** 2

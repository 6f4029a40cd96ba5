"""Boxed multipliers: the least-squares problem (3.19) with dual feasibility imposed,

    minimise ½‖g + Aᵀy‖² + ½Σ distance·(y - centre)²   subject to   lo ≤ y ≤ hi.

Its dual is to minimise ½‖s‖² + gᵀs + Σ huber(a·s), where a row's derivative is its unclipped
multiplier centre + a·s/distance, clipped to the box. Each pass is a Newton step on the dual: it
holds the released rows at their limits and solves (3.19) for the rest with one factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import divide, epsilon, inner, largest, repeat
from .scaling import Rows

ACCURACY = 0.01  # The duality gap, relative to the squared length of the projected gradient.
MAX_PASSES = 50
FULL_PASSES = 15  # Plain Newton steps nearly always finish. Later ones are damped, to stop cycling.
MAX_PROBES = 30


class Box(NamedTuple):
    """The rows' part of the problem."""

    distance: Array
    centre: Array
    lo: Array
    hi: Array


class _Dual(NamedTuple):
    step: Array  # s, the projected gradient
    unclipped: Array


def boxed_multipliers(
    gradient: Array, rows: Rows, box: Box, guess: Array, accuracy: float = ACCURACY
) -> tuple[Array, Array]:
    """The projected gradient s and the multipliers y. `guess` gives the first released set."""
    distance, centre, lo, hi = box
    eps = epsilon(gradient)

    inside = jnp.where(jnp.isfinite(hi), 0.5 * (lo + hi), lo + 1)

    def newton(count: Array, dual: _Dual) -> tuple[Array, _Dual]:
        released = (dual.unclipped <= lo) | (dual.unclipped >= hi)
        held = jnp.where(released, jnp.clip(dual.unclipped, lo, hi), centre)
        scaling = rows.scale(jnp.where(released, 0, 1 / distance), len(gradient))
        step, change = scaling.project(rows.combine(gradient, held), jnp.zeros_like(held))
        full = _Dual(step, jnp.where(released, centre + rows.dot(step) / distance, held + change))

        y = jnp.clip(full.unclipped, lo, hi)
        error = rows.combine(jnp.zeros_like(step), y - held - change)
        size = inner(step, step) + inner(distance * (y - centre), y - centre)
        done = ~(inner(error, error) > accuracy * size + (eps * largest(jnp.abs(gradient))) ** 2)
        skip = done | (count < FULL_PASSES)
        # A row that would leap from one limit to the other must try the inside first.
        leaps = (dual.unclipped >= hi) & (full.unclipped <= lo)
        leaps |= (dual.unclipped <= lo) & (full.unclipped >= hi)
        plain = _Dual(
            step, jnp.where(leaps & ~done & (count < FULL_PASSES - 1), inside, full.unclipped)
        )
        return done, lax.cond(skip, lambda: plain, lambda: _damp(gradient, box, dual, full))

    dual = repeat(newton, _Dual(jnp.zeros_like(gradient), guess), MAX_PASSES)
    return dual.step, jnp.clip(dual.unclipped, lo, hi)


def _damp(gradient: Array, box: Box, old: _Dual, new: _Dual) -> _Dual:
    """The dual's minimiser between two points, by Newton steps on its monotone derivative."""
    direction = new.step - old.step
    swing = new.unclipped - old.unclipped
    change = swing * box.distance
    base, curvature = inner(gradient + old.step, direction), inner(direction, direction)
    enters = divide(jnp.where(swing > 0, box.lo, box.hi) - old.unclipped, swing, jnp.inf)
    leaves = divide(jnp.where(swing > 0, box.hi, box.lo) - old.unclipped, swing, jnp.inf)

    def probe(count: Array, bracket: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        t, left, right = bracket
        y = jnp.clip(old.unclipped + t * swing, box.lo, box.hi)
        slope = base + t * curvature + inner(y, change)
        active = (enters <= t) & (t < leaves)
        rate = curvature + jnp.where(active, swing * change, 0).sum()
        start = jnp.where(leaves <= t, leaves, jnp.where(active, enters, 0)).max(initial=0.0)
        end = jnp.where(enters > t, enters, jnp.where(active, leaves, 1)).min(initial=1.0)
        root = t - divide(slope, rate)
        left = jnp.where(root >= start, jnp.minimum(root, end), left)
        right = jnp.where(root <= end, jnp.maximum(root, start), right)
        t = jnp.where((left < root) & (root < right), root, 0.5 * (left + right))
        return ~(left < right), (t, left, right)

    one = jnp.ones_like(base)
    t = repeat(probe, (one, 0 * one, one), MAX_PROBES)[0]
    unclipped = old.unclipped + t * swing
    # A stiff row's quadratic zone is narrower than the rounding of t: put it inside by hand.
    slack = 4 * epsilon(t) * t
    met = (enters <= t + slack) & (t - slack <= leaves) & (jnp.abs(enters - t) <= slack)
    inside = jnp.where(swing > 0, box.lo, box.hi) + jnp.sign(swing) * epsilon(t) * (
        jnp.minimum(box.hi - box.lo, jnp.abs(swing))
    )
    return _Dual(old.step + t * direction, jnp.where(met, inside, unclipped))

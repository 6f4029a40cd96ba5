"""Boxed multipliers: the least-squares problem (3.19) with dual feasibility imposed,

    minimise ½‖g + Aᵀy‖² + ½Σ distance·(y - centre)²   subject to   lo ≤ y ≤ hi.

Its dual is to minimise ½‖s‖² + gᵀs + Σ huber(a·s), where a row's derivative is its unclipped
multiplier centre + a·s/distance, clipped to the box. Each pass is a Newton step on the dual: it
holds the released rows at their limits and solves (3.19) for the rest with one factorisation.

These passes nearly always finish, but they can cycle where more rows meet than there are variables,
and the iteration would then stall there. Interior-point passes, which are slower and sure, find the
released set for them. The centred step cannot do that: it leaves the point, and hands over to the
boxed step. Both kinds of pass share one loop, so that the factorisation is compiled once.
"""

from typing import NamedTuple

from jax import Array

from .arrays import choose, counted, divide, epsilon, inner, largest
from .backend import lax, xp
from .scaling import Rows

GAP_ACCURACY = 0.01  # The duality gap, relative to the squared length of the projected gradient.
NEWTON_PASSES = 15  # The most Newton passes before the interior-point passes, and again after them.
INTERIOR_PASSES = 100
# The interior-point gap falls to this power of eps, so the released set is clear.
INTERIOR_ACCURACY = 0.75
FRACTION_TO_BOUNDARY = 0.99  # An interior-point step may go this fraction of the way to a limit.
LEAST_CENTRING, MOST_CENTRING = 0.02, 0.5  # The fraction of the gap at which the next step aims.


class Box(NamedTuple):
    """The rows' part of the problem above: their weights, their centres and their limits."""

    distance: Array
    centre: Array
    lo: Array
    hi: Array


class _Iterate(NamedTuple):
    step: Array  # s, the projected gradient
    unclipped: Array


class _System(NamedTuple):
    """The least-squares problem of one pass, for a change in y."""

    weight: Array
    y: Array
    offset: Array


class _Interior(NamedTuple):
    """The interior-point iterate. `slack` and `dual` have one row for each of the two limits."""

    y: Array
    slack: Array  # y - lo and hi - y, carried apart from y to keep their small digits
    dual: Array  # the slacks' multipliers, zero for an infinite limit
    barrier_parameter: Array  # the target for each slack·dual
    answer: _Iterate


class _Search(NamedTuple):
    iterate: _Iterate
    point: _Interior
    resume: Array  # The pass at which Newton steps take over again.
    solved: Array


def boxed_multipliers(
    gradient: Array, rows: Rows, box: Box, guess: Array, accuracy: float = GAP_ACCURACY
) -> tuple[Array, Array, Array]:
    """The projected gradient s, y, and the factorisations. `guess` gives the first released set."""
    eps, scale = epsilon(gradient), largest(xp.abs(gradient))

    def one_pass(count: Array, search: _Search) -> tuple[Array, _Search]:
        interior = (count >= NEWTON_PASSES) & (count < search.resume)
        system = lax.cond(interior, _interior_system, _newton_system, box, search)
        scaling = rows.scale(system.weight, len(gradient))
        step, change = scaling.project(rows.combine(gradient, system.y), system.offset)

        def closed(gap: Array, y: Array, share: float) -> Array:
            size = inner(step, step) + inner(box.distance * (y - box.centre), y - box.centre)
            return ~(gap > share * size + (eps * scale) ** 2)

        def newton_step() -> _Search:
            free = system.weight > 0
            full = xp.where(free, system.y + change, box.centre + rows.dot(step) / box.distance)
            y = xp.clip(full, box.lo, box.hi)
            error = rows.combine(xp.zeros_like(step), y - xp.where(free, full, system.y))
            solved = closed(inner(error, error), y, accuracy)
            unclipped = xp.where(solved, full, _without_leaps(box, search.iterate.unclipped, full))
            return search._replace(iterate=_Iterate(step, unclipped), solved=solved)

        def interior_step() -> _Search:
            point, gap = _advance(box, search.point, step, change)
            resume = xp.where(closed(gap, point.y, eps**INTERIOR_ACCURACY), count, search.resume)
            return search._replace(iterate=point.answer, point=point, resume=resume)

        search = lax.cond(interior, interior_step, newton_step)
        return search.solved | (count >= search.resume + NEWTON_PASSES), search

    first = _first_point(box, -rows.combine(gradient, box.centre))
    latest = NEWTON_PASSES + INTERIOR_PASSES
    search = _Search(_Iterate(first.answer.step, guess), first, xp.int32(latest), xp.bool_(False))
    passes, search = counted(one_pass, search, latest + NEWTON_PASSES, len(gradient) * len(guess))
    iterate = choose(search.solved, search.iterate, search.point.answer)
    return iterate.step, xp.clip(iterate.unclipped, box.lo, box.hi), passes


def _newton_system(box: Box, search: _Search) -> _System:
    last = search.iterate.unclipped
    released = (last <= box.lo) | (last >= box.hi)
    held = xp.where(released, xp.clip(last, box.lo, box.hi), box.centre)
    return _System(xp.where(released, 0, 1 / box.distance), held, xp.zeros_like(held))


def _without_leaps(box: Box, old: Array, new: Array) -> Array:
    """The new multipliers, with any that would leap from limit to limit at the midpoint."""
    leaps = (old >= box.hi) & (new <= box.lo) | (old <= box.lo) & (new >= box.hi)
    return xp.where(leaps, 0.5 * (box.lo + box.hi), new)


def _inward(box: Box) -> Array:
    """How each slack grows with y, and 0 for an infinite limit."""
    return xp.stack([xp.isfinite(box.lo) * 1, xp.isfinite(box.hi) * -1]).astype(box.lo.dtype)


def _first_point(box: Box, descent: Array) -> _Interior:
    distance, centre, lo, hi = box
    finite, barrier_parameter = xp.abs(_inward(box)), largest(descent**2)
    barrier_parameter = xp.where(barrier_parameter > 0, barrier_parameter, 1)
    inset = xp.minimum(xp.sqrt(barrier_parameter / (1 + distance)), (hi - lo) / 2)
    slack = xp.clip(xp.stack([centre - lo, hi - centre]), inset, hi - lo - inset)
    slack = xp.where(finite > 0, slack, 1)
    y = xp.clip(centre, lo + inset, hi - inset)
    return _Interior(
        y, slack, finite * barrier_parameter / slack, barrier_parameter, _Iterate(descent, centre)
    )


def _interior_system(box: Box, search: _Search) -> _System:
    y, slack, dual, barrier_parameter, _ = search.point
    barrier, push = dual / slack, _inward(box) * barrier_parameter / slack
    weight = 1 / (box.distance + barrier[0] + barrier[1])
    return _System(weight, y, push[0] + push[1] - box.distance * (y - box.centre))


def _advance(box: Box, point: _Interior, step: Array, change: Array) -> tuple[_Interior, Array]:
    """A primal-dual step along the central path, and the gap that it leaves."""
    (y, slack, dual, barrier_parameter, _), inward = point, _inward(box)
    slack_growth = inward * change / slack
    dual_growth = xp.abs(inward) * (divide(barrier_parameter, slack * dual) - 1 - slack_growth)
    t = 1 / xp.maximum(1, largest(-xp.minimum(slack_growth, dual_growth)) / FRACTION_TO_BOUNDARY)
    y, slack, dual = y + t * change, slack * (1 + t * slack_growth), dual * (1 + t * dual_growth)

    gap = (slack * dual).sum()
    barrier_parameter = (
        xp.clip((1 - t) ** 2, LEAST_CENTRING, MOST_CENTRING) * gap / xp.abs(inward).sum()
    )
    # Of a slack and its dual, the one that falls faster is on its way to zero.
    at_lo, at_hi = slack_growth < dual_growth
    answer = _Iterate(step, xp.where(at_lo, box.lo, xp.where(at_hi, box.hi, y)))
    return choose(
        xp.isfinite(gap), _Interior(y, slack, dual, barrier_parameter, answer), point
    ), gap

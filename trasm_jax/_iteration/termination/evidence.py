"""The evidence that the tests for a minimum carry in the state from one pass to the next."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.backend import xp


class PlateauWatch(NamedTuple):
    """The evidence of `plateau.py`, which tells a minimum from a place that is only flat.

    The vectors are over the variables.
    """

    patience: Array  # the steps taken after the stopping test held
    first: Array  # each variable's unit at the start
    size: Array  # |x| after its last stretch of growth
    value: Array  # the merit at that size
    gained: Array  # the fall of the merit over that stretch
    fading: Array  # the variables of a long step outward, whose gain is about to be rounding
    flat: Array  # the variables in which the objective has only levelled off
    hidden: Array  # Rounding may hide a decrease.
    without_effect: Array  # the variables that `Saturation` has yet to examine
    least_effect: Array  # the slope, in units, above which such a variable matters


def first_watch(x: Array) -> PlateauWatch:
    zero, none = xp.zeros_like(x), xp.zeros(len(x), bool)
    return PlateauWatch(
        xp.int32(0),
        zero,
        zero,
        zero + xp.inf,
        zero + xp.inf,
        none,
        none,
        xp.bool_(False),
        none,
        zero,
    )


def withdrawn(plateau: PlateauWatch) -> PlateauWatch:
    """The watch without its evidence for a verdict, when the iteration goes on after all."""
    none = xp.zeros_like(plateau.flat)
    return plateau._replace(fading=none, flat=none, hidden=xp.bool_(False), without_effect=none)


class Expected(NamedTuple):
    """Limits on the change of the gradient, in units, between x and a probe."""

    most: Array  # (n,), the change beyond which the gradient has jumped
    least: Array  # the total change under which the Hessian has predicted one that did not come


class Probes(NamedTuple):
    """The probes of `probes.py` that are in progress, and what earlier ones have found."""

    restarts: Array  # how often the iteration has restarted from beside a point of this `value`
    value: Array  # the objective at those points
    evaluations: Array  # the points evaluated that were not trial points
    on_kink: Array  # At the last verdict, the gradient nearby was not what the Hessian predicts.
    decided: Array  # The search for a certificate has ended.
    certified: Array  # The search has found a certificate.
    sides_left: Array  # how many of the two sides are still to be probed
    is_lower: Array  # The point is lower than `value`, so its restarts count from zero.
    expected: Expected
    change: Array  # (n,), the largest change of the gradient on the sides so far


def first_probes(x: Array) -> Probes:
    zero, none, no, zeros = xp.zeros((), x.dtype), xp.int32(0), xp.bool_(False), xp.zeros_like(x)
    return Probes(none, zero + xp.inf, none, no, no, no, none, no, Expected(zeros, zero), zeros)


class Bundle(NamedTuple):
    """The gradients of `bundle.py`, in scaled variables, with one sample in each row.

    The first sample is x itself.
    """

    offsets: Array
    gradients: Array
    multipliers: Array  # the rows' multipliers, in the user's units
    samples: Array
    weights: Array  # the weights in r of the samples, and then of the normals of the bounds
    residual: Array  # r, the point of least norm in the convex hull
    radius: Array
    stationarity: Array
    evaluations: Array
    falls: Array  # Some sample was lower than x.


class Slide(NamedTuple):
    """The line search of `sliding.py`. The point moves to each lower trial that still descends."""

    step: Array  # from the current point to the next trial
    slope: Array  # the slope along that step, where the search began
    bracketed: Array  # Some trial was too far, so the step is now halved each time.


class Certificate(NamedTuple):
    """The progress of `certificate.py` in its search for a certificate."""

    task: Array
    sample: Array  # the index of the point whose Hessian is next
    rounds: Array  # the rounds that have ended with a line search
    first_merit: Array  # the merit before the first round
    merit: Array  # the merit before the last round
    curvature: Array  # (n,), the Hessian's diagonal in units, and NaN while it is not known
    bundle: Bundle
    mean_hessian: Array  # (n, n), or empty where no Hessian is taken
    search: Slide

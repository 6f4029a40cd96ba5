"""The evidence that the tests for a minimum carry in the state from one pass to the next."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.backend import xp


class PlateauWatch(NamedTuple):
    """What tells a minimum from a place that is only flat. The vectors are over the variables."""

    patience: Array  # the steps taken after the stopping test held
    first: Array  # the first unit
    size: Array  # |x| after its last stretch of growth
    value: Array  # the merit then
    gained: Array  # over that stretch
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
    """Without the evidence for a verdict, when the iteration goes on after all."""
    none = xp.zeros_like(plateau.flat)
    return plateau._replace(fading=none, flat=none, hidden=xp.bool_(False), without_effect=none)


class Expected(NamedTuple):
    """Limits on the change of the gradient, in units, between x and a probe."""

    most: Array  # (n,), beyond which it has jumped
    least: Array  # in all, under which the Hessian has predicted a change that did not come


class Probes(NamedTuple):
    """The probes in progress, and what earlier ones have found."""

    restarts: Array  # from beside points of the objective `value`
    value: Array
    evaluations: Array  # the points evaluated that were not trial points
    on_kink: Array  # At the last verdict, the gradient nearby was not what the Hessian predicts.
    decided: Array  # The certificate has been sought,
    certified: Array  # and found.
    sides_left: Array  # of the two that are to be probed
    is_lower: Array  # The point is lower than `value`, so its restarts count from zero.
    expected: Expected
    change: Array  # (n,), the largest on the sides so far


def first_probes(x: Array) -> Probes:
    zero, none, no, zeros = xp.zeros((), x.dtype), xp.int32(0), xp.bool_(False), xp.zeros_like(x)
    return Probes(none, zero + xp.inf, none, no, no, no, none, no, Expected(zeros, zero), zeros)


class Bundle(NamedTuple):
    """In scaled variables, with one sample in each row. The first is x itself."""

    offsets: Array
    gradients: Array
    multipliers: Array  # of the rows, in the user's units
    samples: Array
    weights: Array  # of the samples in r, and then of the normals of the bounds
    residual: Array  # r
    radius: Array
    stationarity: Array
    evaluations: Array
    falls: Array  # Some sample was lower than x.


class Slide(NamedTuple):
    """The point moves to each trial that is lower and still descends."""

    step: Array  # from there to the next trial
    slope: Array  # along that step, where the search began
    bracketed: Array  # Some trial was too far, so the step is now halved each time.


class Certificate(NamedTuple):
    """The search for a certificate."""

    task: Array
    sample: Array  # the index of the point whose Hessian is next
    rounds: Array  # that have ended with a line search
    first_merit: Array  # before them
    merit: Array  # before the last
    curvature: Array  # (n,), the Hessian's diagonal in units, and NaN while it is not known
    bundle: Bundle
    mean_hessian: Array  # (n, n), or empty where no Hessian is taken
    search: Slide

"""The trust-region subproblem: minimise gᵀz + ½zᵀHz subject to zᵀNz ≤ Δ².

z is a global minimiser if and only if (H + γN)z = -g for a γ ≥ 0 that makes H + γN positive
semidefinite and is zero unless z is on the boundary. As in Moré and Sorensen, "Computing a trust
region step", Newton's method on 1/‖z(γ)‖ finds γ inside a shrinking bracket. In the hard case no
definite γ reaches the boundary, and inverse iteration supplies the missing direction.

Beside a curved valley of minima, H has a negative eigenvalue of the size of g, and the global step
follows it out of the valley (Rebjock and Boumal, "Fast convergence of trust-regions to non-isolated
minima via analysis of CG on indefinite matrices"). A larger γ then gives a far shorter step, which
is taken instead. At a true saddle γ does not vanish with g, and the global step stands.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .arrays import counted, divide, epsilon, inner
from .backend import lax, xp
from .matrix import Pencil

# The relative accuracy in the radius and the model's value. A line search follows.
RADIUS_ACCURACY = 0.1
MAX_SHIFT_TRIALS = 60
INSIDE = 0.01  # The fraction by which a γ stays clear of a limit at which H + γN may be singular.
# After a short step the lower limit on γ is sharp, so the bracket is cut this near it.
BRACKET_SPLIT = 0.05
WORTHWHILE = 1e-3  # The least fraction of the gain for which the hard case goes to the boundary.
VALLEY = 10.0  # A γ up to this multiple of ‖g‖ may come from a valley.
VALLEY_SHIFT_FACTOR = 3.0  # A γ that may come from a valley is raised by this factor.
# The step for the raised γ is taken if it shrinks to this fraction of the radius.
VALLEY_STEP = 0.15


class _Search(NamedTuple):
    shift: Array  # γ, the next to try
    low: Array
    high: Array
    probe: Array  # a vector that tends to the direction of least curvature
    best: Array  # the last z inside the region
    best_shift: Array
    damping: Array  # The search is over, and this pass tries the larger γ.


def solve_subproblem(
    pencil: Pencil,
    radius: Array,
    guess: Array | float = 0.0,
    accuracy: float = RADIUS_ACCURACY,
    noise: Array | float = 0.0,
    valleys: Array | bool = False,
) -> tuple[Array, Array, Array]:
    """The global solution s of (3.25), its shift γ, and the factorisations. `guess` is the first γ.

    A gradient of the size of `noise` does not carry the step to the boundary. The shorter step
    beside a valley is considered only with `valleys`.
    """
    gradient = pencil.gradient
    eps = epsilon(gradient)
    # N ≥ I, so this bounds the gradient's norm in the dual metric.
    pull = xp.sqrt(inner(gradient, gradient)) / radius
    ceiling = pull + noise / radius + (1 + INSIDE) * pencil.bound
    ceiling = xp.where(ceiling > 0, ceiling, 1)
    floor = eps * pull + noise / radius + eps**2 * ceiling

    def normalised(z: Array) -> tuple[Array, Array, Array]:
        image = pencil.metric(z)
        length = xp.sqrt(inner(z, image))
        scale = divide(1, length)
        return length, z * scale, image * scale

    def attempt(_: Array, search: _Search) -> tuple[Array, _Search]:
        shift = search.shift
        solve = pencil.shifted(shift)
        z = -solve(gradient)
        length, _, image = normalised(z)
        definite = xp.isfinite(length)
        inside = length < radius
        solved = (xp.abs(length - radius) <= accuracy * radius) | inside & (shift <= floor)

        def look_ahead() -> tuple[Array, ...]:
            newton = shift + divide(length / radius - 1, inner(image, solve(image)))
            # The factor `shift` keeps the iterate in range when H + γN is nearly singular.
            growth, probe, probe_image = normalised(solve(shift * search.probe))
            return newton, shift * inner(search.probe, probe) / growth, probe, probe_image

        unknown = (xp.full_like(shift, xp.nan), xp.full_like(shift, xp.inf), z, z)
        newton, least, probe, probe_image = lax.cond(
            definite & ~solved & ~search.damping, look_ahead, lambda: unknown
        )
        along = length * inner(image, probe)
        room = radius**2 - length**2
        reach = room / (along + xp.where(along < 0, -1, 1) * xp.sqrt(along**2 + room))
        hard = inside & (reach**2 * least <= accuracy * (shift * radius**2 - inner(gradient, z)))

        low = xp.where(inside, xp.fmax(search.low, shift - least), xp.maximum(shift, 2 * floor))
        high = xp.where(inside, shift, search.high)
        split = xp.where(inside, low + BRACKET_SPLIT * (high - low), xp.sqrt(low * high))
        split = xp.where(shift <= floor, high, xp.maximum(split, low + INSIDE * (high - low)))
        split = xp.where(low <= floor, floor, split)
        # A direction that is merely flat gains nothing, and would only run into other rows.
        worthwhile = shift * radius**2 > -WORTHWHILE * inner(gradient, z)
        z = xp.where(hard & worthwhile & ~solved & ~search.damping, z + reach * probe, z)
        z = z * xp.minimum(1, divide(radius, length, 1))
        done = solved | hard | ~(high - low > eps * high)  # NaN ends the search too.
        # Without curvature of about -γ along it, no step shrinks by more than γ grows.
        sensitive = -inner(gradient, z) < 0.5 * shift * radius**2
        damping = done & definite & sensitive & (shift > floor) & (shift <= VALLEY * pull * radius)
        damping = damping & (~search.damping & valleys)
        guess = xp.where((newton > low) & (newton <= high) & (newton != shift), newton, split)
        taken = definite & (~search.damping | (length < VALLEY_STEP * radius))
        return search.damping | done & ~damping, _Search(
            shift=xp.where(damping, VALLEY_SHIFT_FACTOR * shift, guess),
            low=low,
            high=high,
            probe=xp.where(xp.isfinite(least), probe_image, search.probe),
            best=xp.where(taken, z, search.best),
            best_shift=xp.where(taken, shift, search.best_shift),
            damping=damping,
        )

    # Any fixed direction will do that no symmetry of a problem makes orthogonal to an eigenvector.
    probe = xp.asarray(np.random.default_rng(0).standard_normal(len(gradient)), gradient.dtype)
    shift, zero = xp.clip(guess, floor, ceiling), xp.zeros_like(gradient)
    start = _Search(shift, floor, ceiling, probe, zero, floor, xp.bool_(False))
    count, search = counted(attempt, start, MAX_SHIFT_TRIALS, len(gradient) ** 2)
    return pencil.expand(search.best), search.best_shift, count

"""The trust-region subproblem: minimise gᵀz + ½zᵀHz subject to zᵀNz ≤ Δ².

z is a global minimiser if and only if (H + γN)z = -g for a γ ≥ 0 that makes H + γN positive
semidefinite and is zero unless z is on the boundary. As in Moré and Sorensen, "Computing a trust
region step", Newton's method on 1/‖z(γ)‖ finds γ inside a shrinking bracket. In the hard case no
definite γ reaches the boundary, and inverse iteration supplies the missing direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import divide, epsilon, inner, repeat
from .matrix import Pencil

ACCURACY = 0.1  # Relative, in the radius and the model's value. A line search follows.
MAX_FACTORISATIONS = 60


class _Search(NamedTuple):
    shift: Array  # γ, the next to try
    low: Array
    high: Array
    probe: Array  # tends to the direction of least curvature
    best: Array  # the last z inside the region
    best_shift: Array


def solve_subproblem(
    pencil: Pencil, radius: Array, guess: Array | float = 0.0, accuracy: float = ACCURACY
) -> tuple[Array, Array]:
    """The global solution of (3.25) as a step s, and its shift γ. `guess` is the first γ."""
    gradient = pencil.gradient
    eps = epsilon(gradient)
    # N ≥ I, so this bounds the gradient's norm in the dual metric.
    pull = jnp.sqrt(inner(gradient, gradient)) / radius
    ceiling = pull + 1.01 * pencil.bound
    ceiling = jnp.where(ceiling > 0, ceiling, 1)
    floor = eps * pull + eps**2 * ceiling

    def normalised(z: Array) -> tuple[Array, Array, Array]:
        image = pencil.metric(z)
        length = jnp.sqrt(inner(z, image))
        scale = divide(1, length)
        return length, z * scale, image * scale

    def attempt(_: Array, search: _Search) -> tuple[Array, _Search]:
        shift = search.shift
        solve = pencil.shifted(shift)
        z = -solve(gradient)
        length, _, image = normalised(z)
        definite = jnp.isfinite(length)
        inside = length < radius
        solved = (jnp.abs(length - radius) <= accuracy * radius) | inside & (shift <= floor)

        def look_ahead() -> tuple[Array, ...]:
            newton = shift + divide(length / radius - 1, inner(image, solve(image)))
            # The factor `shift` keeps the iterate in range when H + γN is nearly singular.
            growth, probe, probe_image = normalised(solve(shift * search.probe))
            return newton, shift * inner(search.probe, probe) / growth, probe, probe_image

        unknown = (jnp.full_like(shift, jnp.nan), jnp.full_like(shift, jnp.inf), z, z)
        newton, least, probe, probe_image = lax.cond(
            definite & ~solved, look_ahead, lambda: unknown
        )
        along = length * inner(image, probe)
        room = radius**2 - length**2
        reach = room / (along + jnp.where(along < 0, -1, 1) * jnp.sqrt(along**2 + room))
        hard = inside & (reach**2 * least <= accuracy * (shift * radius**2 - inner(gradient, z)))

        low = jnp.where(inside, jnp.fmax(search.low, shift - least), jnp.maximum(shift, 2 * floor))
        high = jnp.where(inside, shift, search.high)
        split = jnp.where(inside, low + 0.05 * (high - low), jnp.sqrt(low * high))
        split = jnp.where(shift <= floor, high, jnp.maximum(split, low + 0.01 * (high - low)))
        split = jnp.where(low <= floor, floor, split)
        z = jnp.where(hard & ~solved, z + reach * probe, z)
        z = z * jnp.minimum(1, divide(radius, length, 1))
        return solved | hard | (high - low <= eps * high), _Search(
            shift=jnp.where((newton > low) & (newton <= high) & (newton != shift), newton, split),
            low=low,
            high=high,
            probe=jnp.where(jnp.isfinite(least), probe_image, search.probe),
            best=jnp.where(definite, z, search.best),
            best_shift=jnp.where(definite, shift, search.best_shift),
        )

    # Any fixed direction will do that no symmetry of a problem makes orthogonal to an eigenvector.
    probe = jnp.asarray(np.random.default_rng(0).standard_normal(len(gradient)), gradient.dtype)
    start = _Search(
        jnp.clip(guess, floor, ceiling), floor, ceiling, probe, jnp.zeros_like(gradient), floor
    )
    search = repeat(attempt, start, MAX_FACTORISATIONS)
    return pencil.expand(search.best), search.best_shift

"""Thousands of norms at their tips, where the multipliers are far from unique."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow, solve

# The side, the loss, the weight of the total variation, and CVXPY's values for the seeds from 0.
PICTURES = {
    "absolute": (40, jnp.abs, 0.8, [307.73389, 312.08156, 312.79048]),
    "squares": (64, jnp.square, 3.0, [593.61516, 601.87643, 590.79509]),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["absolute", *slow("squares")])
def test_a_picture_with_flat_parts_is_denoised_in_few_steps(name):
    side, loss, weight, values = PICTURES[name]
    grid = np.linspace(-1, 1, side)
    disc = (np.add.outer(grid**2, grid**2) < 0.4) + 0.5 * grid

    def f(u, picture):
        edges = jnp.hypot(u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1])
        return loss(u - picture).sum() + weight * edges.sum()

    for seed, best in enumerate(values):
        picture = disc + 0.2 * np.random.default_rng(seed).normal(size=disc.shape)
        found = solve(f, x0=picture, args=(picture,), sparse=True, max_steps=80)
        assert f(found.x, picture) == pytest.approx(best, 1e-7), seed
        assert found.success and found.steps < 80, seed

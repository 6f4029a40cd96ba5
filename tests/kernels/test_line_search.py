import jax
import numpy as np
import pytest

from trasm_jax._kernels.line_search import minimise, restrict
from trasm_jax._versions.devices import as_accelerator


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("m", [0, 1, 9, 17, 600])
def test_the_minimum_matches_brute_force(m, accelerated):
    kernel = jax.jit(lambda limit, *line: minimise(restrict(*line), limit))
    for seed in range(60):
        rng = np.random.default_rng(seed)
        c, v = rng.normal(size=(2, m)).round(1 if seed % 2 else 9)  # Rounding gives ties and zeros.
        lo, hi = -rng.uniform(0, 1, m), rng.uniform(0, 1, m)
        slope, limit = -rng.uniform(0, 0.3 * m + 1), 10 ** rng.uniform(-1, 1)
        curvature = [0.0, rng.uniform(0, m + 1), -rng.uniform() * (m <= 16)][seed % 3]

        knots = -c[v != 0] / v[v != 0]
        with as_accelerator(accelerated):
            t, lowest = kernel(limit, slope, curvature, c, v, lo, hi)
        grid = np.r_[t, np.linspace(0, limit, 500), np.clip(knots, 0, limit)]
        rows = c + grid[:, None] * v
        values = grid * (slope + curvature * grid / 2) + np.maximum(lo * rows, hi * rows).sum(1)
        assert 0 <= t <= limit
        assert values[0] <= values.min() + 1e-10
        assert lowest == pytest.approx(values[0] - values[1], abs=1e-9)

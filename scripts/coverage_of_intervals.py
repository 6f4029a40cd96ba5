"""How often `conf_int` covers the true parameters, in a seeded simulation."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import trasm_jax

TRIALS, RESAMPLES, ROWS = 200, 400, 100
TRUTH, NOISE = np.array([2.0, 0.7, 0.5]), stats.t(2, scale=0.1)


def model(t: jax.Array, p: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng, t = np.random.default_rng(0), np.linspace(0, 6, ROWS)
    print(f"95% intervals of {RESAMPLES} resamples, {TRIALS} trials (standard error 1.5%)")
    for quantile in (0.5, 0.75):
        truth, covered, failed = TRUTH + np.array([0, 0, NOISE.ppf(quantile)]), [], 0
        for trial in range(TRIALS):
            y = model(t, TRUTH) + NOISE.rvs(ROWS, random_state=rng)
            result = trasm_jax.fit(model, t, y, [1, 1, 0], quantile=quantile)
            lower, upper = interval = result.conf_int(trial, resamples=RESAMPLES)
            covered.append((lower <= truth) & (truth <= upper))
            failed += interval.failed
        print(
            f"quantile {quantile}: coverage {np.mean(covered, axis=0)}, {failed} resamples failed"
        )


if __name__ == "__main__":
    main()

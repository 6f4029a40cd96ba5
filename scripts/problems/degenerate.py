"""Problems whose minima are not isolated, or not attained.

A builder returns the functions for `solve`, and the number of variables.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def thomson(count: int) -> tuple[dict, int]:
    """Charges on a sphere. Any rotation of a minimum is one. For 7 it is 14.452977414."""
    i, j = np.triu_indices(count, 1)

    def f(z: Array) -> Array:
        p = z.reshape(count, 3)
        return jnp.sum(jnp.sum((p[i] - p[j]) ** 2, 1) ** -0.5)

    return dict(f=f, eq=lambda z: jnp.sum(z.reshape(count, 3) ** 2, 1) - 1), 3 * count


def low_rank(side: int) -> tuple[dict, int]:
    """The nearest product of rank 2. Its value is the sum of the other squared singular values."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(side, 2)) @ rng.normal(size=(2, side))
    matrix += 0.1 * rng.normal(size=(side, side))

    def f(z: Array) -> Array:
        left, right = z[: 2 * side].reshape(side, 2), z[2 * side :].reshape(2, side)
        return jnp.sum((left @ right - matrix) ** 2)

    return dict(f=f), 4 * side


_T, _Y = np.arange(4.0), np.array([9.0, 8, 6, 2])
_X = np.array([-2.0, -1, 1, 2])

# None of these may end as CONVERGED, unless at the value given.
NOT_MINIMA = {
    # p[0] and p[2] grow and cancel. The exact fit lies at a rate of the other sign.
    "valley_to_infinity": (
        dict(c=lambda p: p[0] * jnp.exp(-p[1] * _T) + p[2] - _Y, x0=[10.0, 1, 0]),
        0,
    ),
    # The value, gradient and Hessian of the well all underflow at the start.
    "plateau": (dict(f=lambda x: 1 - jnp.exp(-((x - 100) ** 2)), x0=0.0), 0),
    # The classes are separable, so the likelihood has no maximum.
    "separable_classes": (
        dict(f=lambda w: jnp.logaddexp(0, -w * _X * np.sign(_X)).sum(), x0=0.0),
        None,
    ),
}

# These are minima, and must stay CONVERGED.
MINIMA = {
    "unused_variable": (dict(f=lambda x: (x[0] - 1) ** 2, x0=[0.0, 5]), 0),
    "no_objective": (dict(eq=lambda x: x @ x - 1, x0=[1.0, 2]), 0),
    "quartic": (dict(f=lambda x: (x - 3) ** 4, x0=0.0), 0),
    "flat_bottom": (dict(f=lambda x: jnp.maximum(x - 1, 0) ** 2, x0=4.0), 0),
    "far_away": (dict(f=lambda x: (x / 1e9 - 1) ** 2, x0=1.0), 0),
}

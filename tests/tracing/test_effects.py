"""A print changes neither the solve nor what is printed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow, solve

from trasm_jax._program.prepare import prepare

MATRIX = np.array([[1.0, 2], [2, -1]])
# The values that are printed, and what f makes of them.
USES = {
    "eigvalsh": (lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + MATRIX), lambda v: v[-1]),
    "svd": (lambda x: jnp.linalg.svdvals(jnp.diag(x) + MATRIX), jnp.sum),
    "sort": (lambda x: jnp.sort(jnp.r_[MATRIX @ x, x]), lambda v: v[2:].sum()),
    "norm": (lambda x: jnp.linalg.norm(x - 1), lambda v: v**2),
}


@pytest.mark.parametrize("name", ["eigvalsh", "sort", *slow("svd", "norm")])
def test_printing_a_value_that_a_rule_restates(name):
    (values, use), seen = USES[name], []

    def f(x, prints):
        own = values(x)
        if prints == "yes":
            jax.debug.callback(lambda *pair: seen.append(pair), x, own)
        return use(own) + (x**2).sum()

    quiet, loud = (dict(f=f, x0=np.ones(2), args=(prints,)) for prints in ("no", "yes"))
    assert prepare(**loud)[0].form.sizes == prepare(**quiet)[0].form.sizes
    solution = solve(**loud)
    jax.effects_barrier()
    assert solution.success and seen
    close([own for _, own in seen], [values(x) for x, _ in seen])

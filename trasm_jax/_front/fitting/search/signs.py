"""Choose between answers that differ only in their signs.

A width that is squared, or a frequency together with its phase, can change sign and leave the curve
as it is. People expect the signs of `p0`, above all in the parameters that matter most.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._program.execution.residuals import Residuals

from ..inference.identify import linearised

TOGETHER = 3  # The most signs in one such change.
MAX_CHANGES = 4096
UNCHANGED = 0.5  # The scaled residuals are unchanged to within eps to this power.


def effects(residuals: Residuals, x: np.ndarray) -> np.ndarray:
    """How much the curve depends on each parameter's size."""
    with np.errstate(all="ignore"):
        return np.abs(residuals.run(linearised, x)[1]).sum(axis=1) * np.abs(x)


def with_signs_of(p0: np.ndarray, x: np.ndarray, residuals: Residuals) -> np.ndarray:
    """The parameters of the same curve as x whose signs agree best with p0's."""
    differs = (x < 0) != (p0 < 0)
    if not differs.any():
        return x
    changes, x = _changes(len(x)), x.copy()
    errors = residuals.run(_errors, x, np.where(changes, -x, x))
    changes = changes[errors <= np.finfo(x.dtype).eps ** UNCHANGED]
    worth = np.where(differs, 1, -1) * np.nan_to_num(effects(residuals, x))
    for change in changes:
        if worth[change].sum() > 0:
            x[change], worth[change] = -x[change], -worth[change]
    return x


def _changes(n: int) -> np.ndarray:
    """Masks over the parameters, the smallest sets first."""
    sets = (s for size in range(TOGETHER) for s in itertools.combinations(range(n), size + 1))
    chosen = [*itertools.islice(sets, MAX_CHANGES)]
    masks = np.zeros((len(chosen), n), bool)
    for mask, members in zip(masks, chosen, strict=True):
        mask[list(members)] = True
    return masks


def _errors(problem: FlatProblem, x: Array, others: Array) -> Array:
    """How far each of the `others` changes the residuals at x.

    The result is infinite outside the bounds, where the model is not evaluated.
    """
    rows = problem.rows(x)

    def error(other: Array) -> Array:
        inside = other if problem.bounds is None else jnp.clip(other, *problem.bounds)
        change = jnp.abs(problem.rows(inside) - rows) / (1 + jnp.abs(rows))
        return jnp.where((inside == other).all(), change.max(), jnp.inf)

    return lax.map(error, others)

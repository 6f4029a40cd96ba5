"""Point to `sparse=True` before a slow dense solve of a problem that is plainly sparse."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._derivatives.storage import DenseStorage
from trasm_jax._inputs.layout import flatten
from trasm_jax._iteration.termination.probes import direction, nudged
from trasm_jax._iteration.units import move_inside
from trasm_jax._versions.names import is_transformed

from ..program import Inputs, Program
from .residuals import Residuals

SLOW = 1e9  # multiplications in a step
SAMPLE = 9  # columns
FILL = 0.05  # A typical column of a plainly sparse problem has under this fraction of its entries.
NUDGE = 1e-3  # A start such as zero would hide entries.


def suggest_sparse(program: Program, inputs: Inputs) -> None:
    """It warns once for each problem."""
    n, m = program.form.sizes.n, program.form.sizes.m
    if n * n * (n + m) < SLOW or not isinstance(program.storage, DenseStorage):
        return

    def look() -> None:
        if (fill := Residuals(program, inputs).run(_fill, inputs.x0)) < FILL:
            warnings.warn(
                f"This problem has {n} variables, and its derivatives are about {fill:.1%} "
                "nonzero. Pass sparse=True, which should be many times faster.",
                stacklevel=5,
            )

    if not (is_transformed() or program.options.quasi_newton):
        program.once(suggest_sparse, look)


def _fill(problem: FlatProblem, x0: list[Array]) -> Array:
    """The fraction of nonzeros in a typical column of the Hessian and the Jacobian together."""
    (n, *_), m, push = problem.sizes, problem.sizes.m, problem.modes.push
    assert push is not None
    x = problem.functions.widen(flatten(x0, problem.functions.dtype))
    x = x if problem.bounds is None else move_inside(x, *problem.bounds)
    x = nudged(problem, x, NUDGE)
    y = direction(m, 2, x.dtype)

    def count(column: Array) -> Array:
        tangent = (jnp.arange(n) == column).astype(x.dtype)
        parts = push(lambda x: (problem.gradient(x, y), problem.rows(x)), x, tangent)
        return sum((jnp.count_nonzero(part) for part in jax.tree.leaves(parts)), jnp.int32(0))

    def typical() -> Array:
        return jnp.median(lax.map(count, np.linspace(0, n - 1, SAMPLE).astype(int))).astype(x.dtype)

    # Nothing may be evaluated outside the bounds, and so not at all if there is no inside.
    inside = problem.bounds is None or (problem.bounds[0] <= problem.bounds[1]).all()
    return lax.cond(inside, lambda: typical() / (n + m), lambda: jnp.ones((), x.dtype))

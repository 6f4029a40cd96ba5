"""Point to `sparse=True` or to `hessian=`, where a solve is slow for lack of them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._derivatives.matrix_free import FewRows, ProductStorage
from trasm_jax._derivatives.storage import DenseStorage
from trasm_jax._inputs.layout import flatten
from trasm_jax._iteration.termination.probes import direction, nudged
from trasm_jax._iteration.units import move_inside
from trasm_jax._jaxprs.read import dependents, entries_computed
from trasm_jax._versions.names import is_transformed

from ..program import Inputs, Program
from ..solution import Solution
from .residuals import Residuals

SLOW_STEP = 1e9  # A dense step of this many multiplications is slow.
FILL_COLUMNS = 9  # So many columns are sampled to estimate the fill.
FILL = 0.05  # A typical column of a plainly sparse problem has under this fraction of its entries.
# The fill is sampled this far from the start, since a start such as zero hides entries.
START_OFFSET = 1e-3
MANY_DIRECTIONS = 100  # With fewer variables, a step by products needs as many passes.
# The Hessian takes nearly all of a step if it computes this many entries for each multiplication of
# the factorisation.
NEARLY_ALL = 0.5
LONG_SOLVE = 1e9  # Computing this many entries takes some seconds.


def suggest_sparse(program: Program, inputs: Inputs) -> None:
    """Warn, once for each problem, if a slow dense solve has sparse derivatives."""
    n, m = program.form.sizes.n, program.form.sizes.m
    storage = program.storage
    first = storage.first if isinstance(storage, ProductStorage) else storage
    if (
        n * n * (n + m) < SLOW_STEP
        or program.options.products
        or not isinstance(first, DenseStorage | FewRows)
    ):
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


def suggest_products(program: Program, solution: Solution) -> None:
    """Warn, once for each problem, after a long solve that mostly formed Hessians."""
    n, m, jaxpr = program.form.sizes.n, program.form.sizes.m, program.form.jaxpr
    formed = isinstance(program.storage, DenseStorage) and not program.options.quasi_newton
    if n < MANY_DIRECTIONS or not (formed and program.modes.reverse) or is_transformed():
        return
    each = program.once(entries_computed, lambda: n * entries_computed(jaxpr, dependents(jaxpr)))
    if each > NEARLY_ALL * n * n * (n + m) and each * int(solution.steps) > LONG_SOLVE:
        text = (
            f"Forming the Hessian took nearly all of this solve: {n} passes through the functions "
            'at each step. hessian="products" or hessian="quasi-newton" may be much faster.'
        )
        program.once(suggest_products, lambda: warnings.warn(text, stacklevel=5))


def _fill(problem: FlatProblem, x0: list[Array]) -> Array:
    """The fraction of nonzeros in a typical column of the Hessian and the Jacobian together."""
    (n, *_), m, push = problem.sizes, problem.sizes.m, problem.modes.push
    assert push is not None
    x = problem.functions.widen(flatten(x0, problem.functions.dtype))
    x = x if problem.bounds is None else move_inside(x, *problem.bounds)
    x = nudged(problem, x, START_OFFSET)
    y = direction(m, 2, x.dtype)

    def count(column: Array) -> Array:
        tangent = (jnp.arange(n) == column).astype(x.dtype)
        parts = push(lambda x: (problem.gradient(x, y), problem.rows(x)), x, tangent)
        return sum((jnp.count_nonzero(part) for part in jax.tree.leaves(parts)), jnp.int32(0))

    def typical() -> Array:
        return jnp.median(lax.map(count, np.linspace(0, n - 1, FILL_COLUMNS).astype(int))).astype(
            x.dtype
        )

    # Nothing may be evaluated outside the bounds, and so not at all if there is no inside.
    inside = problem.bounds is None or (problem.bounds[0] <= problem.bounds[1]).all()
    return lax.cond(inside, lambda: typical() / (n + m), lambda: jnp.ones((), x.dtype))

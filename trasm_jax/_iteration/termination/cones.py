"""The condition for a minimum at the tip of a norm, or at a multiple eigenvalue.

There the multipliers of the factored rows must lie in the dual ball or cone. They do just when the
Hessian of the Lagrangian in the factors is positive semidefinite. The other tests can miss that, if
the radius has collapsed or a factor is at its limit.
"""

import numpy as np
from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, largest
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.scaling import Rows

from ..model import Model, Step
from ..problem import Sizes
from .optimality import Optimality

CONE_SHIFT = 0.4  # A multiplier may be outside its cone by eps to this power.
# The weight on the factored rows, as a power of eps. It hides the curvature of the function that
# takes the norm.
FACTORED_WEIGHT = -0.25


def within_cones(sizes: Sizes, model: Model, step: Step, optimality: Optimality) -> Optimality:
    if not sizes.factored:
        return optimality

    def holds() -> Array:
        dtype, eps = model.gradient.dtype, epsilon(model.gradient)
        factors = xp.asarray(np.isin(np.arange(sizes.n), sizes.factors), dtype)
        own = np.isin(np.arange(len(model.value)) - sizes.terms, range(sizes.factored))
        scale = largest(factors * optimality.curvature_terms)
        scale = xp.maximum(scale, divide(optimality.negligible, optimality.tol) / sizes.n)
        rows = Rows(model.rows.matrix.scaled(xp.ones(sizes.m, dtype), factors), model.rows.bounded)
        shift = xp.maximum(eps**CONE_SHIFT, optimality.tol) * scale
        hessian, weight = step.hessian.scaled(factors, factors), own * eps**FACTORED_WEIGHT * scale
        return rows.is_definite(hessian, shift, weight.astype(dtype), scale)

    converged = optimality.converged
    return optimality._replace(converged=lax.cond(converged, holds, lambda: converged))

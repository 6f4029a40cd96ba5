"""Derivatives of a solution, from its optimality conditions.

With the active rows c_A and the multipliers of all others held, the solution satisfies
∇L(x, y) = 0 and c_A(x) = 0. Differentiating these gives the symmetric system

    [ B   A_Aᵀ ] [dx]     [ ∂∇L  ]
    [ A_A   0  ] [dy] = - [ ∂c_A ]

The system is solved by the method of multipliers on the iteration's own factorisation, so it is
dense or sparse as the solve was, and dependent rows do no harm. The objective's derivative is that
of L.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from trasm_jax._iteration.outcome import Outcome
from trasm_jax._iteration.state import Status
from trasm_jax._kernels.arrays import divide, epsilon, largest
from trasm_jax._kernels.matrix import Hessian, row_lengths, row_sums
from trasm_jax._kernels.matrix_free import Products
from trasm_jax._kernels.scaling import Rows

from .flattened import FlatProblem

REFINEMENTS = 8

Builder = Callable[..., FlatProblem]
Pair = tuple[Array, Array]


class _System(NamedTuple):
    """The matrix of the system above, in scaled variables and with rows of unit length."""

    hessian: Hessian
    rows: Rows
    active: Array
    unit: Array
    norm: Array
    curvature_scale: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(build: Builder, data: Any, outcome: Outcome, unit: Array) -> Outcome:
    """`outcome`, as a function of the `data` from which `build` makes its problem."""
    return outcome


def _derivative(build: Builder, primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    data, _, unit = primals
    outcome = differentiable(build, *primals)
    x, y, problem = outcome.x, outcome.multipliers, build(*data)
    push = problem.modes.push
    if push is None:
        raise TypeError(
            "Differentiating a solution needs second derivatives, which JAX cannot take of these "
            "functions. Check that jax.hessian works on each. For a diffrax solve, pass it "
            "adjoint=diffrax.ForwardMode()."
        )
    system = _linearise(build(*lax.stop_gradient(data)), *lax.stop_gradient((x, y)), unit)

    def conditions(problem: FlatProblem, x: Array, free: Array) -> tuple[Pair, Array]:
        held = jnp.where(system.active, free, y)

        def lagrangian(x: Array) -> tuple[Array, tuple[Array, Array]]:
            f, rows = problem.functions(x, problem.parameters)
            if problem.bounds is not None:
                gaps = jnp.concatenate([problem.bounds[0] - x, x - problem.bounds[1]])
                rows = jnp.concatenate([rows, jnp.where(system.active[len(rows) :], gaps, 0)])
            value = f + (held * rows).sum()
            return value, (value, rows)

        differentiate = jax.grad if problem.modes.reverse else jax.jacfwd
        gradient, (value, rows) = differentiate(lagrangian, has_aux=True)(x)
        return (gradient, jnp.where(system.active, rows, free - y)), value

    leaves, tree = jax.tree.flatten(data)
    changes = tree.flatten_up_to(tangents[0])
    moving = {k: v for k, v in enumerate(changes) if not isinstance(v, SymbolicZero)}

    def of_data(moved: dict[int, Array]) -> tuple[Pair, Array]:
        data = tree.unflatten([moved.get(k, leaf) for k, leaf in enumerate(leaves)])
        return conditions(build(*data), x, y)

    forcing, d_objective = push(of_data, {k: leaves[k] for k in moving}, moving)

    def times(vector: Array) -> Array:
        pair = (vector[: len(x)], vector[len(x) :])
        return jnp.concatenate(push(lambda z: conditions(problem, *z)[0], (x, y), pair))

    change = lax.custom_linear_solve(
        times,
        jnp.concatenate(forcing),
        lambda _, vector: jnp.concatenate(_solve(system, vector[: len(x)], vector[len(x) :])),
        symmetric=True,
    )
    dx, dy = change[: len(x)], change[len(x) :]
    converged = outcome.status == Status.CONVERGED.value
    dx, dy, d_objective = (_nan_unless(converged, v) for v in (-dx, -dy, d_objective))
    no_status = jax.custom_derivatives.zero_from_primal(outcome.status)
    return outcome, Outcome(dx, dy, d_objective, jnp.zeros_like(outcome.violation), no_status)


differentiable.defjvp(_derivative, symbolic_zeros=True)


def _nan_unless(valid: Array, tangent: Array) -> Array:
    """The tangent, or NaN unless `valid`.

    In reverse mode a zero stays zero, so that a loss can mask the failed members of a batch.
    """
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(valid, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(valid | (v == 0), v, jnp.nan),
    )


def _linearise(problem: FlatProblem, x: Array, y: Array, unit: Array) -> _System:
    sizes, point = problem.sizes, problem.evaluate(x)
    unit = jnp.where(unit > 0, unit, 1)
    hessian = problem.hessian(x, y[: sizes.m]).scaled(unit, unit)
    norm = row_lengths(point.jacobian, unit)
    norm, value = jnp.where(norm > 0, norm, 1), point.rows
    rows = Rows(point.jacobian.scaled(1 / norm, unit), problem.bounds is not None)
    if problem.bounds is not None:
        value = jnp.concatenate([value, problem.bounds[0] - x, x - problem.bounds[1]])
        norm = jnp.concatenate([norm, unit, unit])
    curvature_terms = row_sums(hessian, x)
    curvature_scale = largest(jnp.abs(point.gradient) * unit + curvature_terms) + largest(
        jnp.abs(y) * norm
    )
    curvature_scale = jnp.where(curvature_scale > 0, curvature_scale, 1)

    # At a solution, a row's distance from its kink or its multiplier's from a limit has vanished.
    kinds, distance = sizes.kinds(len(y)), jnp.abs(value) / norm
    margin = y * norm / curvature_scale
    lower = np.pad(sizes.lower_slopes(y.dtype), (0, len(y) - sizes.terms))
    # A hinge of any weight is near its lower slope as an inequality is.
    margin = jnp.where(kinds.term, jnp.minimum(1 - y, jnp.where(lower, 1 + y, margin)), margin)
    active = (margin > jnp.maximum(distance, 100 * epsilon(x))) | kinds.equality
    if problem.bounds is not None:
        lower_holds = (problem.bounds[0] == problem.bounds[1]) & ~active[-sizes.n :]
        active |= jnp.pad(lower_holds, (sizes.m, sizes.n))
    return _System(hessian, rows, active, unit, norm, curvature_scale)


def _corrector(system: _System, force: Array, weight: Array) -> Callable[[Array, Array], Pair]:
    """A function for the changes that remove both residuals.

    A penalty takes the place of the active rows.
    """
    hessian, rows, scale = system.hessian, system.rows, system.curvature_scale
    # The shift picks the least change where the solution is not unique.
    shift = epsilon(force) ** 0.85 * scale
    if isinstance(hessian, Products):
        solve = rows.newton(hessian, shift, scale * weight, scale)

        def iterated(unbalanced: Array, missed: Array) -> Pair:
            """Solve by conjugate gradients, and drop a NaN.

            Rounding may look like negative curvature once the residual is only noise.
            """
            change, of_multipliers, _ = solve(unbalanced, missed)
            return jnp.nan_to_num(change), jnp.nan_to_num(of_multipliers)

        return iterated
    pencil = rows.scale(weight, len(force)).pencil(force, hessian, jnp.full_like(weight, scale))
    inverse = pencil.shifted(shift)

    def factorised(unbalanced: Array, missed: Array) -> Pair:
        pull = rows.combine(unbalanced, scale * weight * missed)
        change = -pencil.expand(inverse(pencil.reduce(pull)))
        return change, scale * weight * (rows.dot(change) + missed)

    return factorised


def _solve(system: _System, top: Array, bottom: Array) -> Pair:
    """Solve the system, or return NaN if it has no solution."""
    hessian, rows, active, unit, norm, curvature_scale = system
    eps = epsilon(top)
    force, gap = top * unit, jnp.where(active, bottom / norm, 0)
    weight = jnp.where(active, eps**-0.7, 0).astype(top.dtype)
    correction = _corrector(system, force, weight)

    def residuals(dx: Array, dy: Array) -> Pair:
        return rows.combine(hessian.dot(dx) - force, dy), jnp.where(active, rows.dot(dx) - gap, 0)

    def refine(_: Array, pair: Pair) -> Pair:
        dx, dy = pair
        change, of_multipliers = correction(*residuals(dx, dy))
        return dx + change, dy + of_multipliers

    dx, dy = lax.fori_loop(0, REFINEMENTS, refine, (jnp.zeros_like(top), jnp.zeros_like(gap)))
    unbalanced, _ = residuals(dx, dy)
    size = largest(jnp.abs(force)) + curvature_scale * largest(jnp.abs(gap))
    solved = divide(largest(jnp.abs(unbalanced)), size) <= eps**0.25
    dx, dy = jnp.where(solved, dx * unit, jnp.nan), jnp.where(solved, dy / norm, jnp.nan)
    idle = (force == 0).all() & (gap == 0).all()
    return jnp.where(idle, 0, dx), jnp.where(active, jnp.where(idle, 0, dy), bottom)

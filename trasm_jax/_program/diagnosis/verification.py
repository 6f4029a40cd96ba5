"""Check a verdict against the user's own functions, so that a wrong rewrite is harmless.

At the returned x, the trace from before the passes is evaluated once. It gives the objective and
the violation that are reported. If f or a row differs from its rewritten form beyond rounding, that
is evidence for the judge, and a caller that has control solves again with the functions as written.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._iteration.outcome import Outcome, conclude
from trasm_jax._iteration.problem import Point
from trasm_jax._iteration.reported import reported_point
from trasm_jax._iteration.state import State, Status, Stop
from trasm_jax._iteration.termination.judge import judge
from trasm_jax._iteration.units import objective, objective_slopes, term_costs, violations
from trasm_jax._jaxprs.read import equations, is_inexact
from trasm_jax._kernels.arrays import epsilon, inner, largest
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.branching import or_else

from ..solution import Solution

# Values must agree to this power of eps, since cancellation inside a function is unseen.
AGREEMENT = 0.5


class Verified(NamedTuple):
    """An outcome, with its check. The vectors are over f and the user's rows."""

    outcome: Outcome
    differs: Array  # whether each value differs from its rewritten form
    written: Array | None  # the values of the user's own trace, if anything was rewritten


def verified(problem: FlatProblem, state: State, tol: Array) -> Verified:
    form, point = problem.functions, reported_point(problem, state)
    own, (x, y, value, violation) = form.user.sizes, conclude(problem, state, point)
    agrees = xp.zeros(1 + own.m, bool)

    def compared() -> tuple[Array, Array, Array, Array]:
        f, rows = problem.as_written(x)
        written = point._replace(f=f, rows=rows)
        true_value, true_violation = objective(own, written), largest(violations(own, written))
        of_objective, of_rows = _allowances(problem, state, point)
        differ = _differs(form.narrow_values(point.rows), rows, of_rows)
        # A void row is right if it is violated no more than some other.
        differ = xp.where(form.implied, rows > violation + largest(of_rows), differ)
        # The answer to an infeasible problem is an earlier point, whose rows were not kept.
        differ = differ & (x == point.x).all()
        elsewhere = _differs(violation, true_violation, largest(of_rows[own.terms :]))
        elsewhere = elsewhere & ((state.stop == Stop.LEAST_VIOLATION) & ~differ.any())
        differ = differ | elsewhere & own.kinds().constraint
        differs = xp.hstack([_differs(value, true_value, of_objective), differ])
        if problem.sizes.factored:
            # Factors that end below their kink, or break a row, are those of another problem.
            loose = xp.sqrt(xp.maximum(tol, epsilon(tol)) / epsilon(tol))
            last = objective(problem.sizes, state.point)
            broken = violations(own, written) > loose * largest(of_rows)
            wrong = xp.hstack(
                [_differs(last, true_value, loose * of_objective), xp.pad(broken, (own.terms, 0))]
            )
            claims = judge(state, 0 * tol, xp.bool_(False), tol) == Status.CONVERGED.value
            differs = differs | wrong & claims
        return true_value, true_violation, differs, xp.hstack([f, rows])

    differs, written = agrees, None
    if form.rewritten:
        # Nothing may be evaluated outside the bounds, and so not at all if there is no inside.
        unchecked = value, violation, agrees, xp.zeros(1 + own.m, form.dtype)
        value, violation, differs, written = or_else(state.steps >= 0, compared, unchecked)
    status = judge(state, violation, differs.any(), tol)
    return Verified(Outcome(x, y, value, violation, status), differs, written)


def in_place_of(first: Solution, again: Solution) -> Solution:
    """The solve without the rewrites, shaped like the first and charged with its evaluations."""
    missing = first._memory.shape[-1] - again._memory.shape[-1]
    memory = xp.pad(again._memory, [(0, 0)] * first.status.ndim + [(0, missing)])
    evaluations = first.evaluations + again.evaluations
    return dataclasses.replace(again, _memory=memory, evaluations=evaluations)


def _differs(rewritten: Array, written: Array, allowed: Array) -> Array:
    finite = xp.isfinite(rewritten), xp.isfinite(written)
    return (finite[0] != finite[1]) | finite[0] & (xp.abs(rewritten - written) > allowed)


def _allowances(problem: FlatProblem, state: State, point: Point) -> tuple[Array, Array]:
    """The rounding allowed in the objective and in the user's rows, from their terms' sizes."""
    form, sizes = problem.functions, problem.sizes
    eps, x = _coarsest_eps(form.user.jaxpr), xp.maximum(xp.abs(point.x), state.units.x)
    terms = xp.abs(point.f) + term_costs(sizes, point.rows).sum()
    terms = terms + inner(objective_slopes(sizes, point), x)
    of_rows = form.narrow_values(point.jacobian.map(xp.abs).dot(x))
    of_rows = of_rows + xp.abs(form.narrow_values(point.rows))
    # Where all terms vanish, the sizes seen on the way stand for them.
    least = xp.full(form.user.sizes.terms, state.units.slope)
    if state.penalty is not None:
        least = xp.concatenate(
            [least, state.penalty.row_scale[sizes.factored :][: form.user.sizes.constraints]]
        )
    return eps**AGREEMENT * terms + eps * state.units.slope, eps**AGREEMENT * of_rows + eps * least


def _coarsest_eps(jaxpr: Any) -> float:
    """The eps of the lowest precision in a program, which may be lower than that of x."""
    results = (var for equation in equations(jaxpr) for var in equation.outvars)
    dtypes = {var.aval.dtype for var in (jaxpr.invars[0], *results) if is_inexact(var)}
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

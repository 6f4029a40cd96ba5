"""Whether the objective falls without limit.

The objective is unbounded if it, or x, grows beyond all rounding. But rounding often takes over
first, in the active rows or in a quadratic whose terms cancel. The evidence is then that of Banjac,
Goulart, Stellato and Boyd, "Infeasibility detection in the alternating direction method of
multipliers for convex optimization": a feasible point, and a ray d that descends, meets no row, and
has dᵀBd = 0.
"""

from jax import Array

from trasm_jax._kernels.arrays import divide, epsilon, inner, largest
from trasm_jax._kernels.backend import lax, xp

from ..model import LEAK, Model, Step
from ..problem import Sizes
from ..state import State
from ..units import objective

DIVERGENCE = 1e15  # A growth by this factor is divergence in float32.
# In float64 it takes a growth by eps to this power, which is beyond all rounding.
DIVERGENCE_POWER = -1.25


def growth(state: State) -> Array:
    """Each variable's size, over that at the start."""
    return xp.abs(state.point.x) / state.units.first_size


def has_diverged(sizes: Sizes, state: State, value: Array, level: Array) -> Array:
    """Whether the objective or one of the user's variables has grown beyond all rounding.

    A variable that stands for a kink may be as large as the objective, so it does not count.
    """
    limit = max(DIVERGENCE, epsilon(value) ** DIVERGENCE_POWER)
    has_grown = (growth(state)[sizes.own_variables()] > limit).any()
    return (value < -limit * state.units.first_terms) | has_grown & ~level


def has_lost_digits(state: State) -> Array:
    """Whether x has grown so far that rounding may be all that breaks its constraints."""
    return largest(growth(state)) > epsilon(state.point.x) ** -0.5


def has_fallen_far(sizes: Sizes, state: State) -> Array:
    return objective(sizes, state.point) < -state.units.first_terms / epsilon(state.point.x) ** 0.5


def is_unbounded(
    sizes: Sizes, state: State, model: Model, step: Step, diverged: Array, tol: Array
) -> Array:
    """Whether the objective diverges at a point that is as feasible as its size allows."""

    def examined() -> Array:
        excess = xp.where(sizes.kinds(len(model.value)).constraint, model.cost(model.value), 0)
        return (diverged | _ends_on_a_ray(sizes, state, model, step)) & (
            excess <= tol * model.hi
        ).all()

    far = diverged | has_lost_digits(state) & has_fallen_far(sizes, state)
    return lax.cond(far, examined, lambda: far)


def _ends_on_a_ray(sizes: Sizes, state: State, model: Model, step: Step) -> Array:
    """Whether x has followed a ray of unbounded descent until its digits ran out.

    A ray proves nothing of a nonlinear problem, which is why it is followed so far. It leads from
    the origin through x, without the variables that have stayed behind.
    """
    x, grown, eps = state.point.x, growth(state), epsilon(state.point.x)
    d = xp.where(grown > eps**0.5 * largest(grown), divide(x, state.units.x), 0)
    change, kinds = model.rows.dot(d), sizes.kinds(len(model.value))
    slope = inner(model.gradient, d) + xp.where(kinds.term, model.cost(change), 0).sum()
    rises = xp.where(kinds.equality, xp.abs(change), change) > eps**0.5
    blocked = rises & ~kinds.term & (model.value > -(eps**-2))
    rounding = eps**LEAK * inner(xp.abs(d), step.hessian.absolute_dot(xp.abs(d)))
    straight = xp.abs(inner(d, step.hessian.dot(d))) <= rounding
    ray = straight & ~blocked.any() & (slope < rounding)
    no_digits = ~state.feasible | (slope > -rounding)
    was_feasible = state.incumbent is None or state.incumbent.was_feasible
    return ray & no_digits & was_feasible

"""The stopping test. Every comparison is false for NaN, so NaN never looks like convergence.

No measure is compared with `tol` alone. Each has a scale taken from the problem, and 1 serves only
as a cap on that scale: a tiny problem is held to a tighter test, never a large one to a looser.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import divide, epsilon, inner, largest
from .._kernels.matrix import row_sums
from .model import ROUNDING, Model, Step
from .state import Sizes, State
from .units import objective, violations

VANISHING = 1e-6  # Where all scales vanish at the solution, this share of the largest seen is used.
PATIENCE = 40  # From this step to twice as many that share rises to 1, to end a slow approach.
POLISHED = 2  # After this many idle steps, rounding is taken to hide any further progress.
ROUGH = 100.0  # Rounding errors, in units of eps, that are then allowed in a gradient.
MAX_IDLE = 30
MAX_SETBACKS = 35


class Progress(NamedTuple):
    """Where the iteration stands."""

    tol: Array
    multipliers: Array  # with those of inactive rows exactly at their slopes
    stationarity: Array
    noise: Array  # the rounding error of the penalty function
    doubt: Array  # the same, raised while no step makes progress
    negligible: Array  # a change of the objective
    feasible: Array
    converged: Array
    restoring: Array  # Only the violation keeps the point from being a solution.
    diverged: Array
    unbounded: Array  # Diverged, and as feasible as numbers of that size can be.
    jammed: Array  # The radius has collapsed, though some steps still gain a little.
    stuck: Array


def assess(sizes: Sizes, state: State, model: Model, step: Step, tol: Array) -> Progress:
    point, units, y = state.point, state.units, step.multipliers
    eps, value = epsilon(y), objective(sizes, point)
    is_term, _, is_constraint = sizes.kinds(len(y))
    excess = model.cost(model.value)
    feasible = _is_feasible(sizes, state, model, tol)

    general, lower, upper = model.rows.split(jnp.abs(y), sizes.n)
    terms = jnp.abs(model.gradient) + model.rows.matrix.map(jnp.abs).tdot(general) + lower + upper
    bending = row_sums(step.hessian, sizes.n)
    share = VANISHING ** jnp.clip(2 - state.steps.astype(y.dtype) / PATIENCE, 0, 1)
    least = share * jnp.where(units.slope > 0, jnp.minimum(1, units.slope), 1)

    # A row is inactive if it is further from its kink than its multiplier is from its slope.
    inactive = jnp.abs(y - model.side) < jnp.abs(model.value) * largest(terms + bending)
    y = jnp.where(inactive & (is_term | (model.lo == 0) & (model.value < 0)), model.side, y)
    # Where a constraint's gradient vanishes with its value, a multiplier at its limit is spurious.
    y = jnp.where(is_constraint & feasible & (jnp.abs(y) == model.hi), 0, y)
    stationarity = _stationarity(state, model, y, terms, bending, least, tol)

    rounding = jnp.abs(point.f) + inner(jnp.abs(point.gradient), jnp.abs(point.x))
    rounding = ROUNDING * eps * (rounding + excess.sum())
    scale = jnp.maximum(jnp.minimum(jnp.abs(value), (terms + bending).sum()), least)
    negligible = tol * scale + rounding + inner(jnp.abs(y), model.noise)
    gap = jnp.where(is_term, excess - y * model.value, jnp.abs(y * model.value)).sum()
    # A model that offers no decrease rules out a saddle.
    level = step.gain - jnp.where(is_constraint, excess, 0).sum() <= negligible
    stationary = (stationarity <= tol) & level

    diverged = (value < units.abyss) | (jnp.abs(point.x) > units.horizon).any() & ~level

    steepest = jnp.where(model.value == 0, model.finite_hi, jnp.abs(model.side))
    noise = rounding + inner(steepest, model.noise)
    raised = noise * 10.0 ** jnp.minimum(state.idle, 8).astype(y.dtype)
    return Progress(
        tol,
        y,
        stationarity,
        noise,
        doubt=jnp.maximum(noise, jnp.minimum(raised, tol * jnp.abs(value))),
        negligible=negligible,
        feasible=feasible,
        converged=stationary & feasible & (gap <= negligible),
        restoring=stationary & ~feasible,
        diverged=diverged,
        unbounded=diverged & ~(is_constraint & (excess > tol * model.hi)).any(),
        jammed=state.setbacks >= MAX_SETBACKS,
        stuck=(state.idle >= MAX_IDLE) | (state.idle >= POLISHED) & ~(state.radius > eps),
    )


def _is_feasible(sizes: Sizes, state: State, model: Model, tol: Array) -> Array:
    if state.penalty is None:
        return jnp.bool_(True)
    own, violation = slice(sizes.terms, sizes.m), violations(sizes, state.point)
    size = jnp.maximum(model.norm[own], VANISHING)
    size = jnp.where(state.idle >= POLISHED, size, jnp.minimum(size, 1))
    size = jnp.minimum(size, jnp.maximum(model.norm[own], state.penalty.size / tol**0.5))
    met = (model.value[own] == 0) | (violation <= tol * size)
    # Far from the start, rounding could hide a violation that is plain in the user's units.
    plain = jnp.maximum(tol, epsilon(tol) ** 0.4) * jnp.maximum(1, state.penalty.first_size)
    return (met & (violation <= plain)).all()


def _stationarity(
    state: State, model: Model, y: Array, terms: Array, bending: Array, least: Array, tol: Array
) -> Array:
    """Each component of ∇f + Aᵀy has its own scale. One scale for all hides the small ones."""
    unit, general = state.units.x, model.rows.split(jnp.abs(y), len(terms))[0]
    floor = jnp.minimum(jnp.maximum(bending, least), unit)
    # Rounding leaks from the large components into the small ones through the multipliers.
    noisy = jnp.minimum(largest(terms), ROUGH * largest(divide(terms, unit)) * unit)
    leak = ROUNDING * noisy * model.rows.matrix.map(jnp.abs).tdot(jnp.sign(general))
    allowed = epsilon(y) / tol * (leak + ROUGH * bending)
    floor += jnp.where(state.idle >= POLISHED, allowed, 0)
    residual = jnp.abs(model.rows.combine(model.gradient, y))
    return largest(divide(residual, jnp.maximum(terms, floor)))

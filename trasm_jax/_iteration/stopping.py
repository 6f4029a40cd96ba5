"""The stopping test. Every comparison is false for NaN, so NaN never looks like convergence.

No measure is compared with `tol` alone. Each has a scale taken from the problem, and 1 serves only
as a cap on that scale: a tiny problem is held to a tighter test, never a large one to a looser.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels.arrays import divide, epsilon, inner, largest
from .model import ROUNDING, Model, Step
from .state import Sizes, State
from .units import objective, violations

VANISHING = 1e-6  # Where all scales vanish at the solution, this share of the largest seen is used.
PATIENCE = 40
RST = 1.0
BEND = 1e4
POLISHED = 2  # After this many idle steps, rounding is taken to hide any further progress.
MAX_IDLE = 30


class Progress(NamedTuple):
    """Where the iteration stands."""

    tol: Array
    multipliers: Array  # with those of clearly inactive rows exactly at their slopes
    stationarity: Array
    noise: Array  # the rounding error of the penalty function
    doubt: Array  # the same, raised while no step makes progress
    feasible: Array
    converged: Array
    restoring: Array  # only the violation keeps the point from being a solution
    diverged: Array
    stuck: Array


def assess(sizes: Sizes, state: State, model: Model, step: Step, tol: Array) -> Progress:
    point, units, y = state.point, state.units, step.multipliers
    eps, own = epsilon(y), slice(sizes.terms, sizes.m)
    value = objective(sizes, point)
    excess = model.cost(model.value)
    violated = jnp.where(excess[own] > 0, jnp.abs(model.value * model.norm)[own], 0)
    feasible = jnp.bool_(True)
    if state.penalty is not None:
        size = jnp.maximum(model.norm[own], VANISHING)
        size = jnp.where(state.idle >= POLISHED, size, jnp.minimum(size, 1))
        # Far from the start, rounding could hide a violation that is plain in the user's units.
        plain = violations(sizes, point) <= jnp.maximum(tol, eps**0.4) * jnp.maximum(1, state.penalty.first_size)
        feasible = ((violated <= tol * size) & plain).all()

    entries = model.rows.matrix.map(jnp.abs)
    general, lower, upper = model.rows.split(jnp.abs(y), sizes.n)
    terms = jnp.abs(model.gradient) + entries.tdot(general) + lower + upper
    bending = step.hessian.map(jnp.abs).dot(jnp.ones_like(terms))
    # A row is inactive if it is further from its kink than its multiplier is from its slope.
    may_rest = (jnp.arange(len(y)) < sizes.terms) | (model.lo == 0) & (model.value < 0)
    inactive = jnp.abs(y - model.side) < jnp.abs(model.value) * largest(terms + bending)
    y = jnp.where(may_rest & inactive, model.side, y)
    # Where a constraint's gradient vanishes with its value, a multiplier at its limit means nothing.
    is_own = (jnp.arange(len(y)) >= sizes.terms) & (jnp.arange(len(y)) < sizes.m)
    y = jnp.where(is_own & feasible & (jnp.abs(y) >= model.hi), 0, y)
    patience = VANISHING ** jnp.clip(2 - state.steps / PATIENCE, 0, 1).astype(y.dtype)
    least = patience * jnp.where(units.slope > 0, jnp.minimum(1, units.slope), 1)

    # Each component of ∇f + Aᵀy has its own scale. One scale for all hides the small ones.
    floor = jnp.minimum(jnp.maximum(bending, least), units.x)
    noisy = jnp.minimum(largest(terms), 100 * largest(divide(terms, units.x)) * units.x)
    leak = (ROUNDING * eps / tol) * noisy * entries.tdot(jnp.sign(general))
    floor = jnp.where(state.idle >= POLISHED, floor + leak + jnp.minimum(1, BEND * eps / tol) * bending, floor)
    residual = jnp.abs(model.rows.combine(model.gradient, y))
    stationarity = largest(divide(residual, jnp.maximum(terms, floor)))

    rounding = jnp.abs(point.f) + inner(jnp.abs(point.gradient), jnp.abs(point.x))
    rounding = ROUNDING * eps * (rounding + excess.sum())
    scale = jnp.minimum(jnp.abs(value), (terms + bending).sum())
    negligible = tol * jnp.maximum(scale, least) + rounding + inner(jnp.abs(y), model.noise)
    gap = jnp.where(jnp.arange(len(y)) < sizes.terms, excess - y * model.value, jnp.abs(y * model.value))
    # A model that offers no decrease rules out a saddle.
    falling = ~(step.gain - excess[own].sum() <= negligible)
    settled = (gap.sum() <= negligible) & ~falling

    steepest = jnp.where(model.value == 0, model.finite_hi, jnp.abs(model.side))
    noise = rounding + inner(steepest, model.noise)
    raised = noise * 10.0 ** jnp.minimum(state.idle, 8).astype(y.dtype)
    return Progress(
        tol,
        y,
        stationarity,
        noise=noise,
        doubt=jnp.maximum(noise, jnp.minimum(raised, tol * jnp.abs(value))),
        feasible=feasible,
        converged=feasible & (stationarity <= tol) & settled,
        restoring=~feasible & (stationarity <= RST * tol) & ~falling,
        diverged=(value < units.abyss) | (jnp.abs(point.x) > units.horizon).any() & falling,
        stuck=(state.idle >= MAX_IDLE) | (state.idle >= POLISHED) & ~(state.radius > eps),
    )

"""Steps 4 and 5 of the paper's Fig. 5: judge the trial point by ρ, and update the radius."""

import jax.numpy as jnp
from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon, inner, norm

from ..state import Point, Problem, Sizes, State, Status, Trial
from ..termination.optimality import POLISHED
from ..units import objective_slopes, update_units
from . import penalty

ACCEPT = 1e-4  # ζ
POOR = 0.25  # Below this ρ the radius shrinks.
GOOD = 0.75  # η
SLOW = 0.01  # Only steps that gain under this share of the merit let the units shrink.
REAL = 1e-5  # A gain of this share of the merit, over any number of steps, is real progress.
COLLAPSED = 1e-4  # A radius below this has collapsed.
LOST = 1e-4  # A poor step may not cut the objective's slope in a variable to this share.
GROW, SHRINK, RETREAT = 2.0, 0.5, 0.25  # The radius after a good, a poor and a harmful step.
REVIVAL = 8  # After this many idle steps the radius gets one more chance,
FAINT = 1e3  # if the promised gain is within this multiple of rounding,
REVIVED = 0.125  # at eps to this power.
MAX_RADIUS = 1e3  # The units grow with x, so this does not slow a long journey.


def first_radius(n: int) -> float:
    """Room for every variable to move by one unit."""
    return n**0.5


def unconditional(x: Array, radius: Array) -> Trial:
    """With this much doubt, ρ is 1 for any finite value."""
    zero = jnp.zeros_like(radius)
    doubt = zero + jnp.finfo(x.dtype).max / 4
    return Trial(x, zero, zero, radius, -doubt, doubt, jnp.bool_(True))


def judge(problem: Problem, state: State, new: Point) -> tuple[State, Array, Array]:
    """The state after the trial point, ρ, and whether the point was taken."""
    sizes, trial, old = problem.sizes, state.trial, state.point
    first = state.steps < 0
    finite = is_finite(new)
    before = penalty.merit(sizes, state.penalty, old)
    decrease = before - penalty.merit(sizes, state.penalty, new)
    ratio = (decrease + trial.doubt) / (trial.gain + trial.doubt)
    ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, -jnp.inf)
    if problem.saturates:
        ratio = jnp.where(
            (ratio < POOR) & _loses_a_variable(sizes, old, new), jnp.minimum(ratio, 0), ratio
        )
    accepted = first | (ratio > ACCEPT)
    point = choose(accepted, new, old)

    idle = jnp.where(first | accepted & (decrease > trial.noise), 0, state.idle + 1)
    radius = _next_radius(trial, ratio, idle)
    gained = state.gained + jnp.where(accepted & ~first, decrease, 0)
    real = gained > REAL * jnp.minimum(jnp.abs(before), state.units.slope)
    setbacks = jnp.where(real, 0, state.setbacks + ((ratio < POOR) & (radius < COLLAPSED)))
    keep, shy = first, state.shy
    if problem.bounds is not None and shy is not None:
        # A bound on which a function is not finite says nothing against the radius.
        touched = ((new.x == problem.bounds[0]) | (new.x == problem.bounds[1])) & (new.x != old.x)
        blamed = touched & ~finite & ~shy
        keep, shy = keep | blamed.any(), shy | blamed

    steps = state.steps + 1
    slow = jnp.where(accepted, ~(decrease > SLOW * jnp.abs(before)), state.idle >= POLISHED)
    units = update_units(problem, state.units, point, first, slow)
    state = state._replace(
        point=point,
        radius=jnp.where(keep, state.radius, radius),
        units=units,
        steps=steps,
        idle=idle,
        setbacks=setbacks,
        fell=jnp.where(real, steps, state.fell),
        gained=jnp.where(real, 0, gained),
        status=jnp.where(first & ~finite, Status.NONFINITE.value, state.status),
        shy=shy,
    )
    if state.penalty is not None:
        state = state._replace(penalty=penalty.observe(sizes, state.penalty, point, units, steps))
    if state.secant is not None:
        secant = _symmetric_rank_one(state.secant, old, new, state.multipliers[: sizes.m], units.x)
        state = state._replace(
            secant=jnp.where(finite & ~first & (ratio > -1), secant, state.secant)
        )
    return state, jnp.where(first, jnp.nan, ratio), accepted


def _next_radius(trial: Trial, ratio: Array, idle: Array) -> Array:
    shrunk = jnp.where(ratio > 0, SHRINK, RETREAT) * jnp.minimum(trial.length, trial.radius)
    grown = jnp.minimum(GROW * trial.length, MAX_RADIUS * first_radius(len(trial.x)))
    grown = jnp.maximum(trial.radius, grown)
    radius = jnp.where(ratio < POOR, shrunk, jnp.where(ratio > GOOD, grown, trial.radius))
    eps = epsilon(radius)
    revived = (idle == REVIVAL) & (trial.gain < FAINT * trial.noise)
    return jnp.maximum(radius, jnp.where(revived, eps**REVIVED, eps**2))


def _loses_a_variable(sizes: Sizes, old: Point, new: Point) -> Array:
    """Whether a step lands on a plateau, from which no slope would lead back."""
    return (objective_slopes(sizes, new) < LOST * objective_slopes(sizes, old)).any()


def is_finite(point: Point) -> Array:
    parts = (point.x, point.f, point.rows, point.gradient, point.jacobian.values)
    return jnp.isfinite(sum((0 * part).sum() for part in parts))


def _symmetric_rank_one(secant: Array, old: Point, new: Point, y: Array, unit: Array) -> Array:
    """The SR1 update of the approximate B of (3.26). Unlike BFGS it can be indefinite, as B can."""
    step = new.x - old.x
    change = new.gradient + new.jacobian.tdot(y) - old.gradient - old.jacobian.tdot(y)
    error = change - inner(secant, step[None])
    overlap = inner(error, step)
    sizes = norm(error * unit) * norm(step / jnp.where(unit > 0, unit, 1))
    update = secant + error[:, None] * (error / overlap)[None]
    safe = (jnp.abs(overlap) > epsilon(step) ** 0.5 * sizes) & jnp.isfinite(update).all()
    return jnp.where(safe, update, secant)

"""The search along a centred ray. Each trial is one step of the loop, and needs no factorisation.

A trial is taken if it lowers either the barrier function or the residual of the constraints. This
alone would not ensure convergence. The boxed step does, and takes over when the steps stay short.
"""

import jax.numpy as jnp
from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon

from ...acceptance.trust_region import ACCEPT, is_finite
from ...state import Centre, Point, Ray, State
from ...units import within_box
from .newton import FIRST_SHIFT
from .pairs import Pairs

SHORT = 0.05  # A trial under this share of the step is a setback, and so is an early tiny step.
CUT = 0.2  # After a step that the search has cut to this share,
DAMPING = 4.0  # δ is at least this many times the last. It then fades by the same factor,
FADED = 1e-8  # and ends at this share of the stiffness.
TINY = 0.4  # Rounding may hide the gain of a step under eps to this power.
FINAL = 0.125  # Near the end, the curvature of the rows may hide that of a longer one.
MET = 0.75  # A mean residual under eps to this power is not worth lowering.


def trial_point(pairs: Pairs, state: State, centre: Centre) -> Array:
    """The last steps put a variable exactly on a bound that is surely active."""
    ray, bounds = centre.ray, pairs.problem.bounds
    x = state.point.x + ray.share * ray.x
    if bounds is None:
        return x
    on_lower, on_upper = (ray.firm[-2 * len(x) :] & (ray.share == ray.longest)).reshape(2, -1)
    return jnp.where(on_lower, bounds[0], jnp.where(on_upper, bounds[1], jnp.clip(x, *bounds)))


def violation(pairs: Pairs, centre: Centre, point: Point, slack: Array) -> Array:
    """The residuals, each over its first size, for each constraint. A warm bound has one too."""
    sizes = pairs.problem.sizes
    own = (pairs.residual(point, slack) / centre.size)[sizes.terms :]
    return jnp.abs(own).sum() / max(sizes.constraints, 1)


def judge(pairs: Pairs, state: State, new: Point) -> tuple[State, Array, Array]:
    """As `acceptance.judge`. There is no ρ, so that is NaN."""
    centre = state.centre
    assert centre is not None
    ray, sizes = centre.ray, pairs.problem.sizes
    slack = pairs.absorbed(new, centre.slack + ray.share * ray.slack)
    accepted = is_finite(new) & _is_better(pairs, state, centre, new, slack)
    # The multiplier of an equality has no limit to keep from, and follows x.
    dual_share = jnp.where(sizes.kinds(len(centre.size)).equality, ray.share, ray.dual_share)
    faded = jnp.where(centre.damping > FADED * centre.stiffness, centre.damping / DAMPING, 0)
    raised = jnp.maximum(DAMPING * centre.shift, FIRST_SHIFT * centre.stiffness)
    moved = centre._replace(
        slack=slack,
        price=centre.price + ray.dual_share * ray.price,
        multipliers=centre.multipliers + dual_share * ray.multipliers,
        damping=jnp.where(ray.share < CUT * ray.longest, raised, faded),
    )
    idle = _is_tiny(state, ray, epsilon(slack) ** TINY) & (centre.ripe == 0)
    setbacks = jnp.where(
        (ray.share < SHORT) | idle, centre.setbacks + 1, centre.setbacks * ~accepted
    )
    centre = choose(accepted, moved, centre._replace(ray=ray._replace(share=ray.share / 2)))
    centre, point = centre._replace(setbacks=setbacks), choose(accepted, new, state.point)
    unit = within_box(pairs.problem, jnp.maximum(state.units.x, jnp.abs(point.x)))
    state = state._replace(
        point=point,
        multipliers=centre.multipliers,
        units=state.units._replace(x=unit),
        steps=state.steps + 1,
        fell=jnp.where(accepted, state.steps + 1, state.fell),
        centre=centre,
    )
    return state, jnp.full_like(new.f, jnp.nan), accepted


def _is_better(pairs: Pairs, state: State, centre: Centre, new: Point, slack: Array) -> Array:
    ray, eps = centre.ray, epsilon(slack)
    points = (state.point, centre.slack), (new, slack)
    before, after = (pairs.barrier(*point, centre.size, ray.centring) for point in points)
    missed, misses = (violation(pairs, centre, *point) for point in points)
    promised = ACCEPT * ray.share * jnp.minimum(ray.slope, 0)
    lower = (after <= before + promised + ray.noise) & (misses <= centre.tolerated)
    nearer = (misses < (1 - ACCEPT * ray.share) * missed) & (missed > eps**MET)
    safe = jnp.where(centre.ripe > 0, eps**FINAL, eps**TINY).astype(slack.dtype)
    return jnp.isfinite(after) & (lower | nearer | _is_tiny(state, ray, safe))


def _is_tiny(state: State, ray: Ray, units: Array | float) -> Array:
    return (jnp.abs(ray.x) <= units * state.units.x).all()

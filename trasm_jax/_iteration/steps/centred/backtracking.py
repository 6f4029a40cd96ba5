"""The line search of the centred step. Each trial is a pass of the loop, with no factorisation.

A trial is taken if it lowers either the barrier function or the residual of the constraints. This
alone would not ensure convergence. The boxed step does, and takes over when the steps stay short.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon
from trasm_jax._kernels.backend import xp

from ...acceptance.trust_region import ACCEPT, is_finite
from ...problem import Point
from ...state import State
from ...units import within_box
from .newton import FIRST_SHIFT
from .pairs import Pairs
from .path import Centre, Direction

# A trial under this fraction of the step is a poor step, and so is an early tiny step.
SHORT = 0.05
CUT = 0.2  # After a step that the search has cut to this fraction,
DAMPING = 4.0  # δ is at least this many times the last. It then fades by the same factor,
FADED = 1e-8  # and ends at this fraction of the curvature scale.
TINY = 0.4  # Rounding may hide the reduction of a step under eps to this power.
FINAL = 0.125  # Near the end, the curvature of the rows may hide that of a longer one.
MET = 0.75  # A mean residual under eps to this power is not worth lowering.


def trial_point(pairs: Pairs, state: State, centre: Centre) -> Array:
    """The last steps put a variable exactly on a bound that is surely active."""
    direction, bounds = centre.direction, pairs.problem.bounds
    x = state.point.x + direction.step_length * direction.x
    if bounds is None:
        return x
    on_lower, on_upper = (
        direction.active[-2 * len(x) :] & (direction.step_length == direction.max_step_length)
    ).reshape(2, -1)
    return xp.where(on_lower, bounds[0], xp.where(on_upper, bounds[1], xp.clip(x, *bounds)))


def violation(pairs: Pairs, centre: Centre, point: Point, slack: Array) -> Array:
    """The residuals, each over its first size, for each constraint. A warm bound has one too."""
    sizes = pairs.problem.sizes
    own = (pairs.residual(point, slack) / centre.size)[sizes.terms :]
    return xp.abs(own).sum() / max(sizes.constraints, 1)


def accept_or_reject(pairs: Pairs, state: State, new: Point) -> tuple[State, Array, Array]:
    """As in `trust_region.py`. There is no ρ, so that is NaN."""
    centre = state.centre
    assert centre is not None
    direction, sizes = centre.direction, pairs.problem.sizes
    slack = pairs.absorbed(new, centre.slack + direction.step_length * direction.slack)
    accepted = is_finite(new) & _is_better(pairs, state, centre, new, slack)
    # The multiplier of an equality has no limit to keep from, and follows x.
    dual_step_length = xp.where(
        sizes.kinds(len(centre.size)).equality, direction.step_length, direction.dual_step_length
    )
    faded = xp.where(centre.damping > FADED * centre.curvature_scale, centre.damping / DAMPING, 0)
    raised = xp.maximum(DAMPING * centre.shift, FIRST_SHIFT * centre.curvature_scale)
    moved = centre._replace(
        slack=slack,
        dual=centre.dual + direction.dual_step_length * direction.dual,
        multipliers=centre.multipliers + dual_step_length * direction.multipliers,
        damping=xp.where(direction.step_length < CUT * direction.max_step_length, raised, faded),
    )
    idle = _is_tiny(state, direction, epsilon(slack) ** TINY) & (centre.steps_near_solution == 0)
    poor_steps = xp.where(
        (direction.step_length < SHORT) | idle, centre.poor_steps + 1, centre.poor_steps * ~accepted
    )
    centre = choose(
        accepted,
        moved,
        centre._replace(direction=direction._replace(step_length=direction.step_length / 2)),
    )
    centre, point = centre._replace(poor_steps=poor_steps), choose(accepted, new, state.point)
    unit = within_box(pairs.problem, xp.maximum(state.units.x, xp.abs(point.x)))
    last_progress = xp.where(accepted, state.steps + 1, state.region.last_progress)
    state = state._replace(
        point=point,
        multipliers=centre.multipliers,
        units=state.units._replace(x=unit),
        steps=state.steps + 1,
        region=state.region._replace(last_progress=last_progress),
        centre=centre,
    )
    return state, xp.full_like(new.f, xp.nan), accepted


def _is_better(pairs: Pairs, state: State, centre: Centre, new: Point, slack: Array) -> Array:
    direction, eps = centre.direction, epsilon(slack)
    points = (state.point, centre.slack), (new, slack)
    before, after = (
        pairs.barrier(*point, centre.size, direction.barrier_parameter) for point in points
    )
    missed, misses = (violation(pairs, centre, *point) for point in points)
    promised = ACCEPT * direction.step_length * xp.minimum(direction.slope, 0)
    lower = (after <= before + promised + direction.noise) & (misses <= centre.max_violation)
    nearer = (misses < (1 - ACCEPT * direction.step_length) * missed) & (missed > eps**MET)
    safe = xp.where(centre.steps_near_solution > 0, eps**FINAL, eps**TINY).astype(slack.dtype)
    return xp.isfinite(after) & (lower | nearer | _is_tiny(state, direction, safe))


def _is_tiny(state: State, direction: Direction, units: Array | float) -> Array:
    return (xp.abs(direction.x) <= units * state.units.x).all()

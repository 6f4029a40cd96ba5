"""Go back to an earlier point, when the objective has led away from the constraints.

A violation that cannot be reduced shows no infeasibility once a point has been feasible, or where x
has lost its digits. So the iteration begins again, once, with a penalty parameter that puts
feasibility first. The restart is at the best feasible point, or else at the start.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, epsilon
from trasm_jax._kernels.backend import xp

from ..problem import Sizes
from ..state import State, Stop
from ..termination.divergence import has_fallen_far, has_lost_digits
from ..termination.evidence import first_watch
from ..units import violations
from .radius import unconditional


def is_astray(sizes: Sizes, state: State, restoring: Array | bool = False) -> Array:
    """Whether the objective has led the iteration away from the constraints.

    `restoring` says that only the violation keeps the point from being a solution.
    """
    if state.incumbent is None:
        return xp.bool_(False)
    least = state.stop == Stop.LEAST_VIOLATION
    escapes = has_lost_digits(state) & (least | restoring | has_fallen_far(sizes, state))
    return xp.where(state.incumbent.was_feasible, least, escapes) & ~state.feasible


def retreated(sizes: Sizes, state: State, restoring: Array) -> State:
    """The state restarted with a large penalty if it is astray for the first time."""
    penalty, units, best = state.penalty, state.units, state.incumbent
    if penalty is None or best is None:
        return state
    x = xp.where(best.total_violation == 0, best.x, best.start)
    unit = xp.minimum(units.x, xp.maximum(xp.abs(x), 1))
    back = state._replace(
        stop=xp.int32(Stop.RUNNING),
        plateau=first_watch(x),
        trial=unconditional(x, xp.ones_like(state.region.radius)),
        units=units._replace(x=unit, peak=unit, slope=0 * units.slope),
        penalty=penalty._replace(
            parameter=penalty.first_parameter / epsilon(x), went_back=xp.bool_(True)
        ),
    )
    worse = violations(sizes, state.point).sum() > 2 * best.total_violation
    astray = (state.stop == Stop.LEAST_VIOLATION) & penalty.went_back & worse
    state = state._replace(stop=xp.where(astray, Stop.ASTRAY, state.stop))
    return choose(is_astray(sizes, state, restoring) & ~penalty.went_back, back, state)

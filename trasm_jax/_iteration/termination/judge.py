"""The status of a solve. Nothing else decides one.

The stages leave a reason for stopping (`Stop`) and evidence. The status is the first of these
that holds, where v is the largest violation of the user's own constraints at the returned x:

    TIME_LIMIT   the clock ran out while a stage was still due
    STALLED      misread                       the rewritten functions differ from the user's
    NONFINITE    stop = NONFINITE
    INFEASIBLE   stop = CROSSED_BOUNDS, or stop = LEAST_VIOLATION and no point was feasible
    UNBOUNDED    stop = DIVERGED
    MAX_STEPS    stop = RUNNING
    FLAT         flat and not hidden           a plateau, or a valley to infinity
    CONVERGED    v ≤ max(tol, 10⁻³), and either certified, or stop = OPTIMAL and neither
                 hidden nor on a kink
    STALLED      otherwise

OPTIMAL means that the test of `optimality.py` holds. `plateau.py` finds whether the objective is
flat, and whether a decrease is hidden by rounding. `probes.py` finds whether x is on a kink, and
there `certificate.py` may certify Clarke's condition. None depends on the number of steps taken.
"""

from jax import Array

from trasm_jax._kernels.backend import xp

from ..state import State, Status, Stop
from .optimality import largest_violation

OUT_OF_TIME = Status.TIME_LIMIT  # Only the host has a clock, and it then asks for no verdict.


def judge(state: State, violation: Array, misread: Array, tol: Array) -> Array:
    stop, plateau, probes = state.stop, state.plateau, state.probes
    never_feasible = state.incumbent is None or ~state.incumbent.was_feasible
    minimum = (stop == Stop.OPTIMAL) & ~plateau.hidden
    if probes is not None:
        minimum = minimum & ~probes.on_kink | probes.certified
    conditions = [
        (Status.STALLED, misread),
        (Status.NONFINITE, stop == Stop.NONFINITE),
        (Status.INFEASIBLE, stop == Stop.CROSSED_BOUNDS),
        (Status.INFEASIBLE, (stop == Stop.LEAST_VIOLATION) & never_feasible),
        (Status.UNBOUNDED, stop == Stop.DIVERGED),
        (Status.MAX_STEPS, stop == Stop.RUNNING),
        (Status.FLAT, plateau.flat.any() & ~plateau.hidden),
        (Status.CONVERGED, minimum & (violation <= largest_violation(tol))),
    ]
    status = xp.int32(Status.STALLED.value)
    for verdict, holds in reversed(conditions):
        status = xp.where(holds, verdict.value, status)
    return status

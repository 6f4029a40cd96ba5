"""The restoration phase of WB 3.3: the same iteration on the l1 norm of the violation.

The phase solves the paper's own problem, with the constraints as its l1 terms and a distance from
the start as f. It ends when it has removed most of the violation. If it converges first, the
problem is locally infeasible.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, inner, largest
from trasm_jax._kernels.backend import xp

from ...problem import Point, Problem
from ...units import violations
from .barrier import first_barrier
from .filter import THETA_MIN
from .first import BOUND_PUSH, afresh
from .path import Centre, Iterate, Phase, Restoration
from .slacks import RESTORATION_COST, Slacks

KAPPA_RESTO = 0.9  # κ_resto of WB 3.3. A fall of the violation to this fraction is progress.
MAX_IDLE_STEPS = 20  # After this many steps without progress, restoration begins.
MAX_MULTIPLIER = 1e8  # IPOPT's `expect_infeasible_problem_ytol`
# Restoration ends at this fraction of the violation. WB use 0.9, which relies on a filter that
# stays, and a free μ empties the filter at each step.
RESTORED = 0.1


def violation(problem: Problem, centre: Centre, point: Point, first: int = 0) -> Array:
    """The l1 norm of the scaled constraints' violations, from the `first` constraint on."""
    sizes = problem.sizes
    return inner(centre.row_scale[sizes.terms + first :], violations(sizes, point)[first:])


def is_restored(problem: Problem, centre: Centre, point: Point, tol: Array) -> Array:
    return violation(problem, centre, point) <= RESTORED * centre.restoration.violation + tol


def watched(problem: Problem, centre: Centre, point: Point) -> tuple[Centre, Array]:
    """The centre with its record of progress, and whether a large violation is stuck.

    The filter may still be taking steps. The violation is stuck if it has stopped falling, or if
    the multipliers and δ have begun to drive each other up.
    """
    now, last = violation(problem, centre, point), centre.restoration
    # Factors can always meet their rows.
    own = violation(problem, centre, point, problem.sizes.factored)
    small = own <= THETA_MIN * centre.filter.first_infeasibility
    fallen = last._replace(violation=now, idle_steps=xp.int32(0))
    record = choose(
        small | (now <= KAPPA_RESTO * last.violation),
        fallen,
        last._replace(idle_steps=last.idle_steps + 1),
    )
    record = choose(centre.phase == Phase.CENTRING, record, last)
    stuck = ~small & _diverges(centre) | (record.idle_steps >= MAX_IDLE_STEPS)
    return centre._replace(restoration=record), stuck


def _diverges(centre: Centre) -> Array:
    return largest(xp.abs(centre.iterate.multipliers)) > MAX_MULTIPLIER


def has_run_away(problem: Problem, centre: Centre, point: Point) -> Array:
    """Whether the multipliers diverge at a point that is less feasible than the start.

    A second attempt is then better than restoration.
    """
    worse = violation(problem, centre, point) > centre.filter.first_infeasibility
    return worse & _diverges(centre) & ~centre.attempt.monotone


def switched(problem: Problem, centre: Centre, point: Point) -> Centre:
    """The centre after it enters the restoration phase, or leaves it."""
    enters, parameter = centre.phase == Phase.CENTRING, centre.barrier.parameter
    begun = Restoration(point.x, violation(problem, centre, point), parameter, xp.int32(0))
    largest_residual = largest(xp.abs(centre.search.residual))
    parameter = xp.where(
        enters, xp.maximum(parameter, largest_residual), centre.restoration.barrier_parameter
    )
    centre = centre._replace(
        phase=xp.where(enters, xp.int32(Phase.RESTORING), xp.int32(Phase.CENTRING)),
        restoration=begun,
    )
    slacks = Slacks.of(problem, centre)
    slack = _near_rows(
        slacks,
        point,
        xp.where(enters, parameter / RESTORATION_COST, xp.minimum(parameter, BOUND_PUSH)),
    )
    dual = xp.where(slacks.live, xp.minimum(RESTORATION_COST, parameter / slack), 0)
    each = slacks.collect(slacks.signed(dual - slacks.cost))
    y = xp.where(enters, divide(each, slacks.collect(xp.ones_like(slack))), 0)
    barrier = first_barrier(parameter, enters | centre.attempt.monotone)
    return afresh(slacks, centre, point, Iterate(slack, dual, y), barrier)


def _near_rows(slacks: Slacks, point: Point, push: Array) -> Array:
    """Slacks that leave a residual of at most `push` in a row that is met, and none in a bound."""
    room = xp.maximum(-slacks.signed(slacks.spread(slacks.values(point))), 0)
    inside = (xp.arange(len(room)) >= 2 * slacks.problem.sizes.m) & (room > 0)
    return xp.where(slacks.live, xp.where(inside, room, room + push), 1)

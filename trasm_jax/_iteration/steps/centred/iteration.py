"""The two stages of the interior-point step: the start of an attempt, and each later pass."""

from functools import partial
from typing import Any

from jax import Array

from trasm_jax._kernels.arrays import choose, inner
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.matrix import Hessian

from ...acceptance import trust_region
from ...problem import Point, Problem
from ...recording import record
from ...stage import HessianRequest, PointRequest, Stage, is_stepping
from ...state import State
from ...units import objective, within_box
from . import line_search, restoration, stopping, turns
from .barrier import guarded, only_monotone
from .filter import first_filter
from .first import started
from .line_search import TrialOutcome
from .newton import errors_of, hessian_request, newton_system, with_direction
from .path import Centre, Needs, Phase
from .slacks import Slacks


class FirstSlacks(Stage):
    """Accept the start of an attempt, and find its scaling, slacks and duals."""

    takes_steps = True

    def applies(self, state: State) -> bool:
        return state.centre is not None

    def is_due(self, state: State) -> Array:
        return is_stepping(state) & (_centre(state).phase == Phase.STARTING)

    def trial_point(self, state: State) -> PointRequest:
        return PointRequest(state.trial.x, wanted=state.trial.pending)

    def accept_or_reject(self, state: State, new: Point) -> State:
        """Accept the starting point, and take the variables' scales from it."""
        after = trust_region.accept_or_reject(self.problem, state, new)[0]
        after = after._replace(
            stop=turns.stop_at_start(after), trial=after.trial._replace(pending=xp.bool_(False))
        )
        return record(self.problem, self.options, state, after, xp.bool_(True))

    def linearise(self, state: State) -> tuple[None, HessianRequest]:
        """Ask for the Hessian of f, whose curvature sets the scaling and the first duals."""
        x, rows = state.point.x, state.point.rows
        return None, HessianRequest(x, xp.zeros_like(rows), xp.ones((), x.dtype))

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        curvature = inner(state.units.x, hessian.dot(state.units.x))
        return state._replace(centre=started(self.problem, state, _centre(state), curvature))


class CentredStep(Stage):
    """Try one point of the line search, and find a new direction if one is needed.

    A rejected point mostly just shortens the step.
    """

    takes_steps = True

    def applies(self, state: State) -> bool:
        return state.centre is not None

    def is_due(self, state: State) -> Array:
        phase = _centre(state).phase
        return is_stepping(state) & ((phase == Phase.CENTRING) | (phase == Phase.RESTORING))

    def trial_point(self, state: State) -> PointRequest:
        return PointRequest(state.trial.x, tight=False, wanted=state.trial.pending)

    def accept_or_reject(self, state: State, new: Point) -> State:
        """Judge the trial point. At the start of an attempt there is no such point."""

        def tried() -> tuple[State, TrialOutcome]:
            after, trial = _search(self.problem, state, new)
            return record(self.problem, self.options, state, after, trial.accepted), trial

        at_start = TrialOutcome(xp.bool_(True), xp.bool_(False), xp.bool_(False))
        after, trial = lax.cond(state.trial.pending, tried, lambda: (state, at_start))
        after = after._replace(trial=after.trial._replace(pending=xp.bool_(True)))
        return _recover(self.problem, after, trial, self.tol)

    def linearise(self, state: State) -> tuple[None, HessianRequest]:
        return None, hessian_request(state, _centre(state))

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        needs = _centre(state).needs
        directed = partial(_find_direction, self.problem, state, hessian, self.tol)
        after = lax.cond(needs.direction, directed, lambda: state)
        return turns.next_turn(self.problem, after, needs.new_attempt)


def _centre(state: State) -> Centre:
    assert state.centre is not None
    return state.centre


def _search(problem: Problem, state: State, new: Point) -> tuple[State, TrialOutcome]:
    slacks, steps = Slacks.of(problem, _centre(state)), state.steps + 1
    centre, trial = line_search.accept_or_reject(slacks, state, _centre(state), new)
    if centre.direction.products is not None:
        centre = centre._replace(direction=centre.direction._replace(products=xp.int32(0)))
    point = choose(trial.accepted, new, state.point)
    unit = within_box(problem, xp.maximum(state.units.x, xp.abs(point.x)))
    last_progress = xp.where(trial.accepted, steps, state.region.last_progress)
    return state._replace(
        point=point,
        multipliers=slacks.in_users_units(centre.iterate.multipliers),
        units=state.units._replace(x=unit),
        steps=steps,
        region=state.region._replace(last_progress=last_progress),
        centre=centre,
    ), trial


def _recover(problem: Problem, state: State, trial: TrialOutcome, tol: Array) -> State:
    """Decide what follows a trial point.

    After a failed line search μ turns monotone, and after a second the restoration phase begins.
    """
    centre, point = _centre(state), state.point
    guards, restoring = trial.failed & ~centre.barrier.monotone, centre.phase == Phase.RESTORING
    guarded = only_monotone(Slacks.of(problem, centre), centre.iterate, centre.barrier)
    centre = centre._replace(barrier=choose(guards, guarded, centre.barrier))
    switches = restarts = xp.bool_(False)
    if problem.sizes.constraints:
        violated = restoration.violation(problem, centre, point) > tol
        restored = trial.accepted & restoration.is_restored(problem, centre, point, tol)
        centre, idles = restoration.watched(problem, centre, point)
        stuck = (trial.failed & ~guards & violated | idles) & ~restoring
        restarts = stuck & restoration.has_run_away(problem, centre, point)
        switches = xp.where(restoring, restored, stuck & ~restarts)
        centre = lax.cond(
            switches,
            partial(restoration.switched, problem),
            lambda centre, _: centre,
            centre,
            point,
        )
    anew = trial.accepted | guards | switches
    needs = Needs(anew | trial.needs_direction, anew, trial.failed & ~anew | restarts)
    return state._replace(centre=centre._replace(needs=needs))


def _find_direction(problem: Problem, state: State, hessian: Hessian, tol: Array) -> State:
    centre = _centre(state)
    slacks, old, anew = Slacks.of(problem, centre), centre.barrier, centre.needs.new_search
    system = newton_system(slacks, state, centre, hessian)
    errors = errors_of(slacks, state.point, centre.iterate, system)
    distance = stopping.distance(slacks, state, system, errors)
    floor = stopping.least_parameter(slacks, distance, tol)
    floor = xp.where(old.parameter > 0, xp.minimum(floor, old.parameter), floor)
    value = slacks.objective_scale * objective(problem.sizes, state.point)
    barrier = choose(anew, guarded(slacks, centre, errors, value, floor), old)
    residual = xp.where(anew, errors.primal, centre.search.residual)
    centre = centre._replace(barrier=barrier, search=centre.search._replace(residual=residual))
    centre = with_direction(
        slacks, centre, system, floor, distance.gap <= tol / stopping.GAP_FLOOR, anew
    )

    def begun() -> Centre:
        emptied = first_filter(centre.filter.first_infeasibility)
        entries = choose(centre.barrier.parameter == old.parameter, centre.filter, emptied)
        return line_search.begun(slacks, state, centre._replace(filter=entries))

    centre = lax.cond(anew | line_search.is_first_trial(centre.search), begun, lambda: centre)
    state = state._replace(centre=centre)
    return lax.cond(
        anew, lambda: stopping.tested(slacks, state, system, errors, distance, tol), lambda: state
    )

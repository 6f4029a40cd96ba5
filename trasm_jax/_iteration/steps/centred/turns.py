"""Which problems are centred, how centring ends, and when the boxed step takes its turn.

Centring gives the verdicts of a clear minimum and of infeasibility. If it fails with a free μ it
starts again with a monotone one, and only then does the boxed step go on from its point. That also
leaves a saddle, along negative curvature. A boxed step can cost a hundred factorisations, so a
large problem is centred again once it has left the saddle, and has a budget for them.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, divide, epsilon, inner, largest, repeat
from trasm_jax._kernels.backend import lax, xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import row_sums

from ...acceptance import penalty
from ...acceptance.trust_region import unconditional
from ...model import Model, Step, linearise
from ...problem import Point, Problem, Sizes
from ...state import RUNNING, Options, State, Status
from ...termination.cones import CONE_SHIFT, within_cones
from ...termination.optimality import VANISHING, check_optimality, least_scale
from ...termination.plateau import watch_growth
from ...termination.probes import nudged
from ...termination.verdict import decide
from ...units import move_inside, objective, objective_slopes, violations
from ..sampling import draws
from .barrier import FIRST_FLOOR, Errors, optimality_error
from .line_search import is_tiny, trial_point
from .newton import System
from .path import Attempt, Centre, Phase
from .slacks import RESTORATION_COST, Slacks

SPARSE_SIZE = 500  # Variables and rows, from which a sparse problem is centred.
DENSE_SIZE = 50  # A dense one needs this many variables and this many slacks,
MANY_INEQUALITIES = 300  # or this many inequalities.
TALL = 4  # With fewer l1 terms than this for each variable, the boxed step settles them well,
DENSE_SIZE_WITH_TERMS = 128  # and centring pays only from this size.
MANY_FACTORS = 32  # So many seldom have the unique multipliers that the boxed step needs.
MAX_STEPS = 400  # in one attempt
MAX_STEPS_NEAR_SOLUTION = 30  # in which the stopping test may fail
MAX_FACTORISATIONS = 1000  # by the boxed step of a large problem
ACTIVE = -0.25  # A row is surely active if 1/D over the curvature is above eps to this power.
PROVING = (-0.5, -0.375, -0.25, -0.625, -0.75)  # The weights that they are then given, likewise.
FAST, SLOW = 1e-4, 0.1  # The floor of μ falls by these near the end: slowly until it is feasible.
ROUNDING_SHIFT = 0.6  # A negative curvature under eps to this power is rounding.
FAR = 0.01  # A stationarity above this shows that the end is not near after all.
RUNAWAY = 1e-6  # Of the way to divergence, which the boxed step needs to see for itself.


def is_large(problem: Problem, point: Point) -> bool:
    sizes = problem.sizes
    return not isinstance(point.jacobian, Dense) and sizes.n + sizes.m >= SPARSE_SIZE


def is_centred(problem: Problem, options: Options, blank: Point) -> bool:
    if options.method not in ("auto", "centred") or options.quasi_newton:
        return False
    sizes = problem.sizes
    if (
        options.method == "centred"
        or len(sizes.factors) >= MANY_FACTORS
        or is_large(problem, blank)
    ):
        return True
    if not isinstance(blank.jacobian, Dense):
        return False
    slacks = sizes.terms + sizes.inequalities + sizes.n * (problem.bounds is not None)
    least = DENSE_SIZE_WITH_TERMS if 0 < sizes.terms < TALL * sizes.n else DENSE_SIZE
    many = min(sizes.n, slacks) >= least or sizes.inequalities >= MANY_INEQUALITIES
    return many and not draws(sizes, blank.jacobian)


def has_handed_over(state: State) -> Array:
    return xp.bool_(True) if state.centre is None else state.centre.phase == Phase.OVER


def objective_size(slacks: Slacks, state: State, system: System) -> Array:
    """The scale of the stopping test, for the scaled problem."""
    sizes, point, slope = slacks.problem.sizes, state.point, state.units.slope
    terms = system.curvature.sum() / slacks.objective_scale
    terms = terms + inner(objective_slopes(sizes, point), system.unit)
    size = xp.minimum(xp.abs(objective(sizes, point)), terms)
    return slacks.objective_scale * xp.maximum(size, VANISHING * xp.where(slope > 0, slope, 1))


def tested(slacks: Slacks, state: State, system: System, errors: Errors, tol: Array) -> State:
    """At a new point. The stopping test is put off until the end is near."""
    problem, centre = slacks.problem, state.centre
    assert centre is not None
    size, primal = objective_size(slacks, state, system), largest(xp.abs(errors.primal))
    # A warm start may be the solution already, though it was moved from the boundary.
    gap = xp.where(centre.attempt.warm & (state.steps < 2), xp.sqrt(tol), 2 * FIRST_FLOOR * tol)
    near = errors.complementarity.sum() <= gap * size + centre.search.noise
    near = near & (primal <= xp.sqrt(tol) * largest(system.unit)) & ~slacks.restoring
    error = optimality_error(slacks, centre.iterate, errors)
    tiny = is_tiny(state, centre)
    near = near & (
        (xp.abs(errors.dual).sum() <= xp.sqrt(tol) * xp.maximum(size, system.curvature.sum()))
        | tiny
    )
    count = xp.where(near, centre.steps_near_solution + 1, 0)
    centre = centre._replace(steps_near_solution=count, active=xp.zeros_like(centre.active))
    state = state._replace(centre=centre)

    def on_the_way() -> State:
        stationary = slacks.restoring & (error(0) <= RESTORATION_COST * tol) & (centre.shift == 0)
        stationary = stationary & (largest(violations(problem.sizes, state.point)) > xp.sqrt(tol))
        status = xp.where(stationary, Status.INFEASIBLE.value, state.status)
        return state._replace(status=status, plateau=watch_growth(problem, state))

    return lax.cond(near, lambda: _near_the_end(slacks, state, system, tol), on_the_way)


def _near_the_end(slacks: Slacks, state: State, system: System, tol: Array) -> State:
    problem, centre = slacks.problem, state.centre
    assert centre is not None
    model, step = _as_a_step(slacks, state, centre, system)
    terms = row_sums(step.hessian, problem.sizes.n)
    terms = terms + objective_slopes(problem.sizes, state.point) * state.units.x
    scale = xp.maximum(terms.mean(), least_scale(state) / len(terms))
    active = step.weight > epsilon(tol) ** ACTIVE * scale
    centre = centre._replace(curvature_scale=scale, active=active[problem.sizes.m :])
    state = state._replace(centre=centre)

    optimality = check_optimality(problem.sizes, state, model, step, tol)
    barrier = centre.barrier._replace(
        floor=centre.barrier.floor * xp.where(optimality.feasible, FAST, SLOW)
    )
    far = (optimality.stationarity > FAR) & ~is_tiny(state, centre)
    count = xp.where(far, 0, centre.steps_near_solution)
    centre = centre._replace(
        barrier=choose(far, centre.barrier, barrier), steps_near_solution=count
    )
    state = state._replace(centre=centre)
    # Only a step from a point near the solution has put variables on their bounds.
    holds = optimality.converged & (centre.steps_near_solution > (state.steps > 0))
    weight = xp.where(active, step.weight, 0)
    clear = lax.cond(
        holds, lambda: _is_convex(problem.sizes, model, step, weight, scale), lambda: holds
    )
    clear = within_cones(problem.sizes, model, step, optimality._replace(converged=clear)).converged
    if problem.sizes.factored:  # A multiplier on the rim of its cone may still be on its way there.
        holds = holds & (clear | is_tiny(state, centre))
    # A hair from a saddle the boxed step would see no more, so it starts a little way off.
    x = state.point.x
    x = xp.where(clear, x, nudged(problem, x, epsilon(x) ** -ACTIVE * state.units.x))
    ended = choose(holds, _handed_over(problem.sizes, state, centre, x, holds & ~clear), state)
    ended = decide(
        problem, ended, model, step, optimality._replace(converged=clear), xp.bool_(False)
    )
    # A verdict that only waits for the steps to shrink is no reason to hand over.
    waits = ended.plateau.patience > state.plateau.patience
    return choose(waits, state._replace(plateau=ended.plateau, probes=ended.probes), ended)


def _as_a_step(slacks: Slacks, state: State, centre: Centre, system: System) -> tuple[Model, Step]:
    """The model and the direction in the units of the stopping test."""
    model, unit = linearise(slacks.problem, state, normalise_terms=True), state.units.x
    factor = slacks.in_users_units(model.norm)
    kinds, y = slacks.problem.sizes.kinds(len(factor)), factor * centre.iterate.multipliers
    y = xp.where(
        kinds.term, xp.clip(y, model.lo, model.hi), xp.where(kinds.equality, y, xp.maximum(y, 0))
    )
    weight = slacks.objective_scale * system.weight * (factor / system.norm) ** 2
    ratio = divide(unit, system.unit)
    hessian = system.hessian.scaled(ratio / slacks.objective_scale, ratio)
    step, zero = divide(centre.direction.x, unit), xp.zeros_like(centre.shift)
    reduction = xp.abs(inner(model.rows.combine(model.gradient, y), step))
    return model, Step(step, reduction, zero, y, hessian, weight, zero)


def _is_convex(sizes: Sizes, model: Model, step: Step, weight: Array, scale: Array) -> Array:
    """On the rows that are surely active. A barrier can hide a saddle behind the others.

    Any weight on those rows that makes the Hessian definite is a proof. A long chain of rows needs
    a high one, and under a higher one rounding can make any Hessian look indefinite.
    """
    shift = epsilon(weight) ** (CONE_SHIFT if sizes.factored else ROUNDING_SHIFT) * scale
    caps = epsilon(weight) ** xp.array(PROVING, weight.dtype) * scale

    def attempt(count: Array, _: Array) -> tuple[Array, Array]:
        definite = model.rows.is_definite(
            step.hessian, shift, xp.minimum(weight, caps[count]), scale
        )
        return definite, definite

    return repeat(attempt, xp.bool_(False), len(PROVING))


def next_turn(problem: Problem, state: State, gives_up: Array) -> State:
    """The state with its next trial point, if that is not the boxed step's own."""
    centre, x = state.centre, state.point.x
    assert centre is not None
    attempt, near = centre.attempt, centre.steps_near_solution
    lingers = near > MAX_STEPS_NEAR_SOLUTION + state.plateau.patience
    runs_away = (xp.abs(x) > RUNAWAY * state.units.diverged_beyond).any()
    fails = gives_up | (state.steps >= attempt.step + MAX_STEPS)
    fails = fails | ~xp.isfinite(centre.direction.slope + inner(x, centre.direction.x))

    def ended() -> State:
        lower = penalty.merit(problem.sizes, state.penalty, state.point) <= attempt.merit
        boxed = _handed_over(
            problem.sizes,
            state,
            centre,
            xp.where(lower | (near > 0), x, attempt.x),
            xp.bool_(False),
        )
        second = attempt._replace(warm=xp.bool_(False), monotone=xp.bool_(True))
        again = state._replace(
            trial=unconditional(_inside(problem, attempt.x), state.region.radius),
            centre=centre._replace(phase=xp.int32(Phase.STARTING), attempt=second),
        )
        return choose(attempt.monotone | (near > 0) | runs_away, boxed, again)

    def searching() -> State:
        own = state.trial._replace(x=trial_point(problem, state, centre))
        return state._replace(trial=choose(has_handed_over(state), state.trial, own))

    stops = (fails | lingers | runs_away) & ~has_handed_over(state) & (state.status == RUNNING)
    return lax.cond(stops, ended, searching)


def _inside(problem: Problem, x: Array) -> Array:
    return x if problem.bounds is None else move_inside(x, *problem.bounds)


def _handed_over(sizes: Sizes, state: State, centre: Centre, x: Array, at_saddle: Array) -> State:
    """Multipliers from near the end set the penalty. Those of a failure would mislead."""
    y, weights = xp.where(centre.steps_near_solution > 0, state.multipliers, 0), state.penalty
    if weights is not None:
        m, count = len(state.point.rows), len(weights.row_scale)
        needed = penalty.FACTOR * largest(xp.abs(y[m - count : m]) * weights.row_scale)
        weights = weights._replace(parameter=xp.maximum(weights.parameter, needed))
    violation = largest(violations(sizes, state.point))
    attempt = centre.attempt._replace(
        x=state.point.x, violation=violation, step=state.steps, at_saddle=at_saddle
    )
    return state._replace(
        multipliers=y,
        trial=unconditional(x, state.region.radius),
        penalty=weights,
        centre=centre._replace(phase=xp.int32(Phase.OVER), attempt=attempt),
    )


def ends_boxed_turn(state: State, attempt: Attempt) -> Array:
    """In a large problem: the saddle is left, or the budget is spent."""
    left = attempt.at_saddle & (state.region.last_progress > attempt.step + 1)
    return left | _is_spent(state)


def after_boxed_turn(sizes: Sizes, state: State) -> State:
    """Centring starts again. With the budget spent, that only takes it to the better point."""
    centre, x = state.centre, state.point.x
    assert centre is not None
    attempt = centre.attempt
    ends = ends_boxed_turn(state, attempt) & (state.status == RUNNING) & has_handed_over(state)
    worse = largest(violations(sizes, state.point)) > attempt.violation + epsilon(x) ** 0.5
    attempt = attempt._replace(warm=xp.bool_(True), at_saddle=xp.bool_(False))
    centred = state._replace(
        trial=unconditional(xp.where(_is_spent(state) & worse, attempt.x, x), state.region.radius),
        centre=centre._replace(phase=xp.int32(Phase.STARTING), attempt=attempt),
    )
    return choose(ends, centred, state)


def status_at_start(state: State) -> Array:
    return xp.where(_is_spent(state), Status.STALLED.value, state.status)


def _is_spent(state: State) -> Array:
    count = state.region.factorisations
    return xp.bool_(False) if count is None else count >= MAX_FACTORISATIONS

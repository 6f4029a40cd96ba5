"""The state of the interior-point step: its iterate, its direction and its line search."""

from typing import NamedTuple

from jax import Array


class Phase:
    """The phase of a centred solve. In the last, the boxed step has taken over."""

    STARTING, CENTRING, RESTORING, OVER = range(4)


class Iterate(NamedTuple):
    """The slacks, duals and multipliers of the scaled problem, in the order of `slacks.py`."""

    slack: Array
    dual: Array
    multipliers: Array  # y, for the rows and then the bounds


class Direction(NamedTuple):
    """The Newton direction: the changes that a full step would make."""

    x: Array
    iterate: Iterate
    target: Array  # the wanted value of each slack times its dual
    slope: Array  # the slope of φ, and NaN if there is no direction
    max_step_length: Array  # by the fraction to the boundary
    dual_step_length: Array
    # Hessian-vector products, by conjugate gradients since the last trial point
    products: Array | None


class Filter(NamedTuple):
    """Pairs of θ and φ.

    A point must improve on each pair in one of the two. An unused pair is infinite.
    """

    infeasibility: Array
    value: Array
    first_infeasibility: Array


class Barrier(NamedTuple):
    parameter: Array  # μ
    monotone: Array
    progress: Filter  # a filter on θ and the objective, over the points that had a free μ


class LineSearch(NamedTuple):
    step_length: Array  # α
    infeasibility: Array  # θ = ‖r‖₁, at the current point
    value: Array  # φ at the current point
    penalty: Array  # the weight on the residuals of the epigraph rows
    noise: Array  # the rounding error of φ
    slope: Array  # the slope of φ along the uncorrected direction
    corrections: Array  # second-order corrections in the direction that is being tried
    backtracks: Array  # The step has been shortened, so no correction follows.
    residual: Array  # the r that the direction removes
    last_infeasibility: Array  # θ at the last point tried, with the epigraph rows


class Restoration(NamedTuple):
    """The point, violation and μ at which the restoration phase began.

    Outside that phase, `violation` is the one at the last progress.
    """

    x: Array
    violation: Array
    barrier_parameter: Array
    idle_steps: Array  # steps since that progress


class Attempt(NamedTuple):
    """One run of the interior-point step, from one start."""

    x: Array  # the point at which the attempt began, or at which it handed over to the boxed step
    merit: Array  # the merit at the beginning
    violation: Array  # the violation at the hand-over
    step: Array  # the number of the step at `x`
    warm: Array
    monotone: Array  # This is the second attempt, whose μ is monotone throughout.
    at_saddle: Array  # The hand-over was at a point that meets the first-order conditions.


class Needs(NamedTuple):
    """The work that the outcome of the last trial point calls for."""

    direction: Array
    new_search: Array  # The point, μ or the phase has changed, so the direction is no correction.
    new_attempt: Array


class Centre(NamedTuple):
    """Everything that the interior-point step carries from one pass to the next."""

    phase: Array
    attempt: Attempt
    objective_scale: Array
    row_scale: Array  # (m,)
    iterate: Iterate
    barrier: Barrier
    filter: Filter
    direction: Direction
    search: LineSearch
    restoration: Restoration
    relaxation: Array  # how far the bounds are relaxed, as the slacks see them
    shift: Array  # δ of the inertia correction
    damping: Array  # the least δ, as in the Levenberg-Marquardt method
    last_shift: Array  # the last δ that was not zero
    steps_near_solution: Array  # consecutive steps near a solution, or too short to matter
    active: Array  # the bounds that are surely active, once the end is near
    needs: Needs
    boxed_factorisations: Array  # those of the boxed step, for which a large problem has a budget

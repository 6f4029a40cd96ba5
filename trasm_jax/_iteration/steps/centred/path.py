"""Where the centred step stands on the central path, and where it is heading."""

from typing import NamedTuple

from jax import Array


class Phase:
    """Whose turn it is, in a problem that has both the boxed and the centred step."""

    STARTING, CENTRING, RESTORING, OVER = range(4)


class Iterate(NamedTuple):
    """Of the scaled problem. `slacks.py` gives the order of the slacks."""

    slack: Array
    dual: Array
    multipliers: Array  # of the rows and the bounds


class Direction(NamedTuple):
    """The changes that a whole step would make."""

    x: Array
    iterate: Iterate
    target: Array  # for each slack times its dual
    slope: Array  # of φ, and NaN if there is no direction
    max_step_length: Array  # by the fraction to the boundary
    dual_step_length: Array
    products: Array | None  # with the Hessian, by conjugate gradients since the last trial point


class Filter(NamedTuple):
    """A point must improve on each entry in one of the two. An unused entry is infinite."""

    infeasibility: Array
    value: Array
    first_infeasibility: Array


class Barrier(NamedTuple):
    parameter: Array  # μ
    monotone: Array
    progress: Filter  # on θ and the objective, of the points that had a free μ


class LineSearch(NamedTuple):
    step_length: Array  # α
    infeasibility: Array  # θ = ‖r‖₁, at the current point
    value: Array  # φ, likewise
    penalty: Array  # on the residuals of the epigraph rows
    noise: Array  # its rounding error
    slope: Array  # of φ along the plain direction
    corrections: Array  # in the direction that is being tried
    backtracks: Array  # The step has been shortened, so no correction follows.
    residual: Array  # the r that the direction removes
    last_infeasibility: Array  # of the last point tried, with the epigraph rows


class Restoration(NamedTuple):
    """What the restoration phase began with. Outside it, the violation at the last progress."""

    x: Array
    violation: Array
    barrier_parameter: Array
    idle_steps: Array  # since that progress


class Attempt(NamedTuple):
    """A run of the centred step, from one start."""

    x: Array  # at which it began, or at which it handed over
    merit: Array  # at the beginning
    violation: Array  # at the hand-over
    step: Array  # as for x
    warm: Array
    monotone: Array  # It is the second, with a monotone μ throughout.
    at_saddle: Array  # It handed over at a point that meets the first-order conditions.


class Needs(NamedTuple):
    """What the outcome of the last trial point calls for."""

    direction: Array
    new_search: Array  # The point, μ or the phase has changed, so the direction is no correction.
    new_attempt: Array


class Centre(NamedTuple):
    """What the centred step carries."""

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
    relaxation: Array  # of the bounds, as the slacks see them
    shift: Array  # δ
    damping: Array  # the least δ, as in the Levenberg-Marquardt method
    last_shift: Array  # the last that was not zero
    steps_near_solution: Array  # in a row, with any that were too short to matter
    active: Array  # the bounds that are surely active, once the end is near
    needs: Needs
    boxed_factorisations: Array  # by the boxed step of a large problem, which has a budget

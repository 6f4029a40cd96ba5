"""Projected conjugate gradients, for Newton's system when H is known only by its products:

    [ H + D   Aᵀ ] [s]     [ gradient ]
    [ A      -E  ] [λ] = - [ offset   ],    D diagonal, and E = 1/weight.

The preconditioner is the same system with a diagonal for H, so the bounds and the rows are exact in
it. See Gould, Hribar and Nocedal, "On the solution of equality constrained quadratic programming
problems arising in optimization", and for E > 0 Dollar, Gould, Schilders and Wathen, "Implicit-
factorization preconditioning and iterative solvers for regularized saddle-point systems".

The residual is held as r + Aᵀt, and each projection moves the part of r that the rows can bear into
t. So large multipliers never have to cancel.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .arrays import counted, divide, inner
from .backend import xp
from .matrix import Factor

MAX_ITERATIONS = 500


class NewtonSystem(NamedTuple):
    """The system above, with its preconditioner."""

    product: Callable[[Array], Array]  # v -> Hv
    diagonal: Array  # D
    weight: Array  # 0 for a row that takes no part, and infinite for an equality
    stand_in: Array  # the diagonal that stands for H
    preconditioner: Factor


class Result(NamedTuple):
    """The iterate at which conjugate gradients ended."""

    step: Array
    multipliers: Array
    definite: Array  # No direction had a curvature that was zero, negative or NaN.
    direction: Array  # the direction that had such a curvature, or zero
    products: Array


class _Iterate(NamedTuple):
    """The state of the iteration.

    Each pair has a vector over the variables and one over the rows.
    """

    solution: tuple[Array, Array]
    direction: tuple[Array, Array]
    residual: tuple[Array, Array]  # preconditioned
    size: Array  # the squared norm of the residual
    definite: Array


def conjugate_gradients(
    system: NewtonSystem, gradient: Array, offset: Array, accuracy: Array | float
) -> Result:
    """Solve the system approximately.

    The residual falls to `accuracy` times the force that the first step would meet from H.
    """
    product, diagonal, weight, stand_in, preconditioner = system
    pivots, exact = diagonal + stand_in, xp.isinf(weight)
    slack = divide(xp.ones_like(weight), weight)
    first = preconditioner.solve(gradient, offset)
    enough = accuracy**2 * inner(first[0], stand_in * first[0])

    def advance(count: Array, last: _Iterate) -> tuple[Array, _Iterate]:
        """Take one step. The first is the preconditioner's whole step, which meets the rows."""
        (s, y), (p, q), (z, w), size, _ = last
        image = product(p) + diagonal * p
        curvature = inner(p, image) + inner(q, slack * q)
        definite = (count == 0) | (curvature > 0)
        length = xp.where(count == 0, 1, xp.where(definite, size / curvature, 0))
        t = w - length * q
        z, w = preconditioner.solve(length * image - pivots * z, -slack * t)
        # The multiplier of an equality takes up its part of the residual at once.
        solution = s + length * p, y + length * q + xp.where(exact, w + t, 0)
        w = xp.where(exact, 0, w + t)
        following = inner(z, pivots * z) + inner(w, slack * w)
        kept = xp.where(count == 0, 0, following / size)
        direction = xp.where(definite, z + kept * p, p), w + kept * q
        done = ~(definite & (following > enough))
        return done, _Iterate(solution, direction, (z, w), following, definite)

    zero = xp.zeros_like(gradient), xp.zeros_like(offset)
    start = _Iterate(zero, first, first, enough, xp.bool_(True))
    count, end = counted(advance, start, MAX_ITERATIONS)
    definite = end.definite & xp.isfinite(end.size)
    return Result(*end.solution, definite, xp.where(end.definite, 0, end.direction[0]), count)

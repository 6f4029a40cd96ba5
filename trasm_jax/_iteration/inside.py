"""Move a start inside the inequalities, if the functions are not finite on or beyond them.

A limit in `ineq` then protects a logarithm from the first point, as a bound does. The move is that
of Chinneck's constraint consensus method: each row asks for the shortest step that meets its
linearisation, and each variable takes the mean of what the rows that involve it ask.
"""

from jax import Array

from trasm_jax._kernels.arrays import choose, divide
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.matrix import row_lengths

from .acceptance.trust_region import is_finite
from .problem import Point, Sizes
from .stage import PointRequest, Stage, is_stepping
from .state import State
from .units import INSET

MAX_MOVES = 20  # Each move aims half as far inside as the last, so that a thin region is found too.


class MoveInside(Stage):
    """Evaluate the start, and move it until it is finite.

    The stage leaves the result as the current point, for a step rule to accept.
    """

    def applies(self, state: State) -> bool:
        return state.moves is not None

    def is_due(self, state: State) -> Array:
        return is_stepping(state) & (state.steps < 0) & state.trial.pending

    def trial_point(self, state: State) -> PointRequest:
        return PointRequest(state.trial.x)

    def accept_or_reject(self, state: State, new: Point) -> State:
        """Keep a finite point, or move on.

        When no move is left, the start is evaluated again, so that the failure is reported there.
        """
        assert state.moves is not None
        start, moves, bounds = state.point.x, state.moves + 1, self.problem.bounds
        done = is_finite(new) | (state.moves > 0) & (state.trial.x == start).all()
        inset = 2 * INSET * 0.5 ** moves.astype(start.dtype)
        x = new.x + _consensus(self.problem.sizes, new, inset)
        x = x if bounds is None else xp.clip(x, *bounds)
        usable = (x != new.x).any() & xp.isfinite(x).all() & (moves <= MAX_MOVES)
        trial = state.trial._replace(x=xp.where(usable & ~done, x, start), pending=~done)
        return state._replace(point=choose(done, new, state.point), trial=trial, moves=moves)


def _consensus(sizes: Sizes, point: Point, inset: Array) -> Array:
    """The step that takes each unmet row `inset` units inside."""
    unmet = ((point.rows >= 0) & sizes.own_inequalities()).astype(point.x.dtype)
    one = xp.ones_like(point.x)
    rows = point.jacobian.scaled(unmet, one)
    wanted = xp.where(unmet > 0, point.rows, 0)
    wanted = wanted + inset * row_lengths(rows, xp.where(point.x == 0, 1, xp.abs(point.x)))
    asked = rows.tdot(divide(wanted, row_lengths(rows, one) ** 2))
    return -divide(asked, rows.map(lambda entries: xp.abs(xp.sign(entries))).tdot(unmet))

"""What a stage of the loop provides.

XLA compiles the user's functions again at every place that calls them. So a stage does not call
them. It asks for a point and for a Hessian, and the loop answers every stage from the same place.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from .problem import Point, Problem
from .state import Options, State, Stop


class PointRequest(NamedTuple):
    """The arguments of `Problem.evaluate`. Unless `wanted`, the answer is the current point."""

    x: Array
    tight: Array | bool = True
    wanted: Array | bool = True


class HessianRequest(NamedTuple):
    """The arguments of `Problem.hessian`. Unless `wanted`, the answer must not be read."""

    x: Array
    multipliers: Array
    factor: Array
    wanted: Array | bool = True


@dataclass(frozen=True)
class Stage:
    """One kind of work.

    A pass of the loop calls the last four methods in turn, and by default each does nothing.
    """

    problem: Problem
    options: Options
    tol: Array

    # The loop may pause before such a stage, once it has taken the steps that were asked for.
    takes_steps: ClassVar[bool] = False

    def applies(self, state: State) -> bool:
        """Whether the problem can ever reach this stage, judged by the state's structure alone."""
        raise NotImplementedError

    def is_due(self, state: State) -> Array:
        """Whether the stage has work to do. If several have, the first in the table runs."""
        raise NotImplementedError

    def entered(self, state: State) -> State:
        """The state with any working memory that the stage needs while the loop runs."""
        return state

    def trial_point(self, state: State) -> PointRequest | None:
        return None

    def accept_or_reject(self, state: State, new: Point) -> State:
        return state

    def linearise(self, state: State) -> tuple[Any, HessianRequest | None]:
        """Whatever `propose` needs from the first derivatives, and the Hessian that it wants."""
        return None, None

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        return state


def is_stepping(state: State) -> Array:
    """Whether the solve has not stopped, and no probe has to come before its next step."""
    running = state.stop == Stop.RUNNING
    return running if state.probes is None else running & (state.probes.sides_left == 0)

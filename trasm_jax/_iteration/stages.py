"""The table of stages, and the choice among them in each pass of the loop."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from jax import Array

from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.branching import least_in_batch, switch, switch_optional

from .inside import MoveInside
from .problem import Point, Problem
from .stage import Stage
from .state import Options, State
from .steps.centred.iteration import CentredStep, FirstSlacks
from .steps.iteration import TrustRegionStep
from .termination.certificate import GradientSampling
from .termination.plateau import Saturation
from .termination.probes import Probe

STAGES: tuple[type[Stage], ...] = (
    MoveInside,
    FirstSlacks,
    CentredStep,
    TrustRegionStep,
    Probe,
    Saturation,
    GradientSampling,
)


def stages_of(
    problem: Problem,
    options: Options,
    tol: Array,
    state: State,
    kinds: Collection[type[Stage]] = STAGES,
) -> list[Stage]:
    """The stages of these kinds that the problem can come to, in the order of the table."""
    stages = (kind(problem, options, tol) for kind in STAGES if kind in kinds)
    return [stage for stage in stages if stage.applies(state)]


def due(stages: Sequence[Stage], state: State, until: Array) -> Array:
    """The index of the first stage that is due, or the number of stages if none is."""
    may_step, index = (state.steps < until) | ~state.trial.pending, xp.int32(len(stages))
    for k, stage in reversed([*enumerate(stages)]):
        holds = stage.is_due(state) & may_step if stage.takes_steps else stage.is_due(state)
        index = xp.where(holds, xp.int32(k), index)
    return index


def has_turn(stages: Sequence[Stage], state: State, until: Array) -> Array:
    """Whether a stage is due.

    A vectorised batch would run every branch of a choice that differs among its members. So the
    whole batch takes the earliest stage that any member is due for, and the other members wait.
    """
    own = due(stages, state, until)
    return (own < len(stages)) & (own == least_in_batch(own))


class Turn:
    """The methods of the stage that is due, which in compiled code is known only at run time."""

    def __init__(self, stages: Sequence[Stage], state: State, until: Array) -> None:
        self._stages, self._index = stages, least_in_batch(due(stages, state, until))

    def trial_point(self, state: State) -> Any:
        return self._request(lambda stage: (None, stage.trial_point(state)))[1]

    def accept_or_reject(self, state: State, new: Point) -> State:
        return switch(self._index, [partial(s.accept_or_reject, state, new) for s in self._stages])

    def linearise(self, state: State) -> tuple[Any, Any]:
        """Each stage's linearisation in a list, and the due stage's request for a Hessian."""
        return self._request(lambda stage: stage.linearise(state))

    def propose(self, state: State, new: Point, linearised: Any, hessian: Any) -> State:
        pairs = zip(self._stages, linearised, strict=True)
        branches = [partial(stage.propose, state, new, own, hessian) for stage, own in pairs]
        return switch(self._index, branches)

    def _request(self, method: Any) -> tuple[Any, Any]:
        return switch_optional(self._index, [partial(method, stage) for stage in self._stages])

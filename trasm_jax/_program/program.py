"""One problem's compiled solver: from flat inputs, through the iteration, to a `Solution`."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.flat import FlatProblem, Storage
from .._derivatives.modes import Modes
from .._derivatives.sensitivity import differentiable
from .._inputs.layout import flatten
from .._iteration.loop import iterate
from .._iteration.outcome import Account, Outcome, account, conclude
from .._iteration.start import Warm, start
from .._iteration.state import Options, State
from .._solution import Multipliers, Solution
from .._tracing.functions import Functions
from .cpu import for_cpu


class Inputs(NamedTuple):
    """Everything that may change between calls without a compilation."""

    x0: Sequence[Any]  # leaves
    parameters: Sequence[Any]
    bounds: Any  # (2, n) or None
    tol: Any
    max_steps: Any
    warm: tuple[Multipliers, Array] | None


@contextlib.contextmanager
def _usual_promotion() -> Iterator[None]:
    """A user's strict settings are meant for the user's functions, which are traced already."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def _undifferentiated(function: Callable) -> Callable:
    """The iteration is never differentiated: the derivatives come from its result."""
    return lambda *arguments: for_cpu(function)(*lax.stop_gradient(arguments))


@dataclass(frozen=True, eq=False)
class Program:
    """Everything that is compiled in. Equal problems share one instance."""

    functions: Functions
    modes: Modes
    storage: Storage
    options: Options

    @cached_property
    def solve(self) -> Any:
        def whole(inputs: Inputs) -> tuple[Outcome, Account]:
            return self._conclude(inputs, self._run(inputs, self._start(inputs), inputs.max_steps))

        return jax.jit(lambda inputs: self._finish(inputs, *_undifferentiated(whole)(inputs)))

    @cached_property
    def begin(self) -> Any:
        return jax.jit(lambda inputs: self._start(lax.stop_gradient(inputs)))

    @cached_property
    def advance(self) -> Any:
        """(inputs, state, until) -> the state after `until` steps in all."""
        return jax.jit(_undifferentiated(self._run))

    @cached_property
    def report(self) -> Any:
        conclude = _undifferentiated(self._conclude)
        return jax.jit(lambda inputs, state: self._finish(inputs, *conclude(inputs, state)))

    def problem(self, parameters: Sequence[Any], bounds: Any) -> FlatProblem:
        box = None if bounds is None else (bounds[0], bounds[1])
        return FlatProblem(self.functions, self.modes, self.storage, parameters, box)

    @_usual_promotion()
    def _start(self, inputs: Inputs) -> State:
        dtype, warm = self.functions.dtype, None
        if inputs.warm is not None:
            multipliers, memory = inputs.warm
            used = multipliers[:3] if inputs.bounds is None else multipliers
            warm = Warm(flatten(jax.tree.leaves(used), dtype), memory.astype(dtype))
        problem = self.problem(inputs.parameters, inputs.bounds)
        return start(problem, self.options, flatten(inputs.x0, dtype), warm)

    @_usual_promotion()
    def _run(self, inputs: Inputs, state: State, until: Array) -> State:
        problem = self.problem(inputs.parameters, inputs.bounds)
        tol = jnp.asarray(inputs.tol, self.functions.dtype)
        return iterate(problem, self.options, state, tol, jnp.minimum(until, inputs.max_steps))

    @_usual_promotion()
    def _conclude(self, inputs: Inputs, state: State) -> tuple[Outcome, Account]:
        return conclude(self.problem(inputs.parameters, inputs.bounds), state), account(state)

    @_usual_promotion()
    def _finish(self, inputs: Inputs, outcome: Outcome, record: Account) -> Solution:
        """Attach the derivatives, and restore the user's shapes."""
        layout, history = self.functions.layout, record.history
        data = (inputs.parameters, inputs.bounds)
        outcome = differentiable(self.problem, data, outcome, record.unit)
        layouts = (*self.functions.outputs, layout, layout)
        y, end, parts = outcome.multipliers, 0, []
        y = jnp.pad(y, (0, sum(part.size for part in layouts) - len(y)))
        for part in layouts:
            parts.append(part.unflatten(y[end : end + part.size]))
            end += part.size
        return Solution(
            x=layout.unflatten(outcome.x),
            objective=outcome.objective,
            status=outcome.status,
            steps=jnp.maximum(record.steps, 0),
            evaluations=record.steps + 1,
            multipliers=Multipliers(*parts),
            stationarity=record.stationarity,
            violation=outcome.violation,
            history=history
            and history._replace(
                x=layout.unflatten(history.x), unit=layout.unflatten(history.unit)
            ),
            _memory=record.memory,
        )

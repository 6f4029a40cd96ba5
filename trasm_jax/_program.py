"""One problem's compiled solver: from flat inputs, through the iteration, to a `Solution`."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._iteration.loop import iterate
from ._iteration.start import Warm, remember, start
from ._iteration.state import Options, State
from ._iteration.outcome import Outcome, conclude
from ._problem.flat import FlatProblem, Storage
from ._problem.layout import flatten
from ._problem.modes import Modes
from ._problem.sensitivity import differentiable
from ._problem.tracing import Functions
from ._solution import Multipliers, Solution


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


@dataclass(frozen=True, eq=False)
class Program:
    """Everything that is compiled in. Equal problems share one instance."""

    functions: Functions
    modes: Modes
    storage: Storage
    options: Options

    @cached_property
    def is_plain(self) -> bool:
        return True

    @cached_property
    def solve(self) -> Any:
        return jax.jit(self._solve)

    @cached_property
    def init(self) -> Any:
        return jax.jit(lambda inputs: self.run(inputs, self.start(inputs), jnp.int32(0)))

    @cached_property
    def step(self) -> Any:
        return jax.jit(lambda inputs, state: self.run(inputs, state, state.steps + 1))

    @cached_property
    def report(self) -> Any:
        return jax.jit(self.finish)

    def _solve(self, inputs: Inputs) -> Solution:
        return self.finish(inputs, self.run(inputs, self.start(inputs), inputs.max_steps))

    def problem(self, parameters: Sequence[Any], bounds: Any) -> FlatProblem:
        box = None if bounds is None else (bounds[0], bounds[1])
        return FlatProblem(self.functions, self.modes, self.storage, parameters, box)

    @_usual_promotion()
    def start(self, inputs: Inputs) -> State:
        inputs, dtype, warm = lax.stop_gradient(inputs), self.functions.dtype, None
        if inputs.warm is not None:
            multipliers, memory = inputs.warm
            used = multipliers[:3] if inputs.bounds is None else multipliers
            warm = Warm(flatten(jax.tree.leaves(used), dtype), memory.astype(dtype))
        problem = self.problem(inputs.parameters, inputs.bounds)
        return start(problem, self.options, flatten(inputs.x0, dtype), warm)

    @_usual_promotion()
    def run(self, inputs: Inputs, state: State, until: Array) -> State:
        """The iteration is never differentiated: `finish` attaches the derivatives."""
        inputs = lax.stop_gradient(inputs)
        problem = self.problem(inputs.parameters, inputs.bounds)
        tol = jnp.asarray(inputs.tol, self.functions.dtype)
        return iterate(problem, self.options, state, tol, jnp.minimum(until, inputs.max_steps))

    @_usual_promotion()
    def finish(self, inputs: Inputs, state: State) -> Solution:
        data = (inputs.parameters, inputs.bounds)
        outcome = conclude(self.problem(*lax.stop_gradient(data)), state)
        outcome = differentiable(self.problem, data, outcome, state.units.x)
        return self._shape(outcome, state)

    def _shape(self, outcome: Outcome, state: State) -> Solution:
        layout, history = self.functions.layout, state.history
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
            steps=jnp.maximum(state.steps, 0),
            evaluations=state.steps + 1,
            multipliers=Multipliers(*parts),
            stationarity=state.stationarity,
            violation=outcome.violation,
            history=history and history._replace(x=layout.unflatten(history.x), unit=layout.unflatten(history.unit)),
            _memory=remember(state),
        )

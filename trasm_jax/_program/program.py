"""One problem's solver: from flat inputs, through the iteration, to a `Solution`."""

import contextlib
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from trasm_jax._derivatives.flattened import FlatProblem
from trasm_jax._derivatives.host import HostProblem
from trasm_jax._derivatives.matrix_free import ProductStorage
from trasm_jax._derivatives.modes import Modes
from trasm_jax._derivatives.sensitivity import differentiable
from trasm_jax._derivatives.storage import Storage
from trasm_jax._inputs.layout import flatten
from trasm_jax._iteration.loop import iterate
from trasm_jax._iteration.outcome import Outcome, Statistics, statistics
from trasm_jax._iteration.stage import Stage
from trasm_jax._iteration.stages import STAGES, stages_of
from trasm_jax._iteration.start import start
from trasm_jax._iteration.state import Options, State, Status, Stop
from trasm_jax._jaxprs.read import equations
from trasm_jax._jaxprs.source import described
from trasm_jax._kernels.backend import is_uncompiled, lax, xp
from trasm_jax._tracing.functions import Functions
from trasm_jax._tracing.reformulation import Reformulation
from trasm_jax._versions.names import eval_context
from trasm_jax._versions.varying import locally

from .diagnosis.blame import diagnose
from .diagnosis.cause import encoded
from .diagnosis.verification import Verified, verified
from .execution.clock import Deadline
from .execution.compiled import Compiled
from .execution.device import for_device
from .execution.uncompiled import from_python
from .execution.warm import remembered, vector_size, warm_start
from .solution import Multipliers, Solution


class Inputs(NamedTuple):
    """Everything that may change between calls without a compilation."""

    x0: Sequence[Any]  # the leaves of the start
    parameters: Sequence[Any]
    bounds: Any  # (2, n) or None
    tol: Any
    max_steps: Any
    warm: Any  # the vector of `execution/warm.py`
    places: Any  # where the user wrote each remaining kink, and each rewritten result, or None


def is_done(state: State, inputs: Inputs) -> Array:
    return (state.stop != Stop.RUNNING) | (state.steps >= inputs.max_steps)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Restore JAX's default promotion rules.

    A user's strict settings are meant for the user's functions, which are traced already.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@dataclass(frozen=True, eq=False)
class Program:
    """Everything that is fixed for a problem. Equal problems share one instance."""

    form: Reformulation
    modes: Modes
    storage: Storage
    options: Options
    is_sparse: bool
    # builds it without its rewrites
    as_written: Callable[["Program", Inputs], tuple["Program", Inputs]]
    _made: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def functions(self) -> Functions:
        return self.form.user

    @property
    def by_products(self) -> bool:
        return isinstance(self.storage, ProductStorage)

    def places(self, functions: Functions) -> np.ndarray | None:
        """The encoded source lines of the kinks, for messages.

        Equal functions may have been written elsewhere, so these are an input and not a constant.
        """
        if not self.form.remaining + self.form.rewritten:
            return None
        pairs = zip(equations(self.functions.jaxpr), equations(functions.jaxpr), strict=True)
        theirs = {id(mine): other for mine, other in pairs}
        sites = zip(self.form.remaining, self.form.remarks, strict=True)
        texts = [described(theirs[id(site)], remark) for site, remark in sites]
        texts += [described(theirs[id(site)]) for site in self.form.rewritten]
        return np.stack([*map(encoded, texts)])

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Keep something that is made from this program, for no longer than the program."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @cached_property
    def cold_start(self) -> Array:
        """The `warm` input of a call that has no warm start."""
        with eval_context():
            return jax.device_put(np.zeros(vector_size(self.form), self.form.dtype))

    @cached_property
    def begin(self) -> Callable[[Inputs], State]:
        return self._runnable(lambda inputs: self.started(lax.stop_gradient(inputs)))

    @cached_property
    def advance(self) -> Callable[[Inputs, State, Any], State]:
        """A function that runs a state on until it has taken so many steps in all."""
        return self._runnable(self._undifferentiated(self.run))

    @cached_property
    def report(self) -> Callable[[Inputs, State], Solution]:
        def report(inputs: Inputs, state: State) -> Solution:
            return self.finished(inputs, *self._undifferentiated(self.diagnosed)(inputs, state))

        return self._runnable(report)

    @cached_property
    def whole(self) -> Callable[[Inputs], Solution]:
        """The whole solve as one function. If it is compiled, it holds every stage."""

        def iterated(inputs: Inputs) -> tuple[Outcome, Statistics, Array]:
            return self.diagnosed(inputs, self.run(inputs, self.started(inputs), inputs.max_steps))

        def solve(inputs: Inputs) -> Solution:
            return self.finished(inputs, *self._undifferentiated(iterated)(inputs))

        return self._runnable(solve)

    def until(self, inputs: Inputs, deadline: Deadline) -> tuple[Solution, Array]:
        """`whole` for an uncompiled solve, and whether it ended before the deadline."""

        def solve(inputs: Inputs) -> tuple[Solution, Array]:
            state = self.run(inputs, self.started(inputs), xp.int32(0))
            while not is_done(state, inputs) and deadline.remaining > 0:
                state = self.run(inputs, state, state.steps + 1)
            return self.finished(inputs, *self.diagnosed(inputs, state)), is_done(state, inputs)

        return from_python(solve, self.form.dtype)(inputs)

    def _undifferentiated(self, function: Callable) -> Callable:
        """A function of the iteration, with no derivative through it.

        The derivatives of a solution come from its optimality conditions.
        """

        def run(*arguments: Any) -> Any:
            if is_uncompiled():
                return function(*arguments)
            return for_device(function, on_host=self.is_sparse)(*lax.stop_gradient(arguments))

        return run

    def _runnable(self, function: Callable) -> Callable:
        if self.options.jit:
            return Compiled(locally(function))
        return from_python(function, self.form.dtype)

    @cached_property
    def _methods(self) -> Compiled:
        """The problem's methods for an uncompiled solve, each compiled alone and called by name."""

        @usual_promotion()
        def method(name: str, parameters: Sequence[Any], bounds: Any, *arguments: Any) -> Any:
            return getattr(self.problem(parameters, bounds), name)(*arguments)

        return Compiled(method, quick=True, by_name=True)

    def problem(self, parameters: Sequence[Any], bounds: Any) -> FlatProblem:
        widen = self.form.widen
        box = None if bounds is None else (widen(bounds[0], -np.inf), widen(bounds[1], np.inf))
        problem = FlatProblem(self.form, self.modes, self.storage, parameters, box)
        if not is_uncompiled():
            return problem
        on_host: Any = HostProblem(
            problem, lambda name, *arguments: self._methods(name, parameters, bounds, *arguments)
        )
        return on_host

    @usual_promotion()
    def started(self, inputs: Inputs) -> State:
        form, problem = self.form, self.problem(inputs.parameters, inputs.bounds)
        warm = warm_start(form, inputs.warm, inputs.bounds is not None)
        return start(problem, self.options, form.widen(flatten(inputs.x0, form.dtype)), warm)

    def stages(
        self, inputs: Inputs, state: State, kinds: Collection[type[Stage]] = STAGES
    ) -> list[Stage]:
        problem = self.problem(inputs.parameters, inputs.bounds)
        tol = xp.asarray(inputs.tol, self.form.dtype)
        return stages_of(problem, self.options, tol, state, kinds)

    @usual_promotion()
    def run(
        self, inputs: Inputs, state: State, until: Array, kinds: Collection[type[Stage]] = STAGES
    ) -> State:
        """The loop, with the stages of these kinds."""
        stages = self.stages(inputs, state, kinds)
        return iterate(stages[0].problem, stages, state, xp.minimum(until, inputs.max_steps))

    @usual_promotion()
    def concluded(self, inputs: Inputs, state: State) -> tuple[Verified, Statistics]:
        problem = self.problem(inputs.parameters, inputs.bounds)
        answer = verified(problem, state, xp.asarray(inputs.tol, self.form.dtype))
        record = statistics(state, answer.outcome.status)
        if self.form.remaining:  # The diagnosis looks for the kink from one more point.
            probes = (answer.outcome.status != Status.CONVERGED.value) & (state.steps > 0)
            record = record._replace(evaluations=record.evaluations + probes)
        return answer, record

    @usual_promotion()
    def diagnosed(self, inputs: Inputs, state: State) -> tuple[Outcome, Statistics, Array]:
        """The outcome and the statistics, with the cause of a failure."""
        answer, record = self.concluded(inputs, state)
        problem = self.problem(inputs.parameters, inputs.bounds)
        return answer.outcome, record, diagnose(problem, state, answer, inputs.places)

    @usual_promotion()
    def finished(
        self, inputs: Inputs, outcome: Outcome, record: Statistics, cause: Any
    ) -> Solution:
        """Attach the derivatives, and restore the user's shapes."""
        layout, history = self.functions.layout, record.history
        data = (inputs.parameters, inputs.bounds)
        if self.options.jit:
            outcome = differentiable(self.problem, data, outcome, record.unit)
        layouts = (*self.functions.outputs, layout, layout)
        y, end, parts = self.form.narrow_rows(outcome.multipliers), 0, []
        y = xp.pad(y, (0, sum(part.size for part in layouts) - len(y)))
        for part in layouts:
            parts.append(part.unflatten(y[end : end + part.size]))
            end += part.size
        return Solution(
            x=layout.unflatten(outcome.x),
            objective=outcome.objective,
            status=outcome.status,
            steps=xp.maximum(record.steps, 0),
            evaluations=record.evaluations,
            multipliers=Multipliers(*parts),
            stationarity=record.stationarity,
            violation=outcome.violation,
            history=history
            and history._replace(
                x=layout.unflatten(history.x), unit=layout.unflatten(history.unit)
            ),
            _memory=remembered(self.form, record.memory, lax.stop_gradient(outcome.multipliers)),
            _cause=cause,
            _scaled_norm=history and xp.bool_(self.options.as_published),
        )

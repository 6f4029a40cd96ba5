"""Run a solve from Python, in slices of time, since nothing can interrupt compiled code.

Between slices the state leaves the program as one vector, so a solve that ends within its first
slice pays for one more array. The digits do not depend on where the slices end.

The host also sees which stage is due. So a slice holds only the stages that go with that one, and
the rest, like the diagnosis of a failure, are compiled only when a solve comes to them.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._derivatives.storage import DenseStorage
from trasm_jax._iteration.inside import MoveInside
from trasm_jax._iteration.stage import Stage
from trasm_jax._iteration.stages import STAGES, due
from trasm_jax._iteration.state import Status
from trasm_jax._iteration.steps.centred.iteration import CentredStep, FirstSlacks
from trasm_jax._iteration.steps.centred.selection import is_large
from trasm_jax._iteration.steps.iteration import TrustRegionStep
from trasm_jax._iteration.termination.judge import OUT_OF_TIME
from trasm_jax._iteration.termination.probes import Probe
from trasm_jax._kernels.arrays import choose
from trasm_jax._versions.names import is_transformed

from ..diagnosis.cause import SIZE, is_misread
from ..diagnosis.verification import in_place_of
from ..program import Inputs, Program, usual_promotion
from ..solution import Solution
from .clock import Deadline
from .compiled import Compiled
from .device import for_device
from .packing import pack, packed_shape, reader, unpack

SLICE_SECONDS = 0.2  # The time that one slice should take.
MAX_DOUBLINGS = 20
KEPT_BYTES = 2**20  # A larger blank state is made anew for each solve.
# How a solve ends. Until it does, the code is the index in STAGES of the stage that is due.
MISREAD, FAILED, CONVERGED = -3, -2, -1

# The stages that every solve by a step rule needs. Each other stage is compiled alone.
CENTRED = (MoveInside, FirstSlacks, CentredStep, Probe)
TRUST_REGION = (MoveInside, TrustRegionStep, Probe)


def run(program: Program, inputs: Inputs, seconds: float = math.inf) -> Solution:
    """Solve a problem, in slices if it is compiled and the host is in control."""
    if program.options.jit:
        return program.whole(inputs) if is_transformed() else _run(program, inputs, seconds)[0]
    deadline = Deadline(seconds)
    solution, ended = (
        program.until(inputs, deadline) if seconds < math.inf else (program.whole(inputs), True)
    )
    if not ended:
        return _out_of_time(solution)
    if not is_misread(solution._cause):
        return solution
    return in_place_of(solution, run(*program.as_written(program, inputs), deadline.remaining))


def run_and_linearise(program: Program, inputs: Inputs) -> tuple[Solution, np.ndarray | None]:
    """The solution, and the transposed Jacobian of c if the last state holds it as it is."""
    plain = isinstance(program.storage, DenseStorage) and program.form.lifted is None
    if is_transformed() or not (plain and program.options.jit):
        return run(program, inputs), None
    solution, solver, saved = _run(program, inputs)
    return solution, solver.jacobian(saved)[:, : program.functions.sizes.terms]


def _out_of_time(solution: Solution) -> Solution:
    """The solution with `TIME_LIMIT`.

    No cause is looked for, since that would take more time, and at first a compilation.
    """
    status, cause = jax.device_put((np.int32(OUT_OF_TIME), np.zeros(SIZE, np.int32)))
    return dataclasses.replace(solution, status=status, _cause=cause)


def _run(
    program: Program, inputs: Inputs, seconds: float = math.inf
) -> tuple[Solution, "_Solver", Array]:
    key = _Solver, inputs.bounds is None
    solver = program.once(key, lambda: _Solver(program, inputs))
    deadline = Deadline(seconds)
    solution, saved, end = solver(inputs, deadline)
    if end != MISREAD:
        return solution, solver, saved
    again, solver, saved = _run(*program.as_written(program, inputs), deadline.remaining)
    return in_place_of(solution, again), solver, saved


class _Solver:
    """Run one program in slices.

    Between them it saves the state and a flag as one vector, in which all zeros mean the start.
    """

    def __init__(self, program: Program, inputs: Inputs) -> None:
        self._program = program
        self._like = jax.eval_shape(lambda i: (program.started(i), jnp.bool_(True)), inputs)
        first = TRUST_REGION if self._like[0].centre is None else CENTRED
        # The quick options can double the time of a large problem's gathers and scatters.
        large = first is CENTRED and is_large(program.form.sizes, self._like[0].point)
        self._first = _Slices(functools.partial(self._slice, first, True), quick=not large)
        self._slices = [
            self._first
            if kind in first
            else _Slices(functools.partial(self._slice, (kind,), False), quick=True)
            for kind in STAGES
        ]
        self._diagnose = Compiled(self._cause, quick=True)
        self.jacobian = reader(self._like, lambda saved: saved[0].point.jacobian.values)
        self._shape = shape = packed_shape(self._like)
        self._blank = self._zeros() if shape.size * shape.dtype.itemsize <= KEPT_BYTES else None

    def __call__(self, inputs: Inputs, deadline: Deadline) -> tuple[Solution, Array, int]:
        saved = self._zeros() if self._blank is None else self._blank
        solution, saved, end = self._first(inputs, saved, deadline)
        while end >= 0:
            if deadline.remaining <= 0:
                return _out_of_time(solution), saved, end
            solution, saved, end = self._slices[end](inputs, saved, deadline)
        if _no_cause().is_deleted():  # A user has donated a solution that held it.
            _no_cause.cache_clear()
        cause = _no_cause() if end == CONVERGED else self._diagnose(inputs, saved)
        return dataclasses.replace(solution, _cause=cause), saved, end

    def _zeros(self) -> Array:
        return jax.device_put(np.zeros(self._shape.shape, self._shape.dtype))

    def _slice(
        self,
        kinds: tuple[type[Stage], ...],
        starts: bool,
        inputs: Inputs,
        saved: Array,
        steps: Array,
    ) -> tuple[Solution, Array, Array]:
        """Take up to `steps` more steps.

        The last result holds the number taken, and the code of what comes next.
        """
        program = self._program

        def some(inputs: Inputs, saved: Array, steps: Array) -> tuple[Any, Array, Array]:
            state, begun = unpack(saved, self._like)
            state = choose(begun, state, program.started(inputs)) if starts else state
            before = jnp.maximum(state.steps, 0)
            until = before + jnp.minimum(steps, inputs.max_steps - before)
            state = program.run(inputs, state, until, kinds)
            (outcome, differs, _), record = program.concluded(inputs, state)
            ended = jnp.where(outcome.status == Status.CONVERGED.value, CONVERGED, FAILED)
            stages = program.stages(inputs, state)
            codes = [STAGES.index(type(stage)) for stage in stages]
            codes = jnp.array([*codes, jnp.where(differs.any(), MISREAD, ended)], np.int32)
            following = codes[due(stages, state, inputs.max_steps)]
            progress = jnp.stack([state.steps - before, following])
            return (outcome, record), pack((state, jnp.bool_(True))), progress

        with usual_promotion():
            (outcome, record), saved, progress = for_device(some, plain_call=True)(
                inputs, saved, steps
            )
        return program.finished(inputs, outcome, record, None), saved, progress

    def _cause(self, inputs: Inputs, saved: Array) -> Array:
        return self._program.diagnosed(inputs, unpack(saved, self._like)[0])[2]


class _Slices:
    """The slices of one set of stages. Their length carries over to the next solve."""

    def __init__(self, one_slice: Callable, quick: bool) -> None:
        self._slice, self._steps_a_second = Compiled(one_slice, quick), 0.0

    def __call__(
        self, inputs: Inputs, saved: Array, deadline: Deadline
    ) -> tuple[Solution, Array, int]:
        """Run one slice."""
        fitting = int(max(1, min(SLICE_SECONDS, deadline.remaining) * self._steps_a_second))
        began, steps = time.perf_counter(), _power(min(fitting.bit_length() - 1, MAX_DOUBLINGS))
        solution, saved, progress = self._slice(inputs._replace(places=None), saved, steps)
        taken, end = np.asarray(progress).tolist()
        self._steps_a_second = max(taken, 1) / max(time.perf_counter() - began, 1e-9)
        return solution, saved, end


@functools.cache
def _power(doublings: int) -> Array:
    return jax.device_put(np.int32(2**doublings))


@functools.cache
def _no_cause() -> Array:
    return jax.device_put(np.zeros(SIZE, np.int32))

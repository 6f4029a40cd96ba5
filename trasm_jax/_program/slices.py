"""Run a solve from Python, in slices of time, since nothing can interrupt compiled code.

Between slices the state leaves the program as one vector, so a solve that ends within its first
slice pays for one more array. The digits do not depend on where the slices end.

The host also sees what the solve needs next. So the boxed step of a centred problem, and the
diagnosis of a failure, are compiled only when a solve comes to them.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._cause import SIZE
from .._derivatives.flat import DenseStorage
from .._iteration.loop import has_handed_over, iterate_boxed, iterate_centred
from .._iteration.state import State, Status
from .._kernels.arrays import choose
from .._solution import Solution
from .._versions.names import is_transformed
from .compiled import Compiled
from .cpu import for_cpu
from .packing import pack, packed_shape, reader, unpack
from .program import Inputs, Program, is_done, usual_promotion

SECONDS = 0.2  # The aim for one slice.
MAX_DOUBLINGS = 20
KEPT_BYTES = 2**20  # A larger blank state is made anew for each solve.
GOES_ON, HANDED_OVER, FAILED, CONVERGED = range(4)


def run(program: Program, inputs: Inputs) -> Solution:
    """Under a transformation the host sees nothing, and the solve is one program."""
    return program.whole(inputs) if is_transformed() else _solver(program, inputs)(inputs)[0]


def run_and_linearise(program: Program, inputs: Inputs) -> tuple[Solution, np.ndarray | None]:
    """Also the transposed Jacobian of c at the last iterate, if the state holds it as it is."""
    plain = isinstance(program.storage, DenseStorage) and program.posed.lifted is None
    if is_transformed() or not plain:
        return run(program, inputs), None
    solver = _solver(program, inputs)
    solution, saved = solver(inputs)
    return solution, solver.jacobian(saved)[:, : program.functions.sizes.terms]


def _solver(program: Program, inputs: Inputs) -> "_Solver":
    key = _Solver, inputs.bounds is None, inputs.warm is None
    return program.once(key, lambda: _Solver(program, inputs))


class _Solver:
    """What is saved between slices is the state and a flag. All zeros mean the start."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        self._program = program
        self._like = jax.eval_shape(lambda i: (program.started(i), jnp.bool_(True)), inputs)
        loops = [iterate_centred] * (self._like[0].centre is not None) + [iterate_boxed]
        self._stages = [
            _Stage(functools.partial(self._slice, loop, loop is loops[0])) for loop in loops
        ]
        self._diagnose = Compiled(self._cause, outermost=True)
        self.jacobian = reader(self._like, lambda saved: saved[0].point.jacobian.values)
        self._shape = shape = packed_shape(self._like)
        self._blank = self._zeros() if shape.size * shape.dtype.itemsize <= KEPT_BYTES else None

    def __call__(self, inputs: Inputs) -> tuple[Solution, Array]:
        saved = self._zeros() if self._blank is None else self._blank
        solution, saved, end = self._stages[0](inputs, saved)
        if end == HANDED_OVER:
            solution, saved, end = self._stages[1](inputs, saved)
        cause = _no_cause() if end == CONVERGED else self._diagnose(inputs, saved)
        return dataclasses.replace(solution, _cause=cause), saved

    def _zeros(self) -> Array:
        return jax.device_put(np.zeros(self._shape.shape, self._shape.dtype))

    def _slice(
        self, loop: Callable, starts: bool, inputs: Inputs, saved: Array, steps: Array
    ) -> tuple[Solution, Array, Array]:
        """Take up to `steps` more steps. The last result is how many it took, and how it ended."""
        program = self._program

        def some(inputs: Inputs, saved: Array, steps: Array) -> tuple[Any, Array, Array]:
            state, begun = unpack(saved, self._like)
            state = choose(begun, state, program.started(inputs)) if starts else state
            before = jnp.maximum(state.steps, 0)
            until = before + jnp.minimum(steps, inputs.max_steps - before)
            state = program.run(inputs, state, until, loop)
            progress = jnp.stack([state.steps - before, _end(inputs, state, loop)])
            return program.concluded(inputs, state), pack((state, jnp.bool_(True))), progress

        with usual_promotion():
            (outcome, record), saved, progress = for_cpu(some)(inputs, saved, steps)
        return program.finished(inputs, outcome, record, None), saved, progress

    def _cause(self, inputs: Inputs, saved: Array) -> Array:
        return self._program.diagnosed(inputs, unpack(saved, self._like)[0])[2]


def _end(inputs: Inputs, state: State, loop: Callable) -> Array:
    unfinished = GOES_ON
    if loop is iterate_centred:
        unfinished = jnp.where(has_handed_over(state), HANDED_OVER, GOES_ON)
    ended = jnp.where(state.status == Status.CONVERGED.value, CONVERGED, FAILED)
    return jnp.where(is_done(state, inputs), ended, unfinished)


class _Stage:
    """The slices of one step rule. Their length carries over to the next solve."""

    def __init__(self, one_slice: Callable) -> None:
        self._slice, self._doublings = Compiled(one_slice, outermost=True), 0

    def __call__(self, inputs: Inputs, saved: Array) -> tuple[Solution, Array, int]:
        while True:
            began = time.perf_counter()
            solution, saved, progress = self._slice(inputs, saved, _power(self._doublings))
            taken, end = np.asarray(progress).tolist()
            fitting = int(SECONDS * max(taken, 1) / max(time.perf_counter() - began, 1e-9))
            self._doublings = min(max(fitting.bit_length() - 1, 0), MAX_DOUBLINGS)
            if end != GOES_ON:
                return solution, saved, end


@functools.cache
def _power(doublings: int) -> Array:
    return jax.device_put(np.int32(2**doublings))


@functools.cache
def _no_cause() -> Array:
    return jax.device_put(np.zeros(SIZE, np.int32))

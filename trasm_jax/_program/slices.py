"""Run a solve in slices of time, since nothing can interrupt compiled code.

Between slices the state leaves the program as one vector, so a solve that ends within its first
slice pays for one more array. The digits do not depend on where the slices end.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

SECONDS = 0.2  # The aim for one slice.
MAX_DOUBLINGS = 20
KEPT_BYTES = 2**20  # A larger blank state is made anew for each solve.


class Slices:
    """`run(inputs, saved, steps) -> (solution, saved, progress)` takes up to `steps` more steps.

    A `saved` of zeros means the start. `progress` holds the steps taken, and whether it is done.
    """

    def __init__(self, run: Callable, saved: jax.ShapeDtypeStruct) -> None:
        self._run, self._shape = run, saved
        self._doublings = 0  # of the steps in a slice. It carries over to the next solve.
        self._blank = self._zeros() if saved.size * saved.dtype.itemsize <= KEPT_BYTES else None

    def __call__(self, inputs: Any) -> Any:
        saved = self._zeros() if self._blank is None else self._blank
        while True:
            began = time.perf_counter()
            solution, saved, progress = self._run(inputs, saved, _power(self._doublings))
            taken, done = np.asarray(progress).tolist()
            fitting = int(SECONDS * max(taken, 1) / max(time.perf_counter() - began, 1e-9))
            self._doublings = min(max(fitting.bit_length() - 1, 0), MAX_DOUBLINGS)
            if done:
                return solution

    def _zeros(self) -> Array:
        return jax.device_put(np.zeros(self._shape.shape, self._shape.dtype))


@functools.cache
def _power(doublings: int) -> Array:
    return jax.device_put(np.int32(2**doublings))

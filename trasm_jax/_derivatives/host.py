"""The problem for an uncompiled solve. Each function is compiled alone, when it is first needed."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from trasm_jax._kernels.backend import uncompiled

from .flattened import FlatProblem

# The methods that run the user's functions.
COMPILED = frozenset(
    """
    active_kink as_written curvature evaluate factorised hessian tight_values unsaturated_gradient
    values
    """.split()  # noqa: SIM905
)


class HostProblem:
    """A `FlatProblem` of NumPy arrays. `call(name, *arguments)` runs a compiled method of one."""

    def __init__(self, problem: FlatProblem, call: Callable[..., Any]) -> None:
        self._problem, self._call = problem, call

    def __getattr__(self, name: str) -> Any:
        if name not in COMPILED:
            return getattr(self._problem, name)
        dtype = self._problem.functions.dtype

        def method(*arrays: Any) -> Any:
            # NumPy may have widened float32, which would compile again.
            floats = [
                np.asarray(v, bool if np.result_type(v).kind == "b" else dtype) for v in arrays
            ]
            with uncompiled(None):
                return jax.tree.map(np.asarray, self._call(name, *floats))

        return method

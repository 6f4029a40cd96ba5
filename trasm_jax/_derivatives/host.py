"""The problem for an uncompiled solve. Each function is compiled alone, when it is first needed."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from trasm_jax._kernels.backend import uncompiled
from trasm_jax._kernels.matrix_free import Products

from .flattened import FlatProblem

# The methods that run the user's functions.
COMPILED = frozenset(
    """
    active_kink as_written curvature evaluate factorised tight_values unsaturated_gradient values
    """.split()  # noqa: SIM905
)


class HostProblem:
    """A `FlatProblem` of NumPy arrays. `call(name, *arguments)` runs a compiled method of one."""

    def __init__(self, problem: FlatProblem, call: Callable[..., Any]) -> None:
        self._problem, self._call = problem, call

    def __getattr__(self, name: str) -> Any:
        if name not in COMPILED:
            return getattr(self._problem, name)
        return lambda *arrays: jax.tree.map(np.asarray, self._compiled(name, *arrays))

    def hessian(self, x: Any, *others: Any) -> Any:
        """The Hessian in NumPy's arrays, or as products whose linearisation stays in JAX's."""
        if not self._problem.by_products:
            return jax.tree.map(np.asarray, self._compiled("hessian", x, *others))
        linearised = self._compiled("linearised", x, *others)

        def dot(v: Any) -> Any:
            with uncompiled(None):
                return np.asarray(self._call("product", linearised, self._narrowed(v)))

        return Products(dot, len(x))

    def _compiled(self, name: str, *arrays: Any) -> Any:
        with uncompiled(None):
            return self._call(name, *map(self._narrowed, arrays))

    def _narrowed(self, v: Any) -> np.ndarray:
        """An argument in the solve's precision.

        NumPy may have widened it, which would compile again.
        """
        return np.asarray(
            v, bool if np.result_type(v).kind == "b" else self._problem.functions.dtype
        )

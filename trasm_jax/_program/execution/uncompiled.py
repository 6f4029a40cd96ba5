"""Run a part of a solve from Python, on NumPy arrays, for `jit=False`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from trasm_jax._kernels.backend import uncompiled
from trasm_jax._versions.names import is_transformed


def refuse_transformations() -> None:
    if is_transformed(if_unknown=False):
        raise ValueError(
            "jit=False runs the steps from Python, so it cannot be used under jit, vmap or grad. "
            "Leave jit=True there."
        )


def from_python(function: Callable, dtype: np.dtype) -> Callable:
    """Make a function of `Inputs` and other pytrees run on NumPy, and return JAX's arrays."""

    def narrowed(array: Any) -> np.ndarray:
        """The array in the type that the compiled function would return."""
        kind = np.result_type(array).kind
        return np.array(array, dtype if kind == "f" else bool if kind == "b" else np.int32)

    def run(inputs: Any, *others: Any) -> Any:
        refuse_transformations()
        parameters = jax.device_put(inputs.parameters)  # Only compiled code reads them.
        inputs, others = jax.tree.map(np.asarray, (inputs._replace(parameters=None), others))
        with uncompiled(dtype):
            results = function(inputs._replace(parameters=parameters), *others)
            results = jax.tree.map(narrowed, results)
        return jax.device_put(results)

    return run

"""The patterns of the Jacobian and the Hessian, from the structure of the computation.

asdex follows dependencies through the traced program and evaluates nothing, so its patterns hold
for every x and all `args`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ..._inputs.memory import available_bytes
from ..._tracing.inline import evaluate, without_calls
from ..._tracing.posed import Posed
from ..._versions.asdex import asdex
from ..modes import Modes
from .pattern import Sparsity, entries, is_known

BYTES_PER_ENTRY = 200  # Detection holds each entry in Python sets and lists.
SAMPLE = 16  # Columns that are examined first, to refuse a pattern that is too full.
QUICK_ENTRIES = 10**7  # More take minutes to detect, which only a sparse pattern repays:
MAX_FILL = 0.1  # one with at most this share of its entries.
ADVICE = "Pass the pattern with sparse=Sparsity(jacobian=..., hessian=...), or use sparse=False."


def find_patterns(
    functions: Posed, modes: Modes, given: Sparsity, constants: list[Any], numbers: list[Any]
) -> tuple[Any, Any]:
    """Boolean CSR matrices. The Hessian's is symmetric, and has its whole diagonal."""
    n, m = functions.sizes.n, functions.sizes.m
    parameters = constants + numbers
    known = {k: np.asarray(v) for k, v in enumerate(constants) if is_known(v)}
    unknown = {k: _zeros(v) for k, v in enumerate(parameters) if k not in known}

    def values(x: Array, unknown: dict[int, Any]) -> tuple[Array, Array]:
        return functions(x, [(known | unknown)[k] for k in range(len(parameters))])

    def rows(x: Array, y: Array, unknown: dict[int, Any]) -> Array:
        return values(x, unknown)[1]

    def gradient(x: Array, y: Array, unknown: dict[int, Any]) -> Array:
        def lagrangian(x: Array) -> Array:
            f, rows = values(x, unknown)
            return f + (y * rows).sum()

        return modes.gradient(lagrangian)(x)

    def pattern(name: str, function: Callable, height: int) -> Any:
        matrix = getattr(given, name)
        if matrix is None:
            x, y = np.zeros(n, functions.dtype), np.zeros(m, functions.dtype)
            return _detect(name, function, height, x, y, unknown)
        if np.shape(matrix) != (height, n):
            raise ValueError(
                f"sparse.{name} must have shape {(height, n)}, not {np.shape(matrix)}."
            )
        return entries(matrix)

    jacobian, hessian = pattern("jacobian", rows, m), pattern("hessian", gradient, n)
    return jacobian, (hessian + hessian.T + sparse.eye_array(n, dtype=bool)).tocsr()


def _zeros(value: Any) -> Array:
    with jax.core.eval_context():
        return jnp.zeros(jnp.shape(value), jax.typeof(value).dtype)


def _detect(name: str, function: Callable, height: int, x: np.ndarray, *rest: Any) -> Any:
    shape = (height, len(x))
    if not height:
        return sparse.csr_array(shape, dtype=bool)
    room = min(available_bytes() / BYTES_PER_ENTRY, max(QUICK_ENTRIES, MAX_FILL * height * len(x)))
    if height * len(x) > room:
        chosen = np.linspace(0, len(x) - 1, SAMPLE).astype(int)

        def of_sample(z: Array, x: Array, *rest: Any) -> Array:
            return function(x.at[chosen].set(z), *rest)

        counts = np.bincount(_trace(name, of_sample, x[chosen], x, *rest).cols, minlength=SAMPLE)
        if np.median(counts) * len(x) > room:
            raise ValueError(
                f"sparse=True, but the {name} looks dense. Give a long sum inside a nonlinear "
                "function its own variable, tied to it by eq. Add up short windows directly, not "
                "by cumsum. Close over index arrays rather than passing them in args. " + ADVICE
            )
    found = _trace(name, function, x, *rest)
    return sparse.csr_array((np.ones(found.nnz, bool), (found.rows, found.cols)), shape)


def _trace(name: str, function: Callable, *arguments: Any) -> Any:
    """asdex 0.5.2 takes the constants of one call for those of the next, so it is shown none."""
    try:
        with jax.core.eval_context():
            program = jax.make_jaxpr(function)(*arguments)
            return asdex.jacobian_sparsity(
                lambda *inputs: evaluate(program, inputs, without_calls)[0],
                *jax.tree.leaves(arguments),
            )
    except Exception as error:
        raise ValueError(f"The pattern of the {name} could not be detected. {ADVICE}") from error

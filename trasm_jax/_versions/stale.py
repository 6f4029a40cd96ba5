"""JAX's copies of NumPy arrays that have since been changed in place.

JAX reuses its 32-bit copy of a 64-bit array for as long as any trace holds that copy, so even a
new trace can see old data. Versions 0.10 and 0.12 do so, and none is known to have stopped.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


@np.errstate(over="ignore")  # The functions need not use every array that they can reach.
def refreshed(
    constants: Sequence[Any], arrays: Sequence[np.ndarray], in_rules: Callable[[], list[Any]]
) -> list[Any]:
    """Our own copies of a trace's constants, as the `arrays` behind them are now.

    `in_rules` gives the constants of its derivative rules.
    """
    narrowed = [
        array
        for array in arrays
        if array.dtype.kind in "fiu" and array.dtype.isnative
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    ]
    fixed = in_rules() if narrowed else []
    shapes = {(), *(getattr(constant, "shape", ()) for constant in (*constants, *fixed))}
    copies = [(_as_jax_sees(array), array) for array in narrowed if array.shape in shapes]
    for copy, array in copies:
        # A scalar is written into the operations themselves, where it cannot be replaced.
        is_fixed = not array.ndim or any(copy is constant for constant in fixed)
        if is_fixed and np.asarray(copy).tobytes() != array.astype(copy.dtype).tobytes():
            raise ValueError(
                f"The {'derivative rules' if array.ndim else 'functions'} use a NumPy array of "
                f"shape {array.shape} that was changed in place, and JAX still holds its old "
                "value. Assign a new array instead, or pass it in args."
            )
    sources = {id(copy): array for copy, array in copies}
    return [
        np.array(sources.get(id(v), v), v.dtype) if isinstance(v, np.ndarray) else v
        for v in constants
    ]


def _as_jax_sees(array: np.ndarray) -> Any:
    traced = jax.make_jaxpr(lambda: array)()
    result: Any = traced.jaxpr.outvars[0]
    return traced.consts[0] if traced.consts else result.val

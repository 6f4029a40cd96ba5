"""Fixed parameters, as bounds that leave no room."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trasm_jax._inputs.checks import flat_bounds, start_leaves
from trasm_jax._versions.names import is_transformed

from .parameters import Start, checked_value, names_of


def checked_fixed(fixed: Any) -> Mapping:
    if fixed is not None and not hasattr(fixed, "keys"):
        raise TypeError(f'fixed must map names to values, as in {{"rate": 2}}, not be {fixed!r}.')
    return {} if fixed is None else dict(fixed)


def held(start: Start, bounds: Any, fixed: Mapping) -> tuple[Start, Any]:
    """The start and the bounds, with the `fixed` parameters held.

    A name is one of the summary's, or that of a whole array.
    """
    if not fixed:
        return start, bounds
    (leaves, layout, dtype), xp = start_leaves(start.params), jnp if is_transformed() else np
    names, box = names_of(start.params, start.calling), flat_bounds(bounds, layout, dtype)
    x = xp.concatenate([xp.ravel(leaf) for leaf in leaves]).astype(dtype)
    box = np.full((2, len(x)), [[-np.inf], [np.inf]], dtype) if box is None else xp.asarray(box)
    for name, value in fixed.items():
        chosen = np.array([f"{own}[".startswith(f"{name}[") for own in names])
        if not chosen.any():
            raise ValueError(f"fixed names {name!r}, but the parameters are {names}.")
        values = xp.ravel(xp.asarray(checked_value(name, value), dtype))
        if len(values) not in (1, chosen.sum()):
            raise ValueError(f"fixed[{name!r}] must have {chosen.sum()} values, not {len(values)}.")
        x = xp.where(chosen, values[(np.cumsum(chosen) - 1) % len(values)], x)
        if xp is np and (chosen & ((x < box[0]) | (x > box[1]))).any():
            raise ValueError(f"fixed[{name!r}] is outside its bounds.")
        box = xp.where(chosen, x, box)
    params, *sides = (jax.tree.map(xp.asarray, layout.unflatten(v)) for v in (x, *box))
    return start._replace(params=params), tuple(sides)

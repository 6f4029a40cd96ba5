"""Replace the operations that asdex cannot follow by others with at least their dependencies."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._jaxprs.read import CALLS, CHECKPOINTS, RULED, callee
from trasm_jax._jaxprs.rebuild import Rule, apply, evaluate, retraced, within


def with_stand_ins(index: Array) -> Rule:
    """The `Rule` that puts in the stand-ins and flattens every call.

    `index` is an integer that is not known, and does not depend on x.
    """

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        name, types = equation.primitive.name, [var.aval for var in equation.outvars]
        if not types:  # An operation without results only prints.
            return []
        if name in CALLS + CHECKPOINTS + RULED:
            return evaluate(callee(equation), operands, rule)
        if name.startswith("empty"):
            return [jnp.zeros(aval.shape, aval.dtype) for aval in types]
        if name in ("sort", "top_k") and jnp.issubdtype(types[0].dtype, jnp.inexact):
            axis = equation.params.get("dimension", equation.params.get("axis", -1))
            real = [v for v in operands if jnp.issubdtype(v.dtype, jnp.inexact)]
            every = [sum(v.sum(axis, keepdims=True) for v in real)] * len(types)
        elif name == "eigh":
            total = operands[0].sum((-2, -1))
            every = [total[..., None, None], total[..., None].real]
        else:
            operands = _in_range(equation, operands)
            return apply(within(equation, lambda inner: retraced(inner, rule)), operands)
        return [
            jnp.broadcast_to(v if jnp.issubdtype(a.dtype, jnp.inexact) else index, a.shape).astype(
                a.dtype
            )
            for v, a in zip(every, types, strict=True)
        ]

    return rule


def _in_range(equation: Any, operands: list[Any]) -> list[Any]:
    """The operands with their indices clamped, wherever XLA clamps them and asdex does not."""
    name, settings = equation.primitive.name, equation.params
    if name in ("dynamic_slice", "dynamic_update_slice"):
        first = 1 + (name == "dynamic_update_slice")
        window = settings.get("slice_sizes") or np.shape(operands[first - 1])
        limits = np.subtract(np.shape(operands[0]), window)
        return [*operands[:first], *map(_clamped, operands[first:], limits)]
    if name.startswith("scatter") and settings["mode"] == lax.GatherScatterMode.CLIP:
        (array, indices, updates), axes = operands, settings["dimension_numbers"]
        window, single = np.ones(array.ndim, int), axes.inserted_window_dims
        whole = np.delete(np.arange(array.ndim), [*single, *axes.operand_batching_dims])
        window[whole] = [updates.shape[axis] for axis in axes.update_window_dims]
        limits = (array.shape - window)[[*axes.scatter_dims_to_operand_dims]]
        return [array, _clamped(indices, limits), updates]
    return operands


def _clamped(index: Any, limit: Any) -> Array:
    limit = np.full(np.shape(index), limit, jnp.result_type(index))
    return lax.min(lax.max(index, 0 * limit), limit)

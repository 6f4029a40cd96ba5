"""For operations that asdex cannot follow, others with at least the same dependencies."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from trasm_jax._tracing.inline import CALLS, RULED, Rule, callee, evaluate, retraced, within
from trasm_jax._tracing.walk import apply


def with_stand_ins(index: Array) -> Rule:
    """`index` is an integer that is not known, and does not depend on x. No call is left."""

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        name, types = equation.primitive.name, [var.aval for var in equation.outvars]
        if name in CALLS + RULED:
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
            return apply(within(equation, lambda inner: retraced(inner, rule)), operands)
        return [
            jnp.broadcast_to(v if jnp.issubdtype(a.dtype, jnp.inexact) else index, a.shape).astype(
                a.dtype
            )
            for v, a in zip(every, types, strict=True)
        ]

    return rule

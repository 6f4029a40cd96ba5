"""The kinks that remain in a program, and which of them a point is caught on."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from trasm_jax._jaxprs.control_flow import scanned
from trasm_jax._jaxprs.read import (
    CALLS,
    CHECKPOINTS,
    CONTROL_FLOW,
    RULED,
    callee,
    is_inexact,
    is_jax_own,
    is_real,
    nested,
)
from trasm_jax._jaxprs.rebuild import apply, evaluate

from ..metered import is_metered
from . import operations as op
from .plan import Path, Plan

KINK_DISTANCE = 1e-3  # A kink within this fraction of a unit may be the cause of a stall.


def remaining(plan: Plan, over_limit: bool) -> Iterator[Any]:
    """The operations at which a slope may jump upwards, unseen by the iteration.

    If the problem is `over_limit`, any kink that needs a variable may have gone without.
    """
    for position, equation in enumerate(plan.jaxpr.eqns):
        paths = {use.path for var in equation.outvars for use in plan.uses(var)}
        varies = any(plan.facts[atom].varies and is_inexact(atom) for atom in equation.invars)
        matters = paths or not all(map(is_inexact, equation.outvars))
        if position in plan.inner:
            yield from remaining(plan.inner[position], over_limit)
        elif not (varies and matters):
            continue
        elif plan.facts.is_kink(equation):
            binary = equation.primitive.name in op.BINARY
            unhandled = max(paths) >= (Path.PIECEWISE_LINEAR if over_limit else Path.NOT_MONOTONE)
            if unhandled or position in plan.remaining or (over_limit and not binary):
                yield equation
        elif equation.primitive.name != "abs" or not is_real(equation.invars[0]):
            yield from not_smooth(equation)


def not_smooth(equation: Any) -> Iterator[Any]:
    """The operation, or those inside it, unless they are known to be smooth."""
    name, inner = op.name_of(equation), [*nested(equation)]
    if not any(map(is_inexact, equation.invars)):
        return
    if name == "custom_jvp_call" and (is_jax_own(inner[0]) or is_metered(inner[0])):
        return
    if name == "convert_element_type" and not is_inexact(equation.outvars[0]):
        yield equation
    elif name in op.SMOOTH | {"kept"} or (
        name == "ne" and equation.invars[0] is equation.invars[1]
    ):
        return
    elif name in (*CONTROL_FLOW, *CALLS, *RULED, *CHECKPOINTS):
        yield from (site for part in inner for eqn in part.eqns for site in not_smooth(eqn))
    else:
        yield equation


def may_be_concave(plan: Plan) -> bool:
    """Whether a kink may enter concavely, and so stay though it never stalls the iteration."""
    return any(map(may_be_concave, plan.inner.values())) or any(
        use.sign == -op.KINKS[op.name_of(equation)]
        for _, equation in plan.kinks()
        for use in plan.uses(equation.outvars[0])
    )


def active_kink(
    jaxpr: Any, sites: Sequence[Any], points: Array, parameters: Sequence[Any]
) -> Array:
    """The index of the site whose kink is nearest to `points[0]`, or -1 if none is near.

    `points[1]` is `KINK_DISTANCE` away. A site inside a `while` or a `cond` cannot be measured, and
    is named when no other is.
    """
    index = {id(equation): k for k, equation in enumerate(sites)}
    gaps = jax.vmap(lambda x: _gaps(jaxpr, [x, *parameters], index)[1])(points)
    distances = jnp.full(len(sites), 1.0)
    for k, (here, there) in gaps.items():
        ratio = jnp.where(here == there, jnp.inf, jnp.abs(here / (there - here)))
        distances = distances.at[k].set(jnp.nanmin(ratio, initial=jnp.inf).astype(distances.dtype))
    return jnp.where(distances.min() <= 1, distances.argmin(), -1)


def _gaps(program: Any, inputs: Sequence[Any], index: dict[int, int]) -> tuple[list, dict]:
    """The results, and for each site some numbers that vanish on its kinks."""
    gaps = {}

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name == "scan":

            def step(inputs: list[Any], *_: Any) -> tuple[list[Any], None, dict]:
                results, inner = _gaps(callee(equation), inputs, index)
                return results, None, inner

            results, _, inner = scanned(equation, operands, step, None)
            gaps.update(inner)
            return results
        results = apply(equation, operands)
        if id(equation) in index and (gap := _gap(equation, operands, results)) is not None:
            gaps[index[id(equation)]] = gap
        return results

    return evaluate(program, inputs, rule), gaps


def _gap(equation: Any, operands: list[Any], results: list[Any]) -> Array | None:
    name, settings, result = op.name_of(equation), equation.params, results[0]
    if name == "abs" and is_real(equation.invars[0]):
        return operands[0]
    if name in ("abs", "sqrt", "pow", "hypot"):
        return result
    if name in ("eigh", "svd"):
        return jnp.diff(
            results[1] if name == "eigh" else jnp.append(result, 0 * result[..., :1], -1)
        )
    if name in ("max", "min", *op.COMPARISONS):
        return jnp.subtract(*operands)
    if name.startswith("reduce_m"):
        return _lead(op.KINKS[name] * operands[0], settings["axes"])
    if name.startswith("cumm"):
        axis = settings["axis"]
        shifted = jnp.roll(result, -1 if settings["reverse"] else 1, axis)
        return operands[0] - shifted
    if name in ("sort", "top_k"):
        return jnp.diff(result, axis=settings.get("dimension", -1))
    return None


def _lead(values: Array, axes: tuple[int, ...]) -> Array:
    """The lead of the largest entry over the next."""
    moved = jnp.moveaxis(values, axes, range(-len(axes), 0))
    flat = moved.reshape(*moved.shape[: values.ndim - len(axes)], -1)
    first = jnp.arange(flat.shape[-1]) == flat.argmax(-1)[..., None]
    return flat.max(-1) - jnp.where(first, -jnp.inf, flat).max(-1)

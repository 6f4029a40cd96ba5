"""A continuous `where`:  where(g > 0, p, q) = q + k·max(g, 0)  if  p - q = k·g.

p, q and g are compared as linear forms in the values that vary. Their coefficients are parameters,
so the comparison is made when the program runs, and an entry that fails it stays as it was written.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
from jax import Array

from trasm_jax._jaxprs.read import is_real

from .. import operations as op
from ..plan import Path
from .graph import Graph, Read, kept

COEFFICIENT_ROUNDING = 16  # Two coefficients are equal within this many eps.
MAX_FORM_DEPTH = 12

Form = dict[Hashable, Any]  # The coefficient of each value, and of None for the constant.


def recognise(graph: Graph, equation: Any) -> None:
    if equation.primitive.name != "select_n" or len(equation.invars) != 3:
        return
    (condition, q, p), var = equation.invars, equation.outvars[0]
    test, uses = graph.made_by(condition), graph.plan.uses(var)
    if test not in op.COMPARISONS or not (is_real(var) and graph.facts[condition].varies):
        return
    high, low = graph.maker(condition).invars[:: 1 if test in ("gt", "ge") else -1]
    linear = uses and all(use.path <= Path.PIECEWISE_LINEAR for use in uses)
    if not linear or high.aval.dtype != var.aval.dtype or graph.facts[condition].kinked:
        return
    in_p, in_q, *in_g = (set(_form(graph, a, lambda _: 1.0)) - {None} for a in (p, q, high, low))
    switching = set.union(*in_g)
    if not in_p ^ in_q <= switching <= in_p | in_q:
        return

    def value(read: Read) -> Array:
        forms = [_form(graph, atom, read) for atom in (p, q, high, low)]
        keys = [*dict.fromkeys(key for form in forms for key in form)]
        entries = [[form.get(key, 0.0) for form in forms] for key in keys]
        varying = [row for key, row in zip(keys, entries, strict=True) if key is not None]
        k = sum((a - b) * (c - d) for a, b, c, d in varying)
        k = k / jnp.asarray(sum((c - d) ** 2 for _, _, c, d in varying), var.aval.dtype)
        eps = COEFFICIENT_ROUNDING * float(jnp.finfo(var.aval.dtype).eps)
        errors = [
            jnp.abs(a - b - k * (c - d)) - eps * (abs(a) + abs(b) + abs(k) * (abs(c) + abs(d)))
            for a, b, c, d in entries
        ]
        holds = functools.reduce(jnp.maximum, errors) <= 0
        hinge = jnp.where(holds, k, 0) * jnp.maximum(read(high) - read(low), 0)
        return jnp.where(holds, read(q) + hinge, kept(read(var)))

    graph.redefine(var, equation, value)


def _form(graph: Graph, atom: Any, read: Read, depth: int = MAX_FORM_DEPTH) -> Form:
    if not graph.facts[atom].varies:
        return {None: read(atom)}
    name, maker = graph.made_by(atom) if depth else "", graph.maker(atom)

    def of(k: int) -> Form:
        return _form(graph, maker.invars[k], read, depth - 1)

    def scaled(form: Form, factor: Any) -> Form:
        return {key: value * factor for key, value in form.items()}

    if name in ("add", "sub"):
        a, b = of(0), scaled(of(1), 1 if name == "add" else -1)
        return {key: a.get(key, 0.0) + b.get(key, 0.0) for key in a | b}
    if name == "neg":
        return scaled(of(0), -1)
    if name == "convert_element_type" and maker.invars[0].aval.dtype == atom.aval.dtype:
        return of(0)
    if name in ("mul", "div") and not graph.facts[maker.invars[1]].varies:
        factor = read(maker.invars[1])
        return scaled(of(0), factor if name == "mul" else 1 / factor)
    if name == "mul" and not graph.facts[maker.invars[0]].varies:
        return scaled(of(1), read(maker.invars[0]))
    return {graph.number(atom): 1.0}

"""Find the uses of eigenvalues and singular values that `spectral.py` has a form for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._jaxprs.read import is_real
from trasm_jax._jaxprs.rebuild import apply
from trasm_jax._versions.names import eval_context

from .. import operations as op
from ..plan import Path
from .factored import FACTORS_PER_VARIABLE
from .graph import Graph, Read
from .spectral import nuclear_norm, spectral_norm, top_eigenvalue

# The largest order of a matrix. Its rows are dense in its factors, even with sparse=True.
MAX_ORDER = 40
MAX_MATRIX_FACTORS = 850  # The most factors in a dense solve.
PICKS = ("slice", "dynamic_slice", "gather")
ENTRYWISE = op.RISING | op.FALLING | {"add", "sub", "neg", "mul", "div", "convert_element_type"}


class _Spectrum(NamedTuple):
    """Eigenvalues or singular values along a last axis.

    `ends` gives the place of the largest (+1) and of the least (-1).
    """

    origin: Any
    var: Any
    matrix: Callable[[Read], Array]
    singular: bool
    ends: dict[int, int]
    ordered: bool = True

    def extreme(self, read: Read, side: int) -> Array:
        matrix = self.matrix(read)
        return spectral_norm(matrix) if self.singular else side * top_eigenvalue(side * matrix)


def recognise(graph: Graph, equation: Any) -> None:
    name, settings = equation.primitive.name, equation.params
    if name not in ("eigh", "svd") or settings.get("subset_by_index") is not None:
        return
    atom, var = equation.invars[0], equation.outvars[name == "eigh"]
    if not (graph.facts[atom].varies and is_real(atom) and atom.aval.size):
        return
    if name == "svd":
        spectra = [_Spectrum(equation, var, lambda read: read(atom), True, {1: 0})]
    else:

        def symmetric(read: Read) -> Array:
            half = read(atom) if settings["lower"] else read(atom).mT
            return jnp.tril(half) + jnp.tril(half, -1).mT

        ends, ordered = {1: var.aval.shape[-1] - 1, -1: 0}, settings["sort_eigenvalues"]
        spectra = [_Spectrum(equation, var, symmetric, False, ends, ordered)] + [
            _Spectrum(equation, user.outvars[0], symmetric, True, {1: 0}, False)
            for user in graph.users[var]
            if user and user.primitive.name == "abs"
        ]
    for spectrum in spectra:
        for user in graph.users[spectrum.var]:
            if user is not None:
                _restate(graph, spectrum, user)
            elif spectrum.ordered:
                _restate_limit(graph, spectrum, [], spectrum.var, 1)


def _restate(graph: Graph, spectrum: _Spectrum, user: Any) -> None:
    """Restate one use of the values, if it needs only their sum or their extremes."""
    name, result, last = op.name_of(user), user.outvars[0], spectrum.var.aval.ndim - 1
    if name == "reduce_sum" and spectrum.singular and last in user.params["axes"]:
        if 1 in graph.signs(result) and _fits(graph, spectrum, nuclear=True):
            axes = [axis for axis in user.params["axes"] if axis != last]
            graph.redefine(
                result, spectrum.origin, lambda read: nuclear_norm(spectrum.matrix(read)).sum(axes)
            )
        return
    if name in PICKS:
        side = _picked(graph, spectrum, user)
        if side in graph.signs(result) and _fits(graph, spectrum):
            graph.redefine(result, spectrum.origin, lambda r: _through(r, spectrum, [user], side))
        return

    chain, sign, var = [], 1, spectrum.var
    while user and op.name_of(user) in ENTRYWISE and _treats_all_alike(graph, user, var):
        chain, sign, var = [*chain, user], sign * graph.link(user, var).sign, user.outvars[0]
        if len(graph.users[var]) != 1:
            return
        user = graph.users[var][0]
    name = op.name_of(user) if user else ""
    if name in ("reduce_max", "reduce_min") and last in user.params["axes"]:
        _restate_extreme(graph, spectrum, chain, user, sign)
    elif spectrum.ordered:
        _restate_limit(graph, spectrum, chain, var, sign)


def _restate_extreme(graph: Graph, spectrum: _Spectrum, chain: list, user: Any, sign: int) -> None:
    sense, result, last = op.KINKS[user.primitive.name], user.outvars[0], spectrum.var.aval.ndim - 1
    sides = [sense * sign] if sign else [1, -1]
    if sense not in graph.signs(result) or not _has_room(graph, spectrum, sides):
        return

    def value(read: Read) -> Array:
        ends = jnp.stack([_through(read, spectrum, chain, side)[..., 0] for side in sides], -1)
        alone = len(sides) == 1 and tuple(user.params["axes"]) == (last,)
        return ends[..., 0] if alone else apply(user, [ends])[0]

    graph.redefine(result, spectrum.origin, value)


def _restate_limit(graph: Graph, spectrum: _Spectrum, chain: list, var: Any, sign: int) -> None:
    """Restate rows of ineq that limit all the values. The row of an extreme implies the others."""
    flat, first = var, 0
    while len(users := graph.users[flat]) == 1 and (user := users[0]):
        if user.primitive.name == "concatenate" and flat.aval.ndim == 1:
            first += sum(atom.aval.size for atom in user.invars[: user.invars.index(flat)])
        elif user.primitive.name != "reshape" or user.params["dimensions"] is not None:
            return
        flat = user.outvars[0]
    sides = [sign] if sign else [1, -1]
    is_limit = any(flat is limit for limit in graph.limits) and graph.users[flat] == [None]
    if not (is_limit and graph.signs(flat) == {1} and _has_room(graph, spectrum, sides)):
        return

    def value(read: Read) -> Array:
        rows, index = -1, jnp.arange(var.aval.shape[-1])
        for side in sides:
            rows = jnp.where(
                index == spectrum.ends[side], _through(read, spectrum, chain, side), rows
            )
        return jnp.asarray(rows)

    graph.redefine(var, spectrum.origin, value)
    implied = ~np.isin(np.arange(var.aval.shape[-1]), [spectrum.ends[side] for side in sides])
    place = next(k for k, atom in enumerate(graph.jaxpr.outvars) if atom is flat)
    rows = graph.findings.implied.setdefault(place, np.zeros(flat.aval.size, bool))
    rows[first : first + var.aval.size] = np.broadcast_to(implied, var.aval.shape).ravel()


def _through(read: Read, spectrum: _Spectrum, chain: list[Any], side: int) -> Array:
    """The result of a chain of operations, if every value were the extreme."""
    var = spectrum.var
    value = jnp.broadcast_to(spectrum.extreme(read, side)[..., None], var.aval.shape)
    for equation in chain:
        value = apply(equation, [value if a is var else read(a) for a in equation.invars])[0]
        var = equation.outvars[0]
    return value


def _picked(graph: Graph, spectrum: _Spectrum, user: Any) -> int:
    """The extreme that an index picks, or 0."""
    indices, aval = [*map(graph.constant, user.invars[1:])], spectrum.var.aval
    if not spectrum.ordered or any(index is None for index in indices):
        return 0
    with eval_context():
        places = np.broadcast_to(np.arange(aval.shape[-1], dtype=aval.dtype), aval.shape)
        picked = np.asarray(apply(user, [places, *indices])[0])
    return next((side for side, end in spectrum.ends.items() if (picked == end).all()), 0)


def _treats_all_alike(graph: Graph, equation: Any, var: Any) -> bool:
    def is_level(atom: Any) -> bool:
        if atom.aval.shape[-1:] in ((), (1,)):
            return True
        spread = graph.made_by(atom) == "broadcast_in_dim"
        return spread and graph.maker(atom).invars[0].aval.size == 1

    link = graph.link(equation, var)
    others = (atom for atom in equation.invars if atom is not var)
    kept_shape = equation.outvars[0].aval.shape == var.aval.shape
    # A sign that varies with x, or a pole, could put the extreme anywhere.
    most = Path.MONOTONE if len(equation.invars) == 1 else Path.AFFINE
    return link is not None and link.path <= most and kept_shape and all(map(is_level, others))


def _has_room(graph: Graph, spectrum: _Spectrum, sides: list[int]) -> bool:
    return all(side in spectrum.ends and _fits(graph, spectrum) for side in sides)


def _fits(graph: Graph, spectrum: _Spectrum, nuclear: bool = False) -> bool:
    *batch, p, q = spectrum.origin.invars[0].aval.shape
    order = p + q if spectrum.singular else p
    if order > MAX_ORDER:
        graph.refuse(spectrum.origin, f"of a matrix larger than order {MAX_ORDER}")
        return False
    each = order * min(p, q) if nuclear else 1 + order * (order + 1) // 2
    most = max(MAX_MATRIX_FACTORS, FACTORS_PER_VARIABLE * graph.findings.n)
    return graph.make_room(spectrum.origin, math.prod(batch) * each, most)

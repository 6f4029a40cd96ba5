"""Extreme eigenvalues of a symmetric matrix, and the spectral and nuclear norms.

the largest eigenvalue of M  =  min t                  with  tI - M = S·S, for a symmetric S
the spectral norm of M       =  the largest eigenvalue of [0 M; Mᵀ 0]
the nuclear norm of M        =  min (‖U‖² + ‖V‖²)/2    with  M = UVᵀ
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...walk import apply
from .. import operations as op
from ..plan import Path
from .factored import PER_VARIABLE, Factored, pushed
from .graph import Graph, Read, marked

MAX_ORDER = 40  # of a matrix. Its rows are dense in its factors, even with sparse=True.
MAX_FACTORS = 850  # in a dense solve
TIE = 0.5  # Eigenvalues are equal within eps to this power.
PICKS = ("slice", "dynamic_slice", "gather")
ENTRYWISE = op.RISING | op.FALLING | {"add", "sub", "neg", "mul", "div", "convert_element_type"}


def _weighted(matrix: Array, weights: Callable[[Array, Array], Array]) -> Array:
    """A sum of eigenvalues, to second order. JAX's own second derivatives are NaN at a tie."""
    fixed = lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    tie = float(jnp.finfo(values.dtype).eps) ** TIE * jnp.abs(values).max(-1, keepdims=True)
    d, change = weights(values, tie), vectors.mT @ (matrix - fixed) @ vectors
    gaps, steps = (v[..., :, None] - v[..., None, :] for v in (values, d))
    bends = steps / jnp.where(jnp.abs(gaps) > tie[..., None], gaps, jnp.inf)
    first = (d * (values + change.diagonal(0, -2, -1))).sum(-1)
    return first + (bends * change**2).sum((-2, -1)) / 2


def _last(values: Array, _: Array) -> Array:
    return (jnp.arange(values.shape[-1]) == values.shape[-1] - 1).astype(values.dtype)


def _dilation(matrix: Array) -> Array:
    """Its eigenvalues are the singular values with both signs, and zeros."""
    p, q = matrix.shape[-2:]
    upper = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, q), (p, 0)])
    return upper + upper.mT


@marked
def top_eigenvalue(matrix: Array) -> Array:
    return _weighted(matrix, _last)


@marked
def spectral_norm(matrix: Array) -> Array:
    return _weighted(_dilation(matrix), _last)


@marked
def nuclear_norm(matrix: Array) -> Array:
    return _weighted(_dilation(matrix), lambda v, tie: jnp.sign(v) * (jnp.abs(v) > tie) / 2)


def _upper(matrix: Array) -> Array:
    return matrix[..., *np.triu_indices(matrix.shape[-1])]


def _best_root(matrix: Array, push: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    gaps = values[..., -1:] - values
    size = jnp.abs(values).max(-1, keepdims=True)
    room = push * jnp.where(size > 0, size, 1)
    return (values[..., -1:] + room)[..., 0], _upper(
        (vectors * jnp.sqrt(gaps + room)[..., None, :]) @ vectors.mT
    )


def _root_form(matrix: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
    (t, entries), order = factors, matrix.shape[-1]
    index = np.zeros((order, order), int)
    index[np.triu_indices(order)] = np.arange(entries.shape[-1])
    root = entries[..., np.maximum(index, index.T)]
    # Where the rows hold this is t. Written so, it has curvature before they have multipliers.
    value = (jnp.trace(matrix, 0, -2, -1) + (root**2).sum((-2, -1))) / order
    return value, _upper(t[..., None, None] * np.eye(order, dtype=t.dtype) - matrix - root @ root)


def _best_product(matrix: Array, push: Array) -> tuple[Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    root = jnp.sqrt(pushed(values, push))[..., None, :]
    return left * root, right.mT * root


def _product_form(matrix: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
    left, right = factors
    return ((left**2).sum((-2, -1)) + (right**2).sum((-2, -1))) / 2, matrix - left @ right.mT


FORMS = {
    "top_eigenvalue": Factored(2, _best_root, _root_form),
    "spectral_norm": Factored(
        2, lambda m, push: _best_root(_dilation(m), push), lambda m, f: _root_form(_dilation(m), f)
    ),
    "nuclear_norm": Factored(2, _best_product, _product_form),
}


class _Spectrum(NamedTuple):
    """Values along the last axis. `ends` gives the place of the largest (+1) and the least (-1)."""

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
    if not (graph.facts[atom].varies and op.is_real(atom) and atom.aval.size):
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
        for user in filter(None, graph.users[spectrum.var]):
            _restate(graph, spectrum, user)


def _restate(graph: Graph, spectrum: _Spectrum, user: Any) -> None:
    """One use of the values, if it needs only their sum or their extremes."""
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
    """Rows of ineq that limit all the values. That of an extreme implies the others."""
    flat = var
    while graph.made_by(flat) and len(users := graph.users[flat]) == 1 and users[0]:
        if op.name_of(users[0]) != "reshape" or users[0].params["dimensions"] is not None:
            return
        flat = users[0].outvars[0]
    sides = [sign] if sign else [1, -1]
    is_limit = any(flat is limit for limit in graph.limits) and graph.users[flat] == [None]
    if not (is_limit and chain and graph.signs(flat) == {1} and _has_room(graph, spectrum, sides)):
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
    graph.findings.implied[place] = np.broadcast_to(implied, var.aval.shape).ravel()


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
    with jax.core.eval_context():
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
    steady = link is not None and (link.path == Path.AFFINE or len(equation.invars) == 1)
    return steady and link.path < Path.NOT_MONOTONE and kept_shape and all(map(is_level, others))


def _has_room(graph: Graph, spectrum: _Spectrum, sides: list[int]) -> bool:
    return all(side in spectrum.ends and _fits(graph, spectrum) for side in sides)


def _fits(graph: Graph, spectrum: _Spectrum, nuclear: bool = False) -> bool:
    *batch, p, q = spectrum.origin.invars[0].aval.shape
    order = p + q if spectrum.singular else p
    if order > MAX_ORDER:
        graph.refuse(spectrum.origin, f"of a matrix larger than order {MAX_ORDER}")
        return False
    each = order * min(p, q) if nuclear else 1 + order * (order + 1) // 2
    most = max(MAX_FACTORS, PER_VARIABLE * graph.findings.n)
    return graph.make_room(spectrum.origin, math.prod(batch) * each, most)

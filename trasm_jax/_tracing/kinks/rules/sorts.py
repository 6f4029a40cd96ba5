"""`sort` and `top_k` under fixed weights.

Weights w on the values in descending order are Σ (wₖ - wₖ₊₁)·Sₖ, where Sₖ is the sum of the k
largest. That is convex, and Sₖ = min k·t + Σ max(v - t, 0). So each drop of the weights is lifted
with one variable t. A rise is a concave kink, and stays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._jaxprs.read import is_inexact, is_real
from trasm_jax._jaxprs.rebuild import apply
from trasm_jax._versions.names import eval_context

from .. import operations as op
from ..plan import Path
from .graph import Graph, Read, kept, marked

MAX_ROWS = 20_000  # The most rows that the drops after the first may add.
PARAMETER_SAMPLES = 16  # The drops are counted from this many random values of the parameters.


def threshold(values: Array, counts: Array) -> Array:
    """The best t for each count, with an axis for the values."""
    places = (values.shape[-1] - counts).astype(np.int32)
    return jnp.take_along_axis(jnp.sort(values), places, -1)[..., None]


def pieces(values: Array, counts: Array, t: Array) -> tuple[Array, Array]:
    """Two arrays, of which the larger is each value's share of Sₖ."""
    base = counts[..., None] * t / values.shape[-1]
    above = base + (values[..., None, :] - t)
    return above, jnp.broadcast_to(base, above.shape)


@marked
def shares(values: Array, counts: Array) -> Array:
    return jnp.maximum(*pieces(values, counts, threshold(values, counts)))


class _Sort(NamedTuple):
    """A sort, and the linear operations that take its result to one number, or one for each row."""

    equation: Any
    axis: int
    linear: list[Any]
    # The results at which the linear operations end. What follows takes their whole values.
    ends: list[Any]

    def rows(self, array: Array) -> Array:
        array = jnp.moveaxis(array, self.axis, -1)
        return array.reshape(-1, array.shape[-1])

    def descending(self, array: Array) -> Array:
        return self.rows(array)[:, :: -1 if self.equation.primitive.name == "sort" else 1]

    def map_to(self, end: Any, read: Read) -> Callable[[Array], Array]:
        def run(ordered: Array) -> Array:
            values = {id(self.equation.outvars[0]): ordered}
            for equation in self.linear:
                operands = [values[id(a)] if id(a) in values else read(a) for a in equation.invars]
                result, value = equation.outvars[0], apply(equation, operands)[0]
                if result is end:
                    return value.ravel()
                if result not in self.ends:
                    values[id(result)] = value
            return ordered.ravel()

        return run

    def weights(self, end: Any, read: Read, of_end: Array) -> Array:
        aval = self.equation.outvars[0].aval
        pull = jax.vjp(self.map_to(end, read), jnp.zeros(aval.shape, aval.dtype))[1]
        return self.descending(pull(of_end)[0])


def recognise(graph: Graph, equation: Any) -> None:
    name, settings = equation.primitive.name, equation.params
    if name not in ("sort", "top_k") or len(equation.invars) != 1:
        return
    atom, var = equation.invars[0], equation.outvars[0]
    if not (graph.facts[atom].varies and is_real(atom) and var.aval.size):
        return
    axis = settings.get("dimension", settings.get("axis", -1))
    rows, length = var.aval.size // var.aval.shape[axis], atom.aval.shape[axis]
    linear, ends = _linear_uses(graph, var, rows)
    if any(end.aval.size not in (1, rows) or end.aval.dtype != var.aval.dtype for end in ends):
        return
    sort = _Sort(equation, axis, linear, ends)
    counts = [_count_drops(graph, sort, end) for end in ends]
    total = sum(sum(count.values()) for count in counts)
    if (total - 1) * rows * length * graph.repeats > MAX_ROWS:
        return graph.refuse(equation, "which has too many different weights")
    if total or (graph.facts[atom].kinked and any(map(graph.signs, ends))):
        graph.redefine(var, equation, lambda _: 0)
        for end, count in zip(ends, counts, strict=True):
            graph.redefine(end, equation, _restated(graph, sort, end, count))


def _linear_uses(graph: Graph, var: Any, rows: int) -> tuple[list[Any], list[Any]]:
    """The linear operations that follow a sort, and the values at which they end."""

    def passes(atom: Any, user: Any) -> bool:
        link = user and graph.link(user, atom)
        if not link or link.path != Path.AFFINE or op.name_of(user) == "abs":
            return False
        return atom.aval.size not in (1, rows) or user.outvars[0].aval.size in (1, rows)

    linear, ends, open_ = [], [], set()
    for equation in graph.jaxpr.eqns:
        reached = bool(equation.outvars) and any(id(atom) in open_ for atom in equation.invars)
        linear += [equation] * reached
        for result in equation.outvars if reached else set(equation.outvars) & {var}:
            if all(passes(result, user) for user in graph.users[result]):
                open_.add(id(result))
            else:
                ends.append(result)
    return linear, ends


def _drops(weights: Array) -> Array:
    return weights - jnp.pad(weights[:, 1:], [(0, 0), (0, 1)])


def _count_drops(graph: Graph, sort: _Sort, end: Any) -> dict[int, int]:
    """How many drops the parameters could give, for each sign of the end's use.

    A drop that is not foreseen stays a kink.
    """
    rng, length = np.random.default_rng(0), sort.equation.invars[0].aval.shape[sort.axis]
    samples, free = {}, False
    for atom in (atom for equation in sort.linear for atom in equation.invars):
        if not graph.facts[atom].varies:
            samples[id(atom)] = _sample(graph, atom, length, rng)
            free |= is_inexact(atom) and bool(np.ptp(samples[id(atom)][0]))

    def drops(samples: dict[int, Array], _: Array) -> Array:
        def read(atom: Any) -> Any:
            return samples.get(id(atom), jnp.zeros(atom.aval.shape, atom.aval.dtype))

        ones = jnp.ones(end.aval.size, end.aval.dtype)
        return _drops(sort.weights(end, read, ones))[:, : length - 1]

    with eval_context():
        found = np.asarray(jax.jit(jax.vmap(drops))(samples, np.zeros(PARAMETER_SAMPLES)))
    return {
        sign: int((found != 0 if free else sign * found > 0).sum(-1).max())
        for sign in sorted(graph.signs(end))
    }


def _sample(graph: Graph, atom: Any, length: int, rng: np.random.Generator) -> np.ndarray:
    aval, source = atom.aval, atom
    while graph.made_by(source) in ("broadcast_in_dim", "convert_element_type"):
        source = graph.maker(source).invars[0]
    shape = (PARAMETER_SAMPLES, *((1,) * aval.ndim if source.aval.size == 1 else aval.shape))
    if (values := graph.constant(atom)) is None and is_inexact(atom):
        signs = graph.facts[atom].sign or rng.choice([-1, 1], shape)
        values = signs * np.exp(rng.uniform(-3, 3, shape))
    elif values is None:
        values = rng.integers(0, 2 if aval.dtype == bool else length, shape)
    return np.broadcast_to(values, (PARAMETER_SAMPLES, *aval.shape)).astype(aval.dtype)


def _restated(graph: Graph, sort: _Sort, end: Any, counts: dict[int, int]) -> Callable:
    """The end's value, once the sort's own result has been set to zero."""
    size, dtype = end.aval.size, end.aval.dtype

    def value(read: Read) -> Array:
        def fixed(atom: Any) -> Any:
            varies = graph.facts[atom].varies
            return jnp.zeros(atom.aval.shape, atom.aval.dtype) if varies else read(atom)

        given = read(sort.equation.invars[0])
        values, ordered = sort.rows(given), apply(sort.equation, [given])[0]
        weights, as_written = sort.weights(end, fixed, jnp.ones(size, dtype)), 0
        if size > 1:  # Each entry must come from its own row.
            marks = lax.iota(dtype, size) + 1
            error = jnp.abs(sort.weights(end, fixed, marks) / marks[:, None] - weights)
            holds = error.max() <= 16 * jnp.finfo(dtype).eps * jnp.abs(weights).max()
            linear = sort.map_to(end, fixed)
            as_written = jnp.where(
                holds, 0, kept(linear(ordered) - linear(jnp.zeros_like(ordered)))
            )
            weights = jnp.where(holds, weights, 0)
        total = _by_drops(values, sort.descending(ordered), _drops(weights), counts)
        total = (total if size > 1 else total.sum()) + as_written
        return read(end) + total.reshape(end.aval.shape)

    return value


def _by_drops(values: Array, ordered: Array, drops: Array, counts: dict[int, int]) -> Array:
    """The weighted sum of each row's sorted values, written as a sum over the drops."""
    place, length, total = jnp.arange(drops.shape[-1]), values.shape[-1], 0
    if len(place) == length:  # The sum of all is linear.
        last, drops = drops[:, -1:], jnp.where(place < length - 1, drops, 0)
        total = (last * jnp.where(last != 0, values, 0)).sum(-1)
    for sign, count in counts.items():
        if count:
            amounts, places = lax.top_k(sign * drops, count)
            sums = shares(values, (places + 1).astype(values.dtype))
            total = total + sign * (jnp.maximum(amounts, 0) * sums.sum(-1)).sum(-1)
            lifted = ((places[..., None] == place) & (amounts[..., None] > 0)).any(-2)
            drops = jnp.where(lifted, 0, drops)
    rest = lax.cumsum(drops, 1, reverse=True)
    return total + kept((rest * jnp.where(rest != 0, ordered, 0)).sum(-1))

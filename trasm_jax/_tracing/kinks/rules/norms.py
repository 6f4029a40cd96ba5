"""The 2-norm:  ‖r‖ = min (a² + ‖v‖²)/2  with  r = a·v."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from trasm_jax._jaxprs.read import is_inexact, is_real, literal, primitives
from trasm_jax._jaxprs.rebuild import apply

from .. import operations as op
from ..facts import exponent
from ..plan import Path
from .factored import FACTORS_PER_VARIABLE, Factored, pushed
from .graph import Graph, Read, kept, marked

# The most factors in a dense solve. Most norms are smooth at the answer, and gain nothing.
MAX_NORM_FACTORS = 150
MAX_SUM_DEPTH = 200  # The most operations that are followed back through a sum of squares.


@marked
def norm(r: Array) -> Array:
    return jnp.sqrt((r * r).sum(-1))


def _best(r: Array, push: Array) -> tuple[Array, Array]:
    a = jnp.sqrt(pushed(jnp.sqrt((r * r).sum(-1)), push))
    return a, r / jnp.where(a > 0, a, 1)[..., None]


def _form(r: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
    a, v = factors
    return (a * a + (v * v).sum(-1)) / 2, r - a[..., None] * v


FORMS = {"norm": Factored(1, _best, _form, positive=1)}


class _Squares(NamedTuple):
    """A value as the sum of the squares of `length` entries, along one more axis."""

    length: int
    entries: Callable[[Read], Array]
    weights: tuple[Any, ...] = ()  # The value is such a sum only if none of these is negative.


def recognise(graph: Graph, equation: Any) -> None:
    found = _under_the_root(graph, equation)
    var, n = equation.outvars[0] if found else None, graph.findings.n
    if found is None or var is None or 1 not in graph.signs(var) or _is_smooth(graph, var):
        return
    if found.length > n:  # More equations than variables seldom have a root.
        return graph.refuse(equation, "which has more entries than x")
    variables = var.aval.size * (found.length + 1) * (found.length > 1)
    if not graph.make_room(equation, variables, max(MAX_NORM_FACTORS, FACTORS_PER_VARIABLE * n)):
        return

    def value(read: Read) -> Array:
        r = found.entries(read)
        size = norm(r) if found.length > 1 else jnp.abs(r[..., 0])
        if not found.weights:
            return size
        holds = jnp.stack([jnp.all(read(weight) >= 0) for weight in found.weights]).all()
        return jnp.where(holds, size, kept(read(var)))

    graph.redefine(var, equation, value)


def _under_the_root(graph: Graph, equation: Any) -> _Squares | None:
    name, atoms = op.name_of(equation), equation.invars
    if not atoms or not graph.facts[atoms[0]].varies:
        return None
    if name == "hypot" and all(is_real(a) and graph.facts[a].varies for a in atoms):
        return _Squares(2, lambda read: jnp.stack(jnp.broadcast_arrays(*map(read, atoms)), -1))
    if name == "abs" and is_inexact(atoms[0]) and not is_real(atoms[0]):
        # The order of general eigenvalues jumps, and their factors could not follow.
        stays = "eig" in primitives(graph.jaxpr) or _is_shifted_real(graph, atoms[0])
        return None if stays else _square_of(graph, atoms[0])
    is_root = name == "sqrt" or (name == "pow" and exponent(equation) == 0.5)
    return _squares(graph, atoms[0], MAX_SUM_DEPTH) if is_root and is_real(atoms[0]) else None


def _is_shifted_real(graph: Graph, z: Any) -> bool:
    """Whether only the real part of z varies, as in a smooth stand-in for `abs`."""
    if graph.made_by(z) == "complex":
        return not graph.facts[graph.maker(z).invars[1]].varies
    if graph.made_by(z) not in ("add", "sub", "convert_element_type"):
        return is_real(z)
    moving = [atom for atom in graph.maker(z).invars if graph.facts[atom].varies]
    return is_real(z) or all(_is_shifted_real(graph, atom) for atom in moving)


def _square_of(graph: Graph, atom: Any) -> _Squares:
    """The squared modulus of a real or complex value, as a sum of squares."""
    if graph.made_by(atom) == "abs":
        atom = graph.maker(atom).invars[0]
    if is_real(atom):
        return _Squares(1, lambda read: read(atom)[..., None])
    return _Squares(2, lambda read: jnp.stack([read(atom).real, read(atom).imag], -1))


def _squares(graph: Graph, atom: Any, depth: int) -> _Squares | None:
    if not (depth and graph.facts[atom].varies and is_real(atom) and graph.maker(atom)):
        return None
    name, maker, shape = graph.made_by(atom), graph.maker(atom), atom.aval.shape
    atoms = [a for a in maker.invars if name != "add" or literal(a) != 0]
    same = len(atoms) == 2 and graph.number(atoms[0]) == graph.number(atoms[1])
    if (name in op.POWERS and exponent(maker) == 2) or (name == "mul" and same):
        return _square_of(graph, atoms[0])
    if name == "real" and graph.made_by(atoms[0]) == "mul":
        factors = graph.maker(atoms[0]).invars
        for z, other in (factors, factors[::-1]):
            if graph.made_by(other) == "conj" and graph.maker(other).invars[0] is z:
                return _square_of(graph, z)
    if name == "dot_general" and same:
        (left, right), batch = maker.params["dimension_numbers"]
        whole = left == right and batch[0] == batch[1] == tuple(sorted(batch[0]))
        whole = whole and len(left) + len(batch[0]) == atoms[0].aval.ndim
        return _summed(_square_of(graph, atoms[0]), atoms[0], left, shape) if whole else None

    moving = [a for a in atoms if graph.facts[a].varies]
    parts = [_squares(graph, a, depth - 1) for a in moving]
    if not all(parts):
        return None
    return _combined(graph, maker, [a for a in atoms if not graph.facts[a].varies], parts)


def _combined(graph: Graph, equation: Any, fixed: list[Any], parts: list[Any]) -> _Squares | None:
    """The result of an operation on sums of squares."""
    name, shape, first = op.name_of(equation), equation.outvars[0].aval.shape, parts[0]
    weights = tuple(weight for part in parts for weight in part.weights)
    if name == "reduce_sum":
        return _summed(first, equation.invars[0], equation.params["axes"], shape)
    if name == "add" and not fixed:

        def joined(read: Read) -> Array:
            each = [jnp.broadcast_to(p.entries(read), (*shape, p.length)) for p in parts]
            return jnp.concatenate(each, -1)

        return _Squares(sum(part.length for part in parts), joined, weights)
    if fixed and (name == "mul" or (name == "div" and fixed[0] is equation.invars[1])):

        def scaled(read: Read) -> Array:
            weight, power = read(fixed[0]), 0.5 if name == "mul" else -0.5
            root = jnp.where(weight > 0, jnp.where(weight > 0, weight, 1) ** power, 0)
            return first.entries(read) * root[..., None]

        return _Squares(
            first.length, scaled, weights + (fixed[0],) * (graph.facts[fixed[0]].sign < 1)
        )
    alike = all(part.length == first.length for part in parts)
    if name in op.MOVES and alike and not fixed and len(equation.outvars) == 1:
        move = jax.vmap(lambda *values: apply(equation, [*values])[0], -1, -1)
        return _Squares(first.length, lambda read: move(*(p.entries(read) for p in parts)), weights)
    return None


def _summed(part: _Squares, atom: Any, axes: Any, shape: tuple[int, ...]) -> _Squares | None:
    length = part.length * math.prod(atom.aval.shape[axis] for axis in axes)

    def entries(read: Read) -> Array:
        every = jnp.broadcast_to(part.entries(read), (*atom.aval.shape, part.length))
        return jnp.moveaxis(every, axes, range(-len(axes) - 1, -1)).reshape(*shape, length)

    return _Squares(length, entries, part.weights) if atom.aval.size else None


def _is_smooth(graph: Graph, var: Any, shifted: bool = False) -> bool:
    """Whether the norm is only squared, or is all that varies in a constraint such as ‖r‖ <= 1."""

    def harmless(user: Any) -> bool:
        if user is None:
            return shifted and any(var is limit for limit in graph.limits)
        name, link = op.name_of(user), graph.link(user, var)
        if name in op.POWERS:
            return not shifted and (exponent(user) or 0) > 1
        alone = name in op.MOVES or sum(graph.facts[atom].varies for atom in user.invars) == 1
        if link is None or link.path != Path.AFFINE or not alone:
            return False
        entrywise = name in op.MOVES | {"add", "sub", "neg", "mul", "div"}
        return entrywise and _is_smooth(graph, user.outvars[0], shifted or name in ("add", "sub"))

    return all(map(harmless, graph.users[var]))

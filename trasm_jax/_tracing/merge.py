"""Do equal work once, as when `f`, `eq` and `ineq` each call the same rollout.

XLA merges neither equal loops nor their derivatives. Two operations are equal if they have equal
settings and operands, and no effect. They are merged only after the kinks are lifted, because each
use of a kink may need a form of its own. Until then, equal operations are only kept equal.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import jax

from trasm_jax._jaxprs.read import is_literal, opened
from trasm_jax._jaxprs.rebuild import apply, retraced
from trasm_jax._versions.names import Tracer

from .functions import Functions
from .key import digest, settings_key


def repeats(jaxpr: Any, aliases: dict[Any, Any] | None = None) -> dict[int, Any]:
    """A map from the id of each operation that repeats an earlier one, to that earlier one.

    `aliases` maps inputs to others of the same value.
    """
    same, seen, found = dict(aliases or {}), defaultdict(list), {}

    def name(atom: Any) -> Hashable:
        if is_literal(atom):
            return atom.aval, digest(atom.val)
        return same.get(atom, atom)

    for equation in jaxpr.eqns:
        if equation.effects or not any(getattr(var.aval, "size", 0) for var in equation.outvars):
            continue
        # Settings can be slow to compare, so that waits until the operands agree.
        earlier = seen[equation.primitive, *map(name, equation.invars)]
        settings = settings_key(equation) if earlier else None
        first = next((other for other in earlier if settings_key(other) == settings), None)
        if first is None:
            earlier.append(equation)
        else:
            found[id(equation)] = first
            same.update(zip(equation.outvars, first.outvars, strict=True))
    return found


def merged(program: Any) -> Any:
    """The program without its repeats, or the same object if it has none."""
    found, results = repeats(opened(program)[0]), {}
    if not found:
        return program

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        if id(equation) in found:
            return results[id(found[id(equation)])]
        results[id(equation)] = apply(equation, operands)
        return results[id(equation)]

    return retraced(program, rule)


def sharing_constants(functions: Functions, constants: Sequence[Any]) -> Functions:
    """The functions, in which equal work also reads the same one of any equal `constants`.

    An array that a model builds with NumPy is a new constant at each of its calls.
    """
    jaxpr, equal = functions.jaxpr, _equal_constants(constants)
    if not equal:
        return functions
    if equal not in functions.derived:
        inputs = jaxpr.invars[1:]
        aliases = {inputs[k]: inputs[first] for k, first in equal}
        found, already = repeats(jaxpr, aliases), repeats(jaxpr)
        shared = [_reading(found.get(id(eqn), eqn), eqn, aliases) for eqn in jaxpr.eqns]
        changed = dataclasses.replace(functions, jaxpr=jaxpr.replace(eqns=shared))
        functions.derived[equal] = changed if len(found) > len(already) else None
    return functions.derived[equal] or functions


def _reading(first: Any, repeat: Any, aliases: dict[Any, Any]) -> Any:
    """A repeated operation, changed to read the same constants as the first."""
    constants = {*aliases, *aliases.values()}
    operands = [
        theirs if not is_literal(own) and own in constants else own
        for own, theirs in zip(repeat.invars, first.invars, strict=True)
    ]
    return repeat if first is repeat else repeat.replace(invars=operands)


def _equal_constants(constants: Sequence[Any]) -> tuple[tuple[int, int], ...]:
    """The position of each constant that equals an earlier one, with the earlier position."""
    of_type = defaultdict(list)
    for k, value in enumerate(constants):
        if not isinstance(value, Tracer):
            of_type[jax.typeof(value)].append(k)
    pairs, first = [], {}
    for kind, positions in of_type.items():
        if len(positions) > 1:
            pairs += [(k, first.setdefault((kind, digest(constants[k])), k)) for k in positions]
    return tuple(pair for pair in pairs if pair[0] != pair[1])

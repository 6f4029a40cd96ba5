"""The key under which a compiled program is found again.

Only equal computations share a key. What cannot be compared by value is compared by identity, and
what cannot be hashed is unequal to everything.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trasm_jax._jaxprs.read import (
    PROGRAMS,
    definition,
    equations,
    is_jax_own,
    is_literal,
    nested,
    opened,
)
from trasm_jax._jaxprs.rebuild import apply
from trasm_jax._jaxprs.source import LIBRARIES, PACKAGE
from trasm_jax._versions.names import Tracer, eval_context

# So many orders of a derivative rule are compared, which the Hessian of a solution needs.
ORDERS = 3
SMALL_RULE = 50  # The derivatives of a function with more operations take too long to trace.
# The settings that hold an operation's derivative rule, as Python that is new at every trace.
RULE_SETTINGS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}


def structure(program: Any, orders: int = ORDERS) -> Hashable:
    """The key, with nested programs and small derivative rules compared by what they compute."""
    return _body(program, lambda equation: settings_key(equation, orders))


def settings_key(equation: Any, orders: int = ORDERS) -> Hashable:
    """The part of `structure` that stands for one operation's settings."""
    found, name = dict(equation.params), equation.primitive.name
    if name in RULE_SETTINGS and _is_small(equation):
        with contextlib.suppress(Exception):  # The rule then stands for itself.
            rule = structure(_derivative(equation), orders - 1) if orders else None
            found |= dict.fromkeys(RULE_SETTINGS[name], _Key(rule))
    return _each(found, lambda inner: structure(inner, orders), _hashable)


def by_identity(program: Any) -> Hashable:
    """A quick key, under which nested programs are equal only to themselves."""
    return _body(program, lambda equation: _each(equation.params, _hashable, _hashable))


def outline(program: Any) -> Hashable:
    """What two traces of the same functions share, unless they saw different data."""

    def plain(value: Any) -> Hashable:
        return value if isinstance(value, int | float | str | np.dtype) else type(value)

    return _body(program, lambda equation: _each(equation.params, outline, plain))


def users_rules(program: Any) -> tuple[Hashable, ...]:
    """The outline of each derivative rule that may read the user's data, as it is now."""
    return tuple(map(outline, _users_derivatives(program)))


def has_users_rules(program: Any) -> bool:
    return any(map(_is_users_rule, equations(program)))


def rule_constants(program: Any) -> list[Any]:
    """The arrays that the user's derivative rules close over."""
    found = [*_users_derivatives(program)]
    found += [inner for rule in found for eqn in equations(rule) for inner in nested(eqn)]
    return [constant for rule in found for constant in opened(rule)[1]]


def _users_derivatives(program: Any) -> Iterator[Any]:
    for equation in filter(_is_users_rule, equations(program)):
        with contextlib.suppress(Exception):  # The solve will report it, if it matters.
            yield _derivative(equation)


def _is_users_rule(equation: Any) -> bool:
    """Whether an operation's derivative rule may read the user's data.

    A small rule of a library may wrap one of the user's. A large one, such as an ODE solver's, is
    taken not to.
    """
    if equation.primitive.name not in RULE_SETTINGS:
        return False
    inner = equation.params["call_jaxpr"]
    place = definition(inner)[1]
    if is_jax_own(inner) or place.startswith(PACKAGE + os.sep):
        return False
    return _is_small(equation) or not place.startswith(LIBRARIES)


def _is_small(equation: Any) -> bool:
    return sum(1 for _ in equations(equation.params["call_jaxpr"])) <= SMALL_RULE


def _body(program: Any, settings: Callable[[Any], Hashable]) -> Hashable:
    jaxpr, constants = opened(program)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if is_literal(atom):
            return atom.aval, digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    body = tuple(
        (eqn.primitive, settings(eqn), tuple(map(name, [*eqn.invars, *eqn.outvars])))
        for eqn in jaxpr.eqns
    )
    return tuple(map(digest, constants)), inputs, body, tuple(map(name, jaxpr.outvars))


def digest(array: Any) -> Hashable:
    """A short, hashable stand-in for an array's entries."""
    if isinstance(array, Tracer):
        return id(array)
    if is_key(array):
        with eval_context():
            array = jax.random.key_data(array)
    data = np.asarray(array).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest()


def is_key(array: Any) -> bool:
    """Whether an array is a typed random key, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


@dataclass(frozen=True)
class _Key:
    value: Hashable


def _each(settings: dict[str, Any], of_program: Callable, of_other: Callable) -> Hashable:
    def key(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return tuple(map(key, value))
        return of_program(value) if isinstance(value, PROGRAMS) else of_other(value)

    return tuple((name, key(value)) for name, value in settings.items())


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _derivative(equation: Any) -> Any:
    """The traced program of an operation's own derivative rule."""
    moving = range(equation.params["num_consts"], len(equation.invars))
    moving = [k for k in moving if jnp.issubdtype(equation.invars[k].aval.dtype, jnp.inexact)]

    def derivative(*operands: Any) -> Any:
        def call(some: dict[int, Any]) -> list[Any]:
            results = apply(equation, [some.get(k, v) for k, v in enumerate(operands)])
            return [v for v in results if jnp.issubdtype(v.dtype, jnp.inexact)]

        point = {k: operands[k] for k in moving}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (point,), (jax.tree.map(jnp.copy, point),))
        values, pull = jax.vjp(call, point)
        return values, pull(jax.tree.map(jnp.copy, values))

    return jax.make_jaxpr(derivative)(*(atom.aval for atom in equation.invars))

"""The key under which a compiled program is found again.

Only equal computations share a key. What cannot be compared by value is compared by identity, and
what cannot be hashed is unequal to everything.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .walk import PROGRAMS, apply, opened

ORDERS = 3  # Of derivative rules that are compared: as many as the Hessian of a solution uses.
# The settings that hold an operation's derivative rule, as Python that is new at every trace.
RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}


def structure(program: Any, orders: int = ORDERS) -> Hashable:
    jaxpr, constants = opened(program)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, digest(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    body = tuple(
        (eqn.primitive, _settings(eqn, orders), tuple(map(name, [*eqn.invars, *eqn.outvars])))
        for eqn in jaxpr.eqns
    )
    return tuple(map(digest, constants)), inputs, body, tuple(map(name, jaxpr.outvars))


def digest(array: Any) -> Hashable:
    """Of an array's entries."""
    if isinstance(array, jax.core.Tracer):
        return object()
    if is_key(array):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    data = np.asarray(array).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest()


def is_key(array: Any) -> bool:
    """Whether it is a typed random key, which NumPy cannot hold."""
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _settings(equation: Any, orders: int) -> Hashable:
    def setting(value: Any) -> Hashable:
        if isinstance(value, PROGRAMS):
            return structure(value, orders)
        if isinstance(value, tuple):
            return tuple(map(setting, value))
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    settings = dict(equation.params)
    if equation.primitive.name in RULES:
        try:
            rule = structure(_derivative(equation), orders - 1) if orders else None
            settings |= dict.fromkeys(RULES[equation.primitive.name], (rule,))
        except Exception:  # The rule then stands for itself.
            pass
    return tuple((key, setting(value)) for key, value in settings.items())


def _derivative(equation: Any) -> Any:
    """What an operation's own derivative rule computes."""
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

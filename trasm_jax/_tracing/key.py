"""The key under which a compiled program is found again."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core


def structure(jaxpr: Any) -> Hashable:
    """A key that only equal computations share. What cannot be compared by value is unequal."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def setting(value: Any) -> Hashable:
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    body = tuple(
        (
            equation.primitive,
            tuple((key, setting(value)) for key, value in equation.params.items()),
            tuple(map(name, [*equation.invars, *equation.outvars])),
        )
        for equation in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))

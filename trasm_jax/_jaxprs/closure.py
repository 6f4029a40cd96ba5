"""A function and the arrays that it closes over, as a pytree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from .read import opened
from .rebuild import evaluate, unbound


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A traced function with its constants.

    A constant that is a parameter is held by its position, since it may be a large matrix of data.
    """

    values: list[Any]  # None for a parameter
    # each constant's position among the parameters
    places: tuple[int | None, ...] = field(metadata={"static": True})
    jaxpr: Any = field(metadata={"static": True})

    def __call__(self, x: Array, parameters: Sequence[Any]) -> Array:
        pairs = zip(self.values, self.places, strict=True)
        return evaluate(self.jaxpr, [x, *(v if k is None else parameters[k] for v, k in pairs)])[0]


def closure(function: Callable[[Array], Array], like: Array, parameters: Sequence[Any]) -> Closure:
    jaxpr, constants = opened(jax.make_jaxpr(function)(like))
    index = {id(parameter): k for k, parameter in enumerate(parameters)}
    values = [None if id(value) in index else value for value in constants]
    return Closure(values, tuple(index.get(id(value)) for value in constants), unbound(jaxpr))

"""How a model takes its predictors and its parameters."""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from inspect import Parameter
from numbers import Number
from typing import Any, cast

import jax
import jax.numpy as jnp

from trasm_jax._tracing.functions import checked_call

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


@jax.tree_util.register_pytree_node_class
class Named(dict):
    """A dict whose entries are also attributes, as the columns of a data frame are."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"There is no {name!r} among {list(self)}.")
        return self[name]

    def __missing__(self, key: Hashable) -> Any:
        """Take an integer key for a position, unless it could be taken for a label."""
        is_position = type(key) is int and not any(isinstance(k, Number) for k in self.keys())
        if is_position and key in range(-len(self.keys()), len(self.keys())):
            return list(self.values())[cast(int, key)]
        raise KeyError(f"There is no {key!r} among {list(self)}.")

    def tree_flatten(self) -> tuple[list[Any], tuple]:
        return list(self.values()), tuple(self.keys())

    @classmethod
    def tree_unflatten(cls, keys: tuple, values: Iterable[Any]) -> "Named":
        return cls(zip(keys, values, strict=True))


@jax.tree_util.register_pytree_node_class
class Frame(Named):
    """The columns of a data frame. Like a frame's, its length is its number of rows."""

    def __len__(self) -> int:
        return len(next(iter(self.values())))

    def __getattr__(self, name: str) -> Any:
        if name == "shape" and name not in self:
            return len(self), len(self.keys())
        return [*self] if name == "columns" and name not in self else super().__getattr__(name)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Calling:
    """How a model is called. The default is `model(x, params)`, with both as they are stored.

    Pickles hold these fields, so a new one needs a default that keeps the former meaning.
    """

    names: tuple[Any, ...] = ()  # the parameters' names in the user's order, if they have names
    # If the parameters are separate arguments, this many of them go by position.
    spread: int | None = None
    dotted: bool = False  # x is `Named`, as a frame was in release 0.2.
    spare: tuple[tuple[Any, tuple[int, ...]], ...] = ()  # unread columns, and each one's shape
    unread: tuple[int, ...] = ()  # the indices of a matrix's unread columns
    columns: tuple[Any, ...] = ()  # the labels of a frame or a dict, in the user's order
    framed: bool = False  # x was a data frame.
    paired: bool = False  # y is complex, and has its two parts along one more axis.

    def __call__(self, model: Callable, x: Any, params: Any) -> Any:
        x, params = self._table(x), self._named(params)

        def call() -> Any:
            if self.spread is None:
                return model(x, params)
            leading = [params.pop(name) for name in self.names[: self.spread]]
            return model(x, *leading, **params)

        return checked_call(
            "the model", (lambda: pairs(jnp.asarray(call()))) if self.paired else call
        )

    def unpaired(self, values: Any) -> Any:
        return values[..., 0] + 1j * values[..., 1] if self.paired else values

    def constraint(self, function: Any, params: Any) -> Any:
        """Call a constraint, with all the parameters as one argument or with some by name."""
        if type(function) is tuple:
            return [self.constraint(member, params) for member in function]
        wanted = [] if self.spread is None else [p.name for p in required(arguments(function))]
        if wanted and {*wanted} <= {*self.names}:
            return function(**{name: params[name] for name in wanted})
        params = self._named(params)
        return function(*params.values()) if len(wanted) > 1 else function(params)

    def ordered(self, params: Any) -> Any:
        """The parameters in the user's own order, since JAX sorts a dict."""
        return {name: params[name] for name in self.names} if self.names else params

    def _named(self, params: Any) -> Any:
        return Named(self.ordered(params)) if self.names else params

    def _table(self, x: Any) -> Any:
        if self.spare:
            # A model may ask for the shapes of unread columns. Should it use their values after
            # all, NaN shows that.
            first = jax.tree.leaves(x)[0]
            rows = first.shape[:1]
            x = x | {key: jnp.full(rows + shape, jnp.nan, first.dtype) for key, shape in self.spare}
            with contextlib.suppress(TypeError):
                x = {key: x[key] for key in sorted(x)}
        if self.columns and isinstance(x, dict):  # JAX sorts a dict.
            x = {key: x[key] for key in self.columns if key in x}
            if self.framed:
                return Frame(x)
        return Named(x) if self.dotted else x


def pairs(values: Any) -> Any:
    """The real and the imaginary parts, along one more axis. A single column is a vector."""
    values = values[:, 0] if values.shape[1:] == (1,) else values
    return values.__array_namespace__().stack([values.real, values.imag], axis=-1)


def arguments(function: Callable) -> list[Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def required(parameters: list[Parameter]) -> list[Parameter]:
    return [p for p in parameters if p.default is p.empty and p.kind not in VARIADIC]

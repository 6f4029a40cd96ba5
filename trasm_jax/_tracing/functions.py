"""Trace the user's functions once, into functions of a flat x and a list of parameters.

The parameters are the numbers in `args` and the arrays that the functions close over. Both are
inputs of the compiled loop, so both can change without a compilation, and both have derivatives.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._inputs.checks import NAMES, call_each, refuse_masks
from trasm_jax._inputs.layout import Layout, flatten
from trasm_jax._iteration.problem import Sizes
from trasm_jax._jaxprs.rebuild import evaluate, retraced, unbound
from trasm_jax._versions.varying import unchecked

from .inline import inline
from .key import structure, users_rules

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


class TracingError(TypeError):
    """JAX cannot trace a function.

    The message names the innermost function that the user wrote, such as a fit's model.
    """


@dataclass(frozen=True, eq=False)
class Functions:
    """The user's functions as one traced program.

    Two instances are equal if they do the same computation, whichever Python made them.
    """

    layout: Layout
    dtype: np.dtype
    outputs: tuple[Layout, ...]  # the layouts of c, eq and ineq
    jaxpr: Any = field(repr=False)  # x and the parameters -> f, and each array of rows, flat
    magnitudes: bool = False  # The last parameter holds only positive numbers.
    # What `literals.py` and `merge.py` have made of these functions.
    derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _key(self) -> Hashable:
        with unchecked():
            return self.layout, self.dtype, self.outputs, self.magnitudes, structure(self.jaxpr)

    @cached_property
    def _rules(self) -> Hashable:
        with unchecked():
            return users_rules(self.jaxpr)

    def is_current(self) -> bool:
        """Whether the user's derivative rules still compute what they did.

        A rule is Python that runs again at each compilation, on its data as they are then.
        """
        return not self._rules or self._rules == dataclasses.replace(self)._rules

    def __hash__(self) -> int:
        return hash((self._key, self._rules))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Functions) and (self._key, self._rules) == (
            other._key,
            other._rules,
        )

    @cached_property
    def sizes(self) -> Sizes:
        c, eq, ineq = (output.size for output in self.outputs)
        return Sizes(self.layout.size, c, eq, ineq)

    def __call__(self, x: Array, parameters: Sequence[Any]) -> tuple[Array, Array]:
        """The values of f and of the rows."""
        f, *rows = evaluate(self.jaxpr, [x, *parameters])
        return f, flatten(rows, self.dtype)


class Recording(NamedTuple):
    """The functions as JAX traced them."""

    layout: Layout
    dtype: np.dtype
    outputs: tuple[Layout, ...]
    program: Any

    def flattened(self) -> tuple[Functions, list[Any]]:
        """The functions with their calls inlined, and the constants of those calls.

        These constants are the parameters that come before the program's own constants.
        """
        with unchecked():
            flat = retraced(unbound(self.program.jaxpr), inline)
            return Functions(*self[:3], unbound(flat.jaxpr)), list(flat.consts)


def record(
    functions: Sequence[Callable | None],
    layout: Layout,
    dtype: np.dtype,
    arguments: tuple[list[Any], Any, tuple[Any, ...]],
) -> Recording:
    """Trace the functions together. `arguments` is `args` as `split_arguments` returns it."""
    dynamic, tree, static = arguments
    outputs = []

    def together(vector: Array, *numbers: Array) -> list[Array]:
        supply = iter(numbers)
        args = tree.unflatten([next(supply) if leaf is None else leaf for leaf in static])
        f, *rows = (
            None if function is None else _rows(name, function, layout.unflatten(vector), args)
            for name, function in zip(NAMES, functions, strict=True)
        )
        rows = [jnp.zeros(0, dtype) if part is None else part for part in rows]
        outputs[:] = map(Layout.of, rows)
        return [_scalar(f, dtype), *(flatten([leaf], dtype) for leaf in jax.tree.leaves(rows))]

    types = [jax.ShapeDtypeStruct((layout.size,), dtype), *map(_type, dynamic)]
    with unchecked():
        program = jax.make_jaxpr(together)(*types)
    return Recording(layout, dtype, tuple(outputs), program)


def _type(number: Any) -> jax.ShapeDtypeStruct:
    aval: Any = jax.typeof(number)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _rows(name: str, function: Any, x: Any, args: tuple) -> Any:
    """The value of one function, with a list of numbers turned into a vector."""
    value = checked_call(name, function, x, *args)
    is_list = name != "f" and type(value) is list
    if is_list and all(getattr(v, "ndim", None) == 0 or np.isscalar(v) for v in value):
        return jnp.asarray(value)
    return value


def checked_call(name: str, function: Any, *arguments: Any) -> Any:
    """Call a user's function.

    If it cannot be traced, or returns anything but real numbers, the error gives its name and the
    cure.
    """
    try:
        value = call_each(function, *arguments)
    except Exception as error:
        if isinstance(error, TracingError) or not _is_untraceable(error):
            raise
        raise TracingError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy and math, jnp.where in "
            "place of `if`, `min` and `max` on its arguments, and y.at[i].set(v) in place of "
            "y[i] = v. Close over any size or count, since the numbers that it is given are traced."
        ) from error
    leaves = jax.tree.leaves(value)
    refuse_masks(leaves, f"The result of {name}")
    if value is None or not all(
        isinstance(v, Array | np.ndarray) or np.isscalar(v) for v in leaves
    ):
        raise TypeError(f"{name} must return numbers, but it returned {value!r}.")
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(f"{name} returns complex values. Return their real and imaginary parts.")
    if any(jnp.result_type(leaf).kind == "b" for leaf in leaves):
        raise TypeError(f"{name} returns booleans. For a <= b or a == b, return a - b.")
    return value


def _is_untraceable(error: BaseException | None) -> bool:
    """Whether an error, or its cause, comes from tracing.

    NumPy wraps JAX's error in one of its own when a tracer is assigned to an element.
    """
    if error is None:
        return False
    immutable = isinstance(error, TypeError) and "immutable" in str(error)
    return isinstance(error, UNTRACEABLE) or immutable or _is_untraceable(error.__cause__)


def _scalar(value: Any, dtype: np.dtype) -> Array:
    if value is None:
        return jnp.zeros((), dtype)
    layout = Layout.of(value)
    if layout.size != 1:
        raise ValueError(
            f"f must return a scalar, but it returned shape {', '.join(map(str, layout.shapes))}. "
            "Sum it, or pass it as c to minimise the sum of its absolute values."
        )
    return flatten(jax.tree.leaves(value), dtype).reshape(())

"""Checks and conversions of the numbers that users pass. Concrete values stay in NumPy."""

import copy
import functools
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trasm_jax._versions.names import Tracer

from .layout import Layout

NAMES = ("f", "c", "eq", "ineq")
ARRAYS = (np.ndarray, jax.Array, np.generic)
# So many boxes of scalar bounds are cached, each with up to so many variables.
REMEMBERED, SMALL_BOX = 64, 1000


def _is_table(value: Any) -> bool:
    """Whether a list holds numbers, or equally long lists of them, and so means an array."""
    if type(value) is not list or not value:
        return False
    if all(type(row) is list for row in value):
        return all(_is_table(row) and len(row) == len(value[0]) for row in value)
    scalars = all(isinstance(v, numbers.Number) or getattr(v, "ndim", 1) == 0 for v in value)
    return scalars and any(isinstance(v, numbers.Number) for v in value)


def x64() -> bool:
    return jax.config.read("jax_enable_x64")


def default_float() -> np.dtype:
    return np.dtype(np.float64 if x64() else np.float32)


@functools.cache
def _warn_of_truncation() -> None:
    warnings.warn(
        "trasm_jax was given float64 data, but JAX is in 32-bit mode, so it solves in float32. "
        "For float64, call jax.config.update('jax_enable_x64', True) at the start of the program.",
        stacklevel=2,
    )


def notice_float64(value: Any) -> None:
    if getattr(value, "dtype", None) == np.float64 and not x64():
        _warn_of_truncation()


def owned(value: Any) -> Any:
    """A copy of an array that JAX could otherwise misread.

    JAX may read a NumPy array after the call has returned, when the caller has changed it.

    JAX would also not round a float64 array of its own, such as a fit's, to its present precision.
    """
    too_wide = isinstance(value, jax.Array) and value.dtype == np.float64 and not x64()
    copied = isinstance(value, np.ndarray) or (too_wide and not isinstance(value, Tracer))
    return np.array(value) if copied else value


def refuse_masks(value: Any, name: str) -> None:
    """Raise an error for masked entries, which a conversion would bring back."""
    if isinstance(value, list | tuple):
        for part in value:
            if not isinstance(part, numbers.Number):
                refuse_masks(part, name)
    elif (mask := mask_of(value)) is not False and mask.any():
        raise ValueError(
            f"{name} holds a masked array, and JAX has no masks. Pass its entries that count, as "
            "a.compressed(), or pass a.filled(0) and a.mask, and use jnp.where."
        )


def mask_of(value: Any) -> Any:
    """The mask of a masked array of NumPy or a library like it, or else False."""
    mask = getattr(value, "mask", None) if hasattr(value, "filled") else None
    return mask if isinstance(mask, np.ndarray | np.bool_) else False


def as_array(value: Any, name: str) -> Any:
    """The value as a real NumPy or JAX array, or an error that gives its name."""
    refuse_masks(value, name)
    if isinstance(value, ARRAYS):
        array = value
    elif any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
    else:
        array = np.asarray(value)
        if array.dtype == np.float64 and not hasattr(value, "__array__"):
            array = array.astype(default_float())
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real numbers.")
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold only numbers, but it holds a {type(value).__name__}. For an Equinox "
            "module, use `arrays, rest = eqx.partition(module, eqx.is_inexact_array)`, pass "
            "`arrays`, and call `eqx.combine(x, rest)` in your functions."
        )
    return array


def start_leaves(x0: Any, name: str = "x0") -> tuple[list[Any], Layout, np.dtype]:
    """The arrays of a starting point, its layout, and the dtype to solve in."""
    if x0 is None:
        raise ValueError(
            f"{name} is missing. Pass a starting point, as in solve(f, x0=[0.0, 0.0])."
        )
    raw, tree = jax.tree.flatten(x0, is_leaf=_is_table)
    leaves = [owned(as_array(leaf, name)) for leaf in raw]
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"{name} is empty. It needs at least one number.")
    widths = [
        leaf.dtype.itemsize
        for leaf, given in zip(leaves, raw, strict=True)
        if leaf.dtype.kind in "fV" and type(given) is not float
    ]
    dtype = np.dtype(np.float32) if widths and max(widths) <= 4 else default_float()
    return leaves, Layout(tree, tuple(leaf.shape for leaf in leaves)), dtype


def split_arguments(args: Any) -> tuple[list[Any], Any, tuple[Any, ...]]:
    """The numbers in `args`, its structure, and its other leaves with None for each number."""
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument, write args=(value,).")
    leaves, tree = jax.tree.flatten(tuple(args))
    dynamic, static = [], []
    for leaf in leaves:
        refuse_masks(leaf, "args")
        if hasattr(leaf, "__array__") and not isinstance(leaf, ARRAYS):
            leaf = np.asarray(leaf)
        is_number = type(leaf) in (int, float, complex) or isinstance(leaf, ARRAYS)
        if is_number and not isinstance(leaf, str):
            dynamic.append(owned(leaf))
            static.append(None)
        else:
            static.append(leaf)
    return dynamic, tree, tuple(static)


def flat_bounds(bounds: Any, layout: Layout, dtype: np.dtype) -> Any:
    """The lower and upper bounds as an array of shape (2, n), or None."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    if not (isinstance(bounds, tuple | list) or np.ndim(bounds)) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each None, a scalar or like x0.")
    if type(bounds) is list and layout.shapes == ((2,),) and {*map(type, bounds)} == {tuple}:
        raise ValueError("bounds looks like SciPy's list of pairs. Pass a tuple (lower, upper).")
    if bounds[0] is None and bounds[1] is None:
        return None
    if {*map(type, bounds)} <= {int, float, type(None)} and layout.size <= SMALL_BOX:
        return _uniform_box(tuple(bounds), layout, dtype, x64())
    return _box(bounds, layout, dtype)


@functools.lru_cache(REMEMBERED)
def _uniform_box(bounds: tuple[Any, Any], layout: Layout, dtype: np.dtype, _: bool) -> np.ndarray:
    """The box of scalar bounds, cached because it costs several steps of a small problem."""
    box = _box(bounds, layout, dtype)
    box.flags.writeable = False
    return box


def _box(bounds: Any, layout: Layout, dtype: np.dtype) -> Any:
    refuse_masks(bounds, "bounds")
    sides = _side(bounds[0], -np.inf, layout), _side(bounds[1], np.inf, layout)
    if any(isinstance(part, Tracer) for side in sides for part in side):
        return _joined(jnp, sides, layout, dtype)
    with np.errstate(over="ignore"):
        box = _joined(np, sides, layout, dtype)
    valid = (box[0] <= box[1]) & (box[0] < np.inf) & (box[1] > -np.inf)
    if not valid.all():
        k = int(valid.argmin())
        fault = "hold NaN. Use ±inf for a free side" if np.isnan(box).any() else "are crossed"
        raise ValueError(
            f"bounds {fault}: variable {k} has lower = {box[0, k]} and upper = {box[1, k]}, "
            "and needs a number with lower <= x <= upper."
        )
    return box


def _joined(module: Any, sides: tuple[list[Any], ...], layout: Layout, dtype: np.dtype) -> Any:
    pairs = zip(sides[0] + sides[1], 2 * layout.shapes, strict=True)
    parts = [module.full(shape, part, dtype).ravel() for part, shape in pairs]
    return module.concatenate(parts).reshape(2, -1)


def _is_uniform(side: Any) -> bool:
    return side is None or np.isscalar(side) or getattr(side, "ndim", None) == 0


def _completed(side: Any, like: Any) -> Any:
    """A side of the bounds with the whole structure of x0.

    A key that a dict leaves out becomes None, and one value is spread over a whole subtree.
    """
    if _is_uniform(side):
        return jax.tree.map(lambda _: side, like)
    if type(like) in (list, tuple) and type(side) is type(like) and len(side) == len(like):
        return type(like)(map(_completed, side, like))
    if not (isinstance(like, dict) and isinstance(side, dict)):
        return side
    completed = copy.copy(like)
    completed.update(side | {key: _completed(side.get(key), part) for key, part in like.items()})
    return completed


def _side(side: Any, free: float, layout: Layout) -> list[Any]:
    """One side's value for each leaf of x0."""
    if _is_uniform(side):
        parts = [side] * len(layout.shapes)
    else:
        try:
            like = layout.tree.unflatten(range(len(layout.shapes)))
            parts = layout.tree.flatten_up_to(_completed(side, like))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"Each side of bounds must be None, a scalar, or structured like x0: {layout.tree}."
            ) from error
    arrays = []
    for part, shape in zip(parts, layout.shapes, strict=True):
        if isinstance(part, list | tuple):
            part = [free if entry is None else entry for entry in part]
        array = as_array(free if part is None else part, "bounds")
        axes = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in axes):
            raise ValueError(
                f"bounds has a side of shape {array.shape} where x0 has shape {shape}. "
                "Pass (lower, upper), each None, a scalar or an array that broadcasts to x0."
            )
        arrays.append(array)
    return arrays


def check_positive(value: Any, name: str, integer: bool = False) -> None:
    if isinstance(value, Tracer):
        return
    kind = "a positive integer" if integer else "a positive number"
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be {kind}, not {value!r}.")
    if not 0 < number < np.inf or (integer and number != int(number)):
        raise ValueError(f"{name} must be {kind}, not {value!r}.")


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def checked_function(function: Any, name: str) -> Any:
    """The argument as None, a function or a tuple of functions."""
    if function is None or callable(function):
        return function
    if name != "f" and isinstance(function, list | tuple) and all(map(callable, function)):
        return tuple(function) or None
    wanted = "a function" if name == "f" else "a function or a list of functions"
    raise TypeError(
        f"{name} must be {wanted}, not a {type(function).__name__}. "
        "If this is the starting point, pass it by keyword: solve(f, x0=...)."
    )


def checked_functions(*given: Any) -> tuple[Any, ...]:
    """The checked f, c, eq and ineq, of which at least one must be given."""
    functions = tuple(map(checked_function, given, NAMES))
    if all(function is None for function in functions):
        raise ValueError("There is nothing to solve. Pass at least one function: f, c, eq or ineq.")
    return functions


def call_each(function: Any, *arguments: Any) -> Any:
    """Call a function, or each of a tuple of functions for a list of their results."""
    if type(function) is tuple:
        return [member(*arguments) for member in function]
    return function(*arguments)

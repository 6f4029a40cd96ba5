"""The ways in which `p0` and a model's signature may be meant, most likely first."""

import contextlib
from collections.abc import Callable, Mapping
from inspect import Parameter
from typing import Any, NamedTuple

import jax
import numpy as np

from trasm_jax._inputs.checks import start_leaves
from trasm_jax._versions.names import Tracer

from .calling import POSITIONAL, Calling, arguments, required
from .observations import numbers


class Start(NamedTuple):
    """One reading of `p0`."""

    calling: Calling
    params: Any
    guessed: bool = False  # Some parameters start at 1, for lack of a value.


def starts(model: Callable, p0: Any, double: bool, fixed: Mapping) -> list[Start]:
    found = _readings(model, p0, fixed)
    return [start._replace(params=_doubled(start.params)) for start in found] if double else found


def _doubled(params: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), params)


def _readings(model: Callable, p0: Any, fixed: Mapping) -> list[Start]:
    given = arguments(model)
    starred = any(p.kind == p.VAR_POSITIONAL for p in given) and _is_flat(p0)
    if p0 is None or len(required(given)) > 2:
        # A decorator shows the signature of what it wraps, and may supply some arguments itself.
        if p0 is None or not hasattr(model, "__wrapped__"):
            return [_spread(given[1:], p0, fixed)]
        with contextlib.suppress(ValueError):
            return [_whole(p0), _spread(given[1:], p0, fixed)]
    found = [_whole(p0)]
    if _is_labelled(p0) and not isinstance(p0, Mapping):
        found.append(Start(Calling(tuple(p0.keys())), _arrays(dict(p0))))
    if starred:  # Given one vector, a loop over such parameters may run without an error.
        names = tuple(f"p{k}" for k in range(len(p0)))
        star = Start(Calling(names, len(names)), _arrays(dict(zip(names, p0, strict=True))))
        found.insert(0 if len(names) > 1 else len(found), star)
    elif _is_flat(p0) or _is_labelled(p0):
        with contextlib.suppress(ValueError):
            spread = _spread(given[1:], p0, fixed)
            found += [spread] * (len(spread.calling.names) > 1 or _is_labelled(p0))
    return found


def _is_flat(p0: Any) -> bool:
    """Whether `p0` is a sequence of numbers."""
    if isinstance(p0, list | tuple):
        return all(np.isscalar(v) or getattr(v, "ndim", None) == 0 for v in p0)
    return getattr(p0, "ndim", None) == 1


def matched(bounds: Any, calling: Calling) -> Any:
    """Bounds on named parameters, as dicts. A side may be in their order, or name only some."""
    if hasattr(bounds, "lb"):
        bounds = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if not calling.names or not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        return bounds

    def side(values: Any) -> Any:
        if not (_length(values) or _is_labelled(values)):
            return values
        return dict.fromkeys(calling.names) | _by_name(values, calling.names, "bounds")

    return side(bounds[0]), side(bounds[1])


def _whole(p0: Any) -> Start:
    return Start(Calling(), _arrays(p0))


def _spread(parameters: list[Parameter], p0: Any, fixed: Mapping) -> Start:
    """The reading in which each parameter is a separate argument.

    One with a default is fitted only if `p0` or `fixed` names it, and `p0` may skip what is fixed.
    """
    needed = [p.name for p in required(parameters)]
    every = [p.name for p in parameters if p.name in needed or p.default is not p.empty]
    if not needed and p0 is None:
        raise ValueError("p0 is missing, and the model's signature does not name its parameters.")
    kinds = {p.kind for p in parameters}
    leading = [p.name for p in parameters if p.kind in POSITIONAL]
    if p0 is None or _is_labelled(p0):
        if p0 is not None and Parameter.VAR_KEYWORD in kinds:
            every += [name for name in dict(p0) if name not in every]
        values = _by_name({} if p0 is None else p0, tuple(every), "p0")
    else:
        if Parameter.VAR_POSITIONAL in kinds:
            more = [f"p{k}" for k in range(len(leading), _length(p0))]
            every, leading = [*leading, *more, *every[len(leading) :]], leading + more
        wanted = needed if _length(p0) >= len(needed) else [n for n in needed if n not in fixed]
        count = np.clip(_length(p0), len(wanted), len(every))
        chosen = [*wanted, *(name for name in every if name not in needed)][:count]
        values = _by_name(p0, tuple(name for name in every if name in chosen), "p0")
    values = {name: checked_value(name, fixed[name]) for name in fixed if name in every} | values
    names = tuple(name for name in every if name in needed or name in values)
    spread = next((k for k, name in enumerate(leading) if name not in names), len(leading))
    params = _arrays(dict.fromkeys(names, 1.0) | values)
    return Start(Calling(names, spread), params, len(values) < len(names))


def _by_name(values: Any, names: tuple[Any, ...], what: str) -> dict[Any, Any]:
    if _is_labelled(values):
        if unknown := [key for key in dict(values) if key not in names]:
            raise ValueError(f"{what} names {unknown}, but the model takes {list(names)}.")
        return dict(values)
    if _length(values) != len(names):
        raise ValueError(
            f"The model takes the parameters {list(names)}, but {what} has {_length(values)} "
            "values. Give one for each, or a dict."
        )
    return dict(zip(names, values, strict=True))


def _length(values: Any) -> int:
    return len(values) if isinstance(values, list | tuple) or np.ndim(values) else 0


def _is_labelled(values: Any) -> bool:
    """Whether the values are a dict, or a Series with names in its index."""
    if isinstance(values, Mapping):
        return True
    return hasattr(values, "keys") and all(isinstance(key, str) for key in dict(values))


def _arrays(p0: Any) -> Any:
    leaves, layout, _ = start_leaves(p0, "p0")
    return layout.tree.unflatten(leaves)


def checked_value(name: Any, value: Any) -> Any:
    """The value of a fixed parameter, which must be finite."""
    if isinstance(value, Tracer):
        return value
    array = numbers(value, f"fixed[{name!r}]")
    if not np.isfinite(array).all():
        raise ValueError(f"fixed[{name!r}] must be finite, not {value!r}.")
    return array if array.ndim else float(array)


def stems_of(params: Any, calling: Calling) -> list[str]:
    """The name of each leaf."""
    paths = (path for path, _ in jax.tree.leaves_with_path(params))
    stems = (jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)
    return [stem if stem[:1].isalpha() or calling.names else f"p{stem}" for stem in stems]


def names_of(params: Any, calling: Calling) -> list[str]:
    """The name of each number, in the order of the flat vector."""
    return [
        f"{stem}{list(index) if index else ''}"
        for stem, leaf in zip(stems_of(params, calling), jax.tree.leaves(params), strict=True)
        for index in np.ndindex(np.shape(leaf))
    ]

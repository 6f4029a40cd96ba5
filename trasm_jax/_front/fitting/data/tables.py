"""Find how a model reads a table, and which columns, so that the others do not matter."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from trasm_jax._inputs.checks import default_float
from trasm_jax._jaxprs.rebuild import without_dead_code

from ..regression import predicted
from .calling import Calling
from .frames import columns, is_frame, is_series
from .observations import is_finite, numbers
from .parameters import Start


def understand(model: Callable, x: Any, y: np.ndarray, starts: list[Start]) -> tuple[Start, Any]:
    """The first reading under which the model can be traced, and the predictors that it reads."""
    whole = None
    if is_frame(x) or isinstance(x, dict):
        labels = {"columns": _labels(x), "framed": is_frame(x)}
        starts = [start._replace(calling=replace(start.calling, **labels)) for start in starts]
    if not is_frame(x):
        with contextlib.suppress(*[TypeError] * (isinstance(x, dict) or _has_columns(x))):
            whole = _converted(x, "x")
        if whole is not None and len(starts) == 1 and not _may_have_spare(whole, len(y)):
            return starts[0], whole
    errors = []
    for blank in _forms(x, whole, len(y)):
        for k, start in enumerate(starts):
            calling = start.calling
            try:
                program = _traced(model, calling, blank, start.params, y.shape)
            except Exception as error:  # A wrong reading can fail in any way.
                errors.append((_depth(error), k, error))
                continue
            calling = _without_spare(calling, blank, program)
            return start._replace(calling=calling), predictors(x, calling, blank)
    for start in starts:
        _refuse_indices(model, start, next(_forms(x, whole, len(y))), y.shape)
    raise max(errors, key=lambda found: found[:2])[2]


def _refuse_indices(model: Callable, start: Start, blank: Any, shape: tuple) -> None:
    """Name the columns of a table without which, as integers, the model cannot be traced."""

    def is_traceable(integers: list[Any]) -> bool:
        try:
            typed = blank | {key: blank[key].update(dtype=np.int32) for key in integers}
            return bool(_traced(model, start.calling, typed, start.params, shape))
        except Exception:  # The caller reports it.
            return False

    if isinstance(blank, dict) and is_traceable([*blank]):
        needed = [key for key in blank if not is_traceable([k for k in blank if k != key])]
        names = [f"x[{key!r}]" for key in needed]
        raise TypeError(
            f"The model needs integers in {' and '.join(names) or 'x'}, but every column is given "
            f"to it as floats. Write {(names or ['x'])[0]}.astype(int), or pass groups= to fit."
        )


def predictors(x: Any, calling: Calling, like: Any) -> Any:
    """The predictors as float arrays, in the form of `like`."""
    if isinstance(like, dict) and (is_frame(x) or hasattr(x, "keys")):
        table, spare = _by_label(x), dict(calling.spare)
        keys = [key for key in like if key in table and key not in spare]
        return {key: _converted(table[key], f"x[{key!r}]") for key in keys}
    if calling.framed and _is_relabelled(x, calling):
        return _in_fitted_order(_by_label(x), calling)
    if not calling.unread or not _has_columns(x):
        return _converted(x, "x")
    matrix = np.zeros(x.shape, default_float())
    for k, (label, column) in enumerate(columns(x) if is_frame(x) else enumerate(x.T)):
        if k not in calling.unread:
            matrix[:, k] = numbers(column, f"x[{label!r}]" if is_frame(x) else f"Column {k} of x")
    return matrix


def _labels(table: Any) -> tuple:
    return tuple(label for label, _ in columns(table)) if is_frame(table) else tuple(table.keys())


def _by_label(table: Any) -> dict[Any, Any]:
    """A table as a dict of columns. A label that a frame has twice stands for both columns."""
    if not is_frame(table):
        return dict(table)
    pairs = columns(table)
    return dict(pairs) if len(dict(pairs)) == len(pairs) else {k: table[k] for k, _ in pairs}


def _is_row(x: Any, calling: Calling) -> bool:
    """Whether x is a Series whose index holds column labels of the fitted frame."""
    if not (is_series(x) and hasattr(x, "keys")):
        return False
    labels = {*x.keys()} & {*calling.columns}
    return len(labels) == len(x) > 1 or any(isinstance(label, str) for label in labels)


def _is_relabelled(x: Any, calling: Calling) -> bool:
    """Whether x has other columns than the frame that was fitted, and must be read by label."""
    if not (is_frame(x) or isinstance(x, dict)):
        return _is_row(x, calling)
    labels = _labels(x)
    if is_frame(x) and len(labels) == len(calling.columns) and not {*labels} & {*calling.columns}:
        warnings.warn(
            f"x has none of the columns {list(calling.columns)}, so they are matched by position.",
            stacklevel=5,
        )
        return False
    return labels != calling.columns or not is_frame(x)


def _in_fitted_order(x: dict[Any, Any], calling: Calling) -> np.ndarray:
    read = {k: label for k, label in enumerate(calling.columns) if k not in calling.unread}
    if missing := [label for label in read.values() if label not in x]:
        raise ValueError(f"x lacks the columns {missing}, which the model reads.")
    values = {k: numbers(x[label], f"x[{label!r}]") for k, label in read.items()}
    blank = np.zeros_like(next(iter(values.values())))
    return np.stack([values.get(k, blank) for k in range(len(calling.columns))], axis=-1)


def _converted(x: Any, name: str) -> Any:
    """The predictors as floats. A dict or a tuple of arrays stays one."""
    if isinstance(x, dict):
        return {key: _converted(part, f"{name}[{key!r}]") for key, part in x.items()}
    if isinstance(x, tuple) and x and np.ndim(x[0]):
        return tuple(_converted(part, f"{name}[{k}]") for k, part in enumerate(x))
    return numbers(x, name)


def _has_columns(x: Any) -> bool:
    return len(getattr(x, "shape", ())) == 2


def _may_have_spare(x: Any, rows: int) -> bool:
    """Whether the data hold a fault that might lie in an unread column."""
    if isinstance(x, dict):
        return not is_finite(x) or any(leaf.shape[:1] != (rows,) for leaf in jax.tree.leaves(x))
    return _has_columns(x) and not is_finite(x)


def _forms(x: Any, whole: Any, rows: int) -> Iterator[Any]:
    """The shapes in which the model may want x."""

    def blank(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((rows, *shape[1:]), default_float())

    def like(part: Any) -> Any:
        with contextlib.suppress(TypeError):
            return jax.tree.map(lambda leaf: blank(leaf.shape), _converted(part, "x"))
        return blank(getattr(part, "shape", ()))

    if is_frame(x):
        yield from (dict.fromkeys(_labels(x), blank(())), blank(x.shape))
    elif isinstance(x, dict):
        yield {key: like(part) for key, part in x.items()}
    else:
        yield like(x if whole is None else whole)


def _traced(model: Callable, calling: Calling, blank: Any, params: Any, shape: tuple) -> Any:
    """The model's program, whose first inputs are the columns in their own order."""

    def curve(parts: Any, params: Any) -> jax.Array:
        x = dict(zip(blank, parts, strict=True)) if isinstance(blank, dict) else parts
        return predicted(model, calling, x, params, shape)

    parts = [*blank.values()] if isinstance(blank, dict) else blank
    return jax.make_jaxpr(curve)(parts, params).jaxpr


def _without_spare(calling: Calling, blank: Any, program: Any) -> Calling:
    program, used = without_dead_code(program, keep_inputs=False)
    if isinstance(blank, dict):
        supply, spare = iter(used), []
        for key, part in blank.items():
            if not any([next(supply) for _ in jax.tree.leaves(part)]) and hasattr(part, "shape"):
                spare.append((key, part.shape[1:]))
        # One column must stay, to give the number of rows.
        return replace(calling, spare=tuple(spare[len(spare) == len(blank) :]))
    if not _has_columns(blank) or not used[0]:
        return calling
    matrix, unread = program.invars[0], {*range(blank.shape[1])}
    for equation in program.eqns:
        if any(operand is matrix for operand in equation.invars):
            if equation.primitive.name != "slice":
                return calling
            first, end = (equation.params[key][1] for key in ("start_indices", "limit_indices"))
            unread -= {*range(first, end)}
    return replace(calling, unread=tuple(sorted(unread)))


def _depth(error: BaseException) -> tuple[int, int]:
    """How far the model got. The reading that got furthest is most likely the one that is meant."""
    trace, places = getattr(error.__cause__, "__traceback__", None) or error.__traceback__, []
    while trace is not None:
        if trace.tb_frame.f_globals.get("__name__", "").split(".")[0] not in ("jax", "trasm_jax"):
            places.append(trace.tb_lasti)
        trace = trace.tb_next
    return (0, places[0]) if places else (1, 0)

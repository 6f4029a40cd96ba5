"""Notice when the data behind a function has changed.

`jax.jit` keeps using the values that a function saw when it was traced. In a notebook that would
report success on last cell's data, and tracing on every call costs more than a small solve. So
the variables that a function can reach are recorded, and compared before a trace is reused.
"""

import contextlib
import functools
import operator
import sysconfig
import types
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jax import Array

MAX_WATCHED = 2000  # With more values than this, tracing again is about as cheap as comparing.
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_ATOMS = (int, float, complex, str, bytes, np.generic, Array, type(None))

Reader = Callable[[], Any]


class Snapshot:
    """The values reachable from some functions, through closures, globals and containers."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._same: list[tuple[Reader, Any]] = []
        self._equal: list[tuple[Reader, Any]] = []
        self._names: set[str] = set()
        self.arrays: list[np.ndarray] = []
        self._roots = tuple(roots)
        queue, seen = deque(self._roots), {}
        while queue and len(self._same) <= MAX_WATCHED:
            value = queue.popleft()
            if not isinstance(value, _ATOMS) and id(value) not in seen:
                seen[id(value)] = value
                queue.extend(self._visit(value))
        self._complete = not queue

    def is_current(self) -> bool:
        try:
            return (
                self._complete
                and all(read() is value for read, value in self._same)
                and all(read() == value for read, value in self._equal)
            )
        except (LookupError, ValueError):
            return False

    def _compare(self, read: Reader) -> None:
        with contextlib.suppress(Exception):  # What has no readable value cannot be traced either.
            self._equal.append((read, read()))

    def _watch(self, container: Any, keys: Iterable[Any]) -> Iterator[Any]:
        for key in keys:
            self._same.append((functools.partial(operator.getitem, container, key), container[key]))
            yield container[key]

    def _visit(self, value: Any) -> Iterator[Any]:
        """Record what can change in a value, and yield the values inside it."""
        if isinstance(value, types.FunctionType):
            yield from self._visit_function(value)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, tuple):
            yield from value
        elif isinstance(value, list | dict):
            self._compare(value.__len__)
            yield from self._watch(value, value if isinstance(value, dict) else range(len(value)))
        elif isinstance(value, types.ModuleType):
            if not getattr(value, "__file__", _LIBRARIES[0]).startswith(_LIBRARIES):
                yield from self._watch(vars(value), self._names & vars(value).keys())
        elif isinstance(value, type):
            yield from self._watch(vars(value), self._names & vars(value).keys())
        elif hasattr(type(value), "__array__"):
            if type(value) is np.ndarray and value.dtype.kind in "fiu" and value.dtype.isnative:
                self.arrays.append(value)
            self._compare(lambda: zlib.crc32(np.ascontiguousarray(value).tobytes()))
        elif hasattr(value, "__dict__"):
            yield from (getattr(type(value), "__call__", None), vars(value), type(value))  # noqa: B004

    def _visit_function(self, function: types.FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            try:
                contents = cell.cell_contents
            except ValueError:
                continue
            self._same.append((functools.partial(getattr, cell, "cell_contents"), contents))
            yield contents
        yield from (function.__defaults__, function.__kwdefaults__)
        if not function.__code__.co_filename.startswith(_LIBRARIES):
            names = set(_global_names(function.__code__))
            self._names |= names
            yield from self._watch(function.__globals__, names & function.__globals__.keys())


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)

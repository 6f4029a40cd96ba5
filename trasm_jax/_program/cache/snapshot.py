"""Show that nothing a function can read has changed, so that its trace still holds.

`jax.jit` keeps the values that a function saw when it was traced. In a notebook that would report
success on the last cell's data, and tracing on every call costs more than a small solve. So we
record every part of every value that the functions can reach. That is possible for Python's
containers, functions, classes and their instances, and for arrays. One value of any other kind
may hide some state, and then the snapshot is never current. The record stops at the libraries of
`constant.py`, and at a logger that is only written to.
"""

import collections
import dis
import functools
import gc
import itertools
import logging
import operator
import pickle
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from .constant import GLOBAL_GENERATOR, is_constant, is_pure_module

MAX_WATCHED = 2000  # With more values than this, tracing again is about as cheap as comparing.

_MISSING = object()
_SEQUENCES = (list, set, collections.deque)
_MAPPINGS = (dict, collections.OrderedDict, collections.defaultdict)
# Classes written in C whose instances we can read in full.
_OPEN = (object, tuple, types.SimpleNamespace, functools.partial, *_SEQUENCES, *_MAPPINGS)
# Wrappers written in C, and the attributes that hold all they know.
_WRAPPERS: dict[Any, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.cached_property: ("func",),
    types.GenericAlias: ("__origin__", "__args__"),
    # A type alias, from Python 3.12, only names a type.
    getattr(typing, "TypeAliasType", None): (),
    types.UnionType: ("__args__",),
    slice: ("start", "stop", "step"),
    type(jax.jit(abs)): ("__wrapped__",),
}
# The attributes that lead from a logger to the rest of the logging system, and those of its level.
_LOGGER_LINKS = {
    "filters",
    "getChild",
    "getChildren",
    "handlers",
    "hasHandlers",
    "manager",
    "parent",
    "root",
}
_LOGGER_LEVELS = {"disabled", "getEffectiveLevel", "isEnabledFor", "level"}
_IMMUTABLE_TYPE = 1 << 8  # A bit of `__flags__` that no class written in Python has.

Reader = Callable[[], tuple]


class Snapshot:
    """A record of all that some functions can read.

    Take it before the trace, since a function can change what it has read.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.arrays: list[np.ndarray] = []
        self.complete = True
        self._watched: list[tuple[Reader, tuple]] = []
        self._contents: list[tuple] = []
        self._names: set[str] = set()
        self._modules: dict[types.ModuleType, set[str]] = {}
        # This also keeps the values alive, and so their ids unique.
        self._seen: dict[int, Any] = {}
        self._hidden: list[Any] = []
        self._holders: dict[int, Any] = {}  # for a value's id, the first value that led to it
        self._draws = _draws()
        self._walk(roots, self._parts)
        while members := [part for module in [*self._modules] for part in self._members(module)]:
            self._walk(members, self._parts)
        self._hidden += filter(self._is_read_logger, self._seen.values())
        self.complete = not self._hidden
        if self.complete:
            self._contents = [_contents(array) for array in self.arrays]
        self._walk(gc.get_referents(*self._hidden), self._arrays_behind)

    @property
    def nbytes(self) -> int:
        """The size of the arrays that the snapshot keeps alive."""
        arrays = (v for v in self._seen.values() if isinstance(v, np.ndarray | jax.Array))
        return sum(array.size * array.dtype.itemsize for array in arrays)

    def after_trace(self) -> None:
        """Give up if the trace drew from NumPy's global generator, as it would draw anew."""
        self.complete &= _draws() == self._draws

    def path_to_hidden(self) -> list[Any]:
        """The values that lead from a root to one that is not understood, if there is one."""
        path = self._hidden[:1]
        while path and id(path[0]) in self._holders:
            path.insert(0, self._holders[id(path[0])])
        return path

    def is_current(self) -> bool:
        try:
            for read, values in self._watched:
                now = read()
                if len(now) != len(values) or not all(map(operator.is_, now, values)):
                    return False
        except (AttributeError, ValueError):  # A cell or a slot has been emptied.
            return False
        return self.complete and all(map(operator.eq, map(_contents, self.arrays), self._contents))

    def _walk(self, values: Iterable[Any], parts: Callable[[Any], Iterable[Any]]) -> None:
        queue = collections.deque(values)
        while queue and len(self._seen) <= MAX_WATCHED:
            value = queue.popleft()
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                try:
                    queue.extend(self._held_by(value, parts(value)))
                except Exception:  # Whatever we fail to read is not understood.
                    self._hidden.append(value)
        self._hidden += itertools.islice(queue, 1)

    def _held_by(self, holder: Any, parts: Iterable[Any]) -> list[Any]:
        parts = [*parts]
        for part in parts:
            if id(part) not in self._seen:  # Each holder is then older than what it holds.
                self._holders.setdefault(id(part), holder)
        return parts

    def _is_read_logger(self, value: Any) -> bool:
        """Whether the code may take something from the logging system that is not watched."""
        if value is logging.getLogger:
            return bool(self._names & (_LOGGER_LINKS | _LOGGER_LEVELS))
        return issubclass(type(value), logging.Logger) and bool(self._names & _LOGGER_LINKS)

    def _watch(self, read: Reader) -> tuple:
        self._watched.append((read, values := read()))
        return values

    def _parts(self, value: Any) -> Iterable[Any]:
        """Record what can change in a value, and return the values inside it."""
        kind = type(value)
        if is_constant(value):
            return ()
        if kind is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            return ()
        if kind in (tuple, frozenset):
            return value
        if kind is types.FunctionType:
            return self._of_function(value)
        if kind is types.ModuleType and (
            is_pure_module(value.__name__) or "__getattr__" not in vars(value)
        ):
            self._modules[value] = set()
            return ()
        if kind is jax.tree_util.PyTreeDef:
            return value.node_data(), *value.children()
        if kind in _WRAPPERS:
            return [getattr(value, name) for name in _WRAPPERS[kind]]
        if kind in (logging.Logger, logging.RootLogger):
            return self._of_logger(value)
        if issubclass(kind, type):
            return self._of_class(value)
        if all(base in _OPEN or _is_python(base) for base in kind.__mro__):
            return self._of_instance(value)
        self._hidden.append(value)
        return ()

    def _of_function(self, function: Any) -> Iterable[Any]:
        cells, scope, names = function.__closure__ or (), function.__globals__, ()
        if not is_pure_module(scope.get("__name__")):
            names, attributes = _names(function.__code__)
            self._names |= attributes
        built_in = function.__builtins__

        def read() -> tuple:
            own = function.__code__, function.__defaults__, function.__kwdefaults__
            found = [scope[k] if k in scope else built_in.get(k) for k in names]
            return *own, *found, *[cell.cell_contents for cell in cells], *vars(function).values()

        return self._watch(read)[1:]

    def _members(self, module: types.ModuleType) -> Iterable[Any]:
        """The members of a module that any code names, and that are not yet recorded."""
        names, scope = tuple(self._names - self._modules[module]), vars(module)
        if not names:
            return ()
        self._modules[module].update(names)
        values = self._watch(lambda: tuple(map(scope.get, names)))
        return self._held_by(module, (value for value in values if value is not None))

    def _of_logger(self, logger: logging.Logger) -> Iterable[Any]:
        def read() -> tuple:
            own = (v for k, v in vars(logger).items() if k not in _LOGGER_LINKS and k != "_cache")
            return logger.getEffectiveLevel(), logger.manager.disable, *own

        return self._watch(read)

    def _of_class(self, kind: type) -> Iterable[Any]:
        if not _is_python(kind):
            self._hidden.append(kind)
            return ()
        members = vars(kind)
        self._watch(lambda: (kind.__mro__, *members, *members.values()))
        return type(kind), *kind.__bases__, *(v for k, v in members.items() if _is_used(k, v))

    def _of_instance(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        slots = [
            member.__get__
            for base in kind.__mro__
            for name, member in vars(base).items()
            if type(member) is types.MemberDescriptorType and not name.startswith("__")
        ]
        mapping = issubclass(kind, _MAPPINGS)
        bases: list[Any] = [b for b in kind.__mro__ if b in (tuple, *_SEQUENCES, *_MAPPINGS)]
        own = functools.partial(object.__getattribute__, value, "__dict__")
        attributes = own if kind.__dictoffset__ else dict

        def read() -> tuple:
            items = bases[0].__iter__(value) if bases else ()
            entries, named = bases[0].values(value) if mapping else (), attributes()
            return (
                type(value),
                *items,
                *entries,
                *named,
                *named.values(),
                *[g(value) for g in slots],
            )

        return self._watch(read)

    def _arrays_behind(self, value: Any) -> Iterable[Any]:
        """Collect the arrays behind a value that is not understood.

        JAX may hold stale copies of them too.
        """
        if type(value) is np.ndarray:
            self.arrays.append(value)
        shared = isinstance(value, type | types.ModuleType | types.FunctionType)
        return () if shared else gc.get_referents(value)


def _draws() -> bytes:
    return pickle.dumps(GLOBAL_GENERATOR.get_state(legacy=False))


def _contents(array: np.ndarray) -> tuple:
    return array.shape, array.dtype, array.tobytes()


def _is_python(kind: type) -> bool:
    """Whether a class is written in Python, and so adds no state but its attributes."""
    maker = getattr(vars(kind).get("__new__"), "__self__", None)
    return not kind.__flags__ & _IMMUTABLE_TYPE and maker is not kind


def _is_used(name: str, member: Any) -> bool:
    """Whether a member of a class can bear on a computation. Python's own records cannot."""
    if name.startswith("__") and name.endswith("__"):
        return callable(member) and name != "__repr__"
    return name != "_abc_impl"


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals and the attributes that some code reads."""
    names, attributes = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            names.add("__import__")
        elif instruction.opcode in dis.hasname:
            is_attribute = "ATTR" in instruction.opname or "METHOD" in instruction.opname
            (attributes if is_attribute else names).add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = _names(constant)
            names.update(inner[0])
            attributes.update(inner[1])
    if attributes & {"__dict__", "__globals__", "__getattribute__"}:
        names.add("vars")
    return tuple(names), frozenset(attributes)

"""Tell the user, once, of a function that must be traced at every call."""

import contextlib
import types
import warnings
from collections.abc import Hashable
from typing import Any

from trasm_jax._jaxprs.source import LIBRARIES, callers_level

from .recent import Recent
from .snapshot import Snapshot

REMEMBERED = 64

_traced = Recent(REMEMBERED)  # the keys of calls that could not be remembered
_told: set[str] = set()


def notice_retracing(key: Hashable, snapshot: Snapshot) -> None:
    """Warn at the second call that is traced. A single solve loses nothing by it."""
    is_repeated = _traced.get(key) is not None
    _traced.put(key, True)
    if is_repeated and (cause := _cause(snapshot.path_to_hidden())) not in _told:
        _told.add(cause)
        warnings.warn(
            f"trasm_jax traces your functions again at every call, which is slow, because {cause}. "
            "Compute what you need from that beforehand, as numbers or NumPy arrays, and close "
            "over those or pass them in args.",
            stacklevel=callers_level(),
        )


def _cause(path: list[Any]) -> str:
    """Why the functions are traced again, in the names of the user's last function on the path."""
    if not path:
        return "they draw from NumPy's global random numbers"
    own = [k for k, value in enumerate(path[:-1]) if _is_users_function(value)]
    if not own:
        return f"they hold a {type(path[-1]).__name__} whose changes it cannot see"
    holder, *rest = path[own[-1] :]
    subject, names = holder.__qualname__, []
    for value in rest:
        names.append(_name_in(holder, value))
        if not isinstance(holder := value, types.ModuleType):
            break
    name = "an import" if holder is __import__ else f"`{'.'.join(names)}`"
    return f"{subject} reads {name}, whose changes it cannot see"


def _is_users_function(value: Any) -> bool:
    is_function = type(value) is types.FunctionType
    return is_function and not value.__code__.co_filename.startswith((*LIBRARIES, "<frozen"))


def _name_in(holder: Any, value: Any) -> str:
    """What a function or a module calls one of the values that it reads."""
    scope = dict(vars(holder))
    if isinstance(holder, types.FunctionType):
        scope |= holder.__builtins__ | holder.__globals__
        for name, cell in zip(holder.__code__.co_freevars, holder.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is empty.
                scope[name] = cell.cell_contents
    names = (name for name, own in reversed(scope.items()) if own is value)
    return next(names, "a default argument")

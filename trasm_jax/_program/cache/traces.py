"""Trace the functions as they are now, in spite of JAX's own memory.

JAX keeps its trace of a loop's body or of a `jit`, with the data that it saw first. So a trace that
holds one is made a second time, in a context that JAX has not seen. If the two agree the first is
used, because a library's operations may be comparable only by identity.
"""

import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from trasm_jax._jaxprs.read import is_jax_own, nested
from trasm_jax._jaxprs.rebuild import unbound
from trasm_jax._tracing.functions import Functions, Recording
from trasm_jax._tracing.key import by_identity, outline, users_rules
from trasm_jax._versions.varying import unchecked

from .recent import Recent
from .snapshot import Snapshot

CONFIRMED_TRACES = 16

_generation = jax.make_user_context(0)
_generations = itertools.count(1)


class _Confirmed(NamedTuple):
    functions: Functions
    inner_constants: list[Any]
    snapshot: Snapshot  # While this is current, so are the traces that JAX remembers.


_confirmed = Recent(CONFIRMED_TRACES)


def trace(record: Callable[[], Recording], snapshot: Snapshot) -> tuple[Functions, list[Any]]:
    """The functions, and the arrays that they close over."""
    first = record()
    if not any(map(_may_hold_user_code, first.program.eqns)):
        return _finished(first)
    key = by_identity(unbound(first.program.jaxpr)), first.layout, first.outputs
    known = _confirmed.get(key)
    if known is None or not known.snapshot.is_current():
        with _generation(next(_generations)):
            second = record()
        if _outline(first) != _outline(second):
            return _finished(second)
        functions, constants = first.flattened() if known is None else known[:2]
        known = _Confirmed(functions, constants, snapshot)
        _confirmed.put(key, known)
    return known.functions, [*known.inner_constants, *first.program.consts]


def _outline(recording: Recording) -> Hashable:
    with unchecked():
        return outline(recording.program), users_rules(recording.program)


def _may_hold_user_code(equation: Any) -> bool:
    """Whether an operation's nested programs may come from the user's code.

    Among JAX's own compiled functions, only `piecewise` takes one of the user's.
    """
    is_call = equation.primitive.name in ("jit", "custom_jvp_call")
    return any(
        not (is_call and is_jax_own(part)) or is_jax_own(part, "_piecewise")
        for part in nested(equation)
    )


def _finished(recording: Recording) -> tuple[Functions, list[Any]]:
    functions, inner_constants = recording.flattened()
    return functions, [*inner_constants, *recording.program.consts]

"""Keep compiled code within bounds.

Each compiled kernel holds memory maps, about a thousand for a solver, and LLVM aborts the process
when it can get no more. JAX frees a function's code only when it is told to.
"""

import functools
import gc
import itertools
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from trasm_jax._versions.compiler import quick_options

from .clock import compiling
from .notice import while_compiling

KEPT = 32  # The most functions whose code is kept.
COMPILING = 0.5  # A call that takes this many seconds may have compiled for new shapes.
CROWDED = 0.6  # The fraction of the system's limit on maps, above which code is freed.

_clock = itertools.count()
_lock = threading.RLock()
_holding: set["Compiled"] = set()


class Compiled:
    """A `jax.jit` function whose code is freed when others have been used more recently."""

    def __init__(self, function: Callable, quick: bool = False, by_name: bool = False) -> None:
        """With `quick`, XLA compiles sooner. JAX allows that only outside any transformation.

        With `by_name`, the first argument names one of the small functions of an uncompiled solve.
        """
        self._used, self._quiet, traces = 0, by_name, []

        @functools.wraps(function)
        def traced(*arguments: Any) -> Any:
            traces.append(None)
            return function(*arguments)

        options, self._traces = quick_options() if quick else None, traces
        self._jitted: Any = jax.jit(traced, static_argnums=[0] * by_name, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        self._used, began, traces = next(_clock), time.perf_counter(), len(self._traces)
        if self in _holding or self._quiet:
            results = self._jitted(*arguments)
        else:
            with while_compiling():
                results = self._jitted(*arguments)
        if self not in _holding or time.perf_counter() - began > COMPILING:
            _make_room(self)
        if len(self._traces) > traces:
            compiling.seconds += time.perf_counter() - began
        return results


def _make_room(newcomer: Compiled) -> None:
    with _lock:
        _holding.add(newcomer)
        newest_first = sorted(_holding - {newcomer}, key=lambda function: -function._used)
        while newest_first and (len(_holding) > KEPT or _is_crowded()):
            oldest = newest_first.pop()
            _holding.remove(oldest)
            oldest._jitted.clear_cache()
            del oldest
            gc.collect()
        if _is_crowded():  # The code is held by the caller's own transformations.
            jax.clear_caches()
            gc.collect()


def _is_crowded() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED * limit
    except (OSError, ValueError):
        return False

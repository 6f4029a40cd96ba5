"""The time that a solve has left. Compilation does not count."""

import threading
import time

from trasm_jax._inputs.checks import check_positive
from trasm_jax._versions.names import is_transformed


class _Compiling(threading.local):
    seconds = 0.0  # the total time of this thread's calls that had to compile


compiling = _Compiling()


def _now() -> float:
    return time.perf_counter() - compiling.seconds


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = _now() + seconds

    @property
    def remaining(self) -> float:
        return self._end - _now()


def checked_time_limit(time_limit: float | None) -> float:
    """The limit in seconds, with infinity for None."""
    if time_limit is None:
        return float("inf")
    if is_transformed(if_unknown=False):
        raise ValueError("Under jit, vmap or grad no clock runs. Use max_steps, not time_limit.")
    if time_limit != float("inf"):
        check_positive(time_limit, "time_limit")
    return float(time_limit)

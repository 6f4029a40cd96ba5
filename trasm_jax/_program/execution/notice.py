"""Tell someone who is waiting that JAX is compiling."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

NOTICE_SECONDS = 2.0
TEXT = "trasm_jax is compiling this problem. For a quick first answer, pass jit=False."
DONE = "trasm_jax compiled this problem, so later calls are quick. jit=False skips that wait."


@contextlib.contextmanager
def while_compiling() -> Iterator[None]:
    """After a while, show one line at a terminal or in a notebook, until the end."""
    show, removers = _shower(), []
    if show is None:
        yield
        return
    timer = threading.Timer(NOTICE_SECONDS, lambda: removers.append(show()))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        for remove in removers:
            remove()


def _shower() -> Callable[[], Callable[[], object]] | None:
    if threading.current_thread() is not threading.main_thread():
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _in_notebook
    return _at_terminal if getattr(sys.stderr, "isatty", bool)() else None


def _in_notebook() -> Callable[[], object]:
    display = sys.modules["IPython.display"].display
    handle = display({"text/plain": TEXT}, raw=True, display_id=True)
    # A notebook can only clear all of a cell's output, so the line is rewritten instead.
    return lambda: handle.update({"text/plain": DONE}, raw=True)


def _at_terminal() -> Callable[[], object]:
    print(TEXT, end="", file=sys.stderr, flush=True)
    return lambda: print("\r" + " " * len(TEXT), end="\r", file=sys.stderr, flush=True)

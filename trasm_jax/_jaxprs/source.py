"""Where the user wrote an operation, and what they called it."""

import ast
import contextlib
import itertools
import linecache
import os
import re
import sys
import sysconfig
import traceback
from typing import Any

from trasm_jax._versions.internals import optional

PACKAGE = os.path.dirname(os.path.dirname(__file__))
LIBRARIES = (PACKAGE + os.sep, *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_OPERATORS = dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "comparison")
_OPERATORS |= {"pow": "power", "integer_pow": "power", "div": "division", "rem": "remainder"}


def callers_level() -> int:
    """The `stacklevel` at which a warning names the line that called this package."""
    frames = traceback.walk_stack(sys._getframe(1))
    files = (frame.f_code.co_filename for frame, _ in frames)
    return 1 + len([*itertools.takewhile(lambda file: file.startswith(PACKAGE + os.sep), files)])


def written_at(equation: Any) -> Any:
    """A context in which new operations have the same place in the source as this one."""
    context = optional("jax.extend.source_info_util", "user_context")
    return context(equation.source_info.traceback) if context else contextlib.nullcontext()


def described(equation: Any, remark: str = "") -> str:
    """An operation in words, as in "the abs at model.py:12, `return abs(x)`".

    The name is that of the function that the user called, since the operation may lie deep in it.
    """
    name, remark = _OPERATORS.get(equation.primitive.name, "operation"), remark and f", {remark}"
    trace = equation.source_info.traceback
    frames = zip(*trace.raw_frames(), strict=True) if hasattr(trace, "raw_frames") else ()
    own = (frame for frame in frames if not frame[0].co_filename.startswith(LIBRARIES))
    if (frame := next(own, None)) is None:
        return f"the {equation.primitive.name} in a library's function{remark}"
    code, instruction = frame
    first, last, column, end = next(itertools.islice(code.co_positions(), instruction // 2, None))
    lines = [linecache.getline(code.co_filename, k) for k in range(first or 0, (last or 0) + 1)]
    pieces = [line.encode() for line in lines[:-1]] + [lines[-1].encode()[:end]]
    name, line = _called(b"".join(pieces)[column:].decode(errors="ignore")) or name, lines[0]
    in_cell = re.search(r"ipykernel_\d+|<ipython-input", code.co_filename)
    file = "a cell, line " if in_cell else f"{os.path.basename(code.co_filename)}:"
    return f"the {name} at {file}{first}{remark}" + (f", `{line.strip()}`" if line else "")


def _called(expression: str) -> str:
    """The last name before the arguments, if the expression is a call."""
    try:
        node = ast.parse(f"({expression})", mode="eval").body
    except SyntaxError:
        return ""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", None) or getattr(function, "id", "")

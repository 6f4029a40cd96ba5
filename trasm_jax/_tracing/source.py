"""Where the user wrote an operation."""

import linecache
import os
import re
import sysconfig
from typing import Any

PACKAGE = os.path.dirname(os.path.dirname(__file__))
LIBRARIES = (PACKAGE + os.sep, *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_SPOKEN = {"reduce_max": "max", "reduce_min": "min", "sqrt": "sqrt or norm"}
_SPOKEN |= dict.fromkeys(("lt", "le", "gt", "ge"), "comparison")
_SPOKEN |= {"eigh": "eigenvalue", "eig": "eigenvalue", "svd": "singular value"}


def described(equation: Any, remark: str = "") -> str:
    """As in "the abs at model.py:12, `return abs(x)`"."""
    name = equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name
    name, remark = _SPOKEN.get(name, name), remark and f", {remark}"
    frames = getattr(equation.source_info.traceback, "frames", ())
    frame = next((f for f in frames if not f.file_name.startswith(LIBRARIES)), None)
    if frame is None:
        return f"the {name}{remark}"
    line = linecache.getline(frame.file_name, frame.line_num).strip()
    in_cell = re.search(r"ipykernel_\d+|<ipython-input", frame.file_name)
    file = "a cell, line " if in_cell else f"{os.path.basename(frame.file_name)}:"
    return f"the {name} at {file}{frame.line_num}{remark}" + (f", `{line}`" if line else "")

"""Where classes were in earlier releases. A pickle names each of its classes by its module."""

import importlib
import sys
import types

_DATA, _INFERENCE = "_front.fitting.data", "_front.fitting.inference"

# A former module, and where each of the classes that it defined is now.
MOVED = {
    "_solution": dict.fromkeys(("Solution", "Multipliers"), "_program.solution"),
    "_iteration.state": {"History": "_iteration.history"},
    # Release 0.2
    "_front.fitting.data": {"Data": f"{_DATA}.observations"},
    "_front.fitting.calling": dict.fromkeys(("Calling", "Named"), f"{_DATA}.calling"),
    "_front.fitting.bootstrap": {"Interval": f"{_INFERENCE}.bootstrap"},
    "_front.fitting.summary": {"Summary": f"{_INFERENCE}.summary"},
    # Release 0.1
    "_multistart": dict.fromkeys(("MultistartResult", "Minimum"), "_front.multistart"),
    "_fitting": {},
    "_fitting.data": {"Data": f"{_DATA}.observations"},
    "_fitting.fit": {"FitResult": "_front.fitting.result"},
    "_fitting.regression": {"Regression": "_front.fitting.regression"},
    "_fitting.bootstrap": {"Interval": f"{_INFERENCE}.bootstrap"},
    "_fitting.summary": {"Summary": f"{_INFERENCE}.summary"},
    "_problem": {},
    "_problem.pattern": {"Sparsity": "_derivatives.sparse.pattern"},
}


def keep_former_names() -> None:
    """Make the former names importable.

    Call this once the package is imported, so that a module which still exists is found.
    """
    for former, classes in MOVED.items():
        name = f"trasm_jax.{former}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).setdefault("__path__", [])  # Python looks in a parent for its members.
        for kind, present in classes.items():
            setattr(module, kind, getattr(importlib.import_module(f"trasm_jax.{present}"), kind))

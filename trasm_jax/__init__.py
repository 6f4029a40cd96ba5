"""Constrained and l1 minimisation in JAX, by Li's trust-region affine-scaling method."""

import importlib
from typing import Any

from ._fitting.fit import FitResult, fit
from ._iteration.state import Status
from ._multistart import MultistartResult, multistart
from ._problem.pattern import Sparsity
from ._scipy import scipy_method
from ._solution import Solution
from ._solve import solve
from ._stepping import State, as_optax, init, step

__all__ = [
    "FitResult",
    "MultistartResult",
    "Solution",
    "Sparsity",
    "State",
    "Status",
    "as_optax",
    "fit",
    "init",
    "multistart",
    "scipy_method",
    "solve",
    "step",
]


def __getattr__(name: str) -> Any:
    """`plot` needs matplotlib, so it is imported when it is first used."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

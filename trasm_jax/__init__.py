"""Constrained and l1 minimisation in JAX, by Li's trust-region affine-scaling method."""

import importlib
from typing import Any

from ._derivatives.sparse.pattern import Sparsity
from ._front.fitting.fit import FitResult, fit
from ._front.multistart import MultistartResult, multistart
from ._front.scipy_method import scipy_method
from ._front.solve import solve
from ._front.stepping import State, as_optax, init, step
from ._iteration.state import Status
from ._program.solution import Solution
from ._released import keep_former_names as _keep_former_names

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

_keep_former_names()


def __getattr__(name: str) -> Any:
    """`plot` needs matplotlib, so it is imported when it is first used."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

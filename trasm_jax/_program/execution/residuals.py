"""Compiled functions of a problem's rows, apart from any solve."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..program import Inputs, Program, usual_promotion
from .compiled import Compiled


class Residuals(NamedTuple):
    """A problem's rows, with the solver's own derivatives.

    They follow changed data as a solve does.
    """

    program: Program
    inputs: Inputs

    @property
    def box(self) -> np.ndarray:
        """The lower and upper bounds, of shape (2, n)."""
        if self.inputs.bounds is not None:
            return np.asarray(self.inputs.bounds)
        n, dtype = self.program.functions.layout.size, self.program.functions.dtype
        return np.full((2, n), [[-np.inf], [np.inf]], dtype)

    def run(self, function: Callable, *arrays: Any, **fixed: Hashable) -> Any:
        """`function(problem, *arrays, **fixed)`, as NumPy arrays."""
        program = self.program

        @usual_promotion()
        def with_problem(parameters: Any, bounds: Any, *arrays: Any) -> Any:
            return partial(function, **fixed)(program.problem(parameters, bounds), *arrays)

        compiled = program.once(
            (function, *fixed.items()), lambda: Compiled(with_problem, quick=True)
        )
        results = compiled(self.inputs.parameters, self.inputs.bounds, *arrays)
        return jax.tree.map(np.asarray, results)

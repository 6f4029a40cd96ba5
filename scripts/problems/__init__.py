"""Reference problems for the tests, the benchmarks and the notebooks, arranged by subject.

`registry.py` lists the large ones, and says which problems the solver was not tuned on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

DATA = Path(__file__).parent / "data"


@dataclass(frozen=True, eq=False)
class Case:
    """Minimise f + sum|c| subject to eq = 0, ineq <= 0 and bounds, over a flat vector."""

    name: str
    x0: Any
    f: Callable | None = None
    c: Callable | None = None
    eq: Callable | None = None
    ineq: Callable | None = None
    bounds: tuple[Any, Any] | None = None
    best: float = -np.inf
    other_minima: tuple[float, ...] = ()
    scale: float = 1.0  # A smaller objective than this is judged by its absolute error.

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of `trasm_jax.solve`."""
        return {key: getattr(self, key) for key in ("f", "c", "x0", "eq", "ineq", "bounds")}

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Both bounds as full vectors."""
        lower, upper = self.bounds or (None, None)
        zero = np.zeros(np.size(self.x0))
        return (
            zero + np.asarray(-np.inf if lower is None else lower),
            zero + np.asarray(np.inf if upper is None else upper),
        )

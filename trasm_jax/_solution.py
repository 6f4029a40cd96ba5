"""What a solve returns."""

import html
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from ._cause import WORDS, decoded
from ._iteration.state import History, Status

_MESSAGES = {
    Status.CONVERGED: "Converged: x meets the conditions for a local minimum to the tolerance.",
    Status.MAX_STEPS: (
        "Stopped after max_steps steps, at the last accepted point. Raise max_steps, or continue "
        "with warm_start=."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found, and x is the least-violating one seen. The verdict is local: "
        "the violation cannot be reduced near x, but another start may succeed. Check the signs "
        "(ineq means <= 0) and the bounds, or try multistart."
    ),
    Status.UNBOUNDED: (
        "The objective kept falling at feasible points until it, or x, was huge. Look for a "
        "missing bound or constraint, or a wrong sign."
    ),
    Status.STALLED: (
        "No step makes progress, but the tolerance is not met. If stationarity and violation are "
        "small, rounding is the cause: raise tol, or use float64. Otherwise look for abs, max or a "
        "jump in the functions, and move any absolute values into c."
    ),
    Status.NONFINITE: (
        "The start, a bound, a function or a first derivative is NaN or infinite at x0. Check the "
        "data, start elsewhere, or add bounds that keep x where the functions are defined. With "
        "sparse, an entry missing from a pattern also ends here."
    ),
}


class Multipliers(NamedTuple):
    """∇f + Jcᵀc + Jeqᵀeq + Jineqᵀineq - lower + upper = 0, with the last three at least 0.

    Each is shaped like its function's value, or like x. An absent function has an empty array.
    """

    c: Any
    eq: Any
    ineq: Any
    lower: Any
    upper: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve`, as a pytree. In a batch every array has a leading axis."""

    x: Any
    objective: Array
    status: Array
    steps: Array
    evaluations: Array
    multipliers: Multipliers
    stationarity: Array
    violation: Array
    history: History | None
    _memory: Array  # the scales and penalty weights that a warm start reuses
    _cause: Array

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Version 0.1 recorded no cause."""
        blank = np.zeros((*np.shape(fields["status"]), WORDS), np.int32)
        vars(self).update({"_cause": blank} | fields)

    @property
    def success(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to try. It is not available inside `jit` or `vmap`."""
        if isinstance(self.status, Tracer):
            raise TypeError("message is not available inside jit or vmap. Use status or success.")
        if np.ndim(self.status) == 0:
            return _MESSAGES[Status(int(self.status))] + decoded(self._cause)
        total = np.size(self.status)
        return "\n".join(f"{k} of {total}: {_MESSAGES[status]}" for status, k in self._tally())

    def _tally(self) -> list[tuple[Status, int]]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return [(Status(code), int(count)) for code, count in zip(codes, counts, strict=True)]

    def _rows(self) -> dict[str, str]:
        concrete = isinstance(self.status, Array | np.ndarray | np.integer)
        if not concrete or any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(self)):
            return {"status": repr(self.status), "x": repr(self.x)}
        if np.ndim(self.status):
            counts = ", ".join(f"{count} {status.name}" for status, count in self._tally())
            return {"batch": str(np.shape(self.status)), "status": f"[{counts}]"}
        return {
            "status": Status(int(self.status)).name,
            "objective": f"{self.objective:.10g}",
            "x": brief(self.x),
            "steps": str(self.steps),
            "stationarity": f"{self.stationarity:.1e}",
            "violation": f"{self.violation:.1e}",
        }

    def __repr__(self) -> str:
        return f"Solution({', '.join(f'{key}={text}' for key, text in self._rows().items())})"

    def _repr_html_(self) -> str:
        return html_table([*self._rows().items()], self.message)


def brief(pytree: Any) -> str:
    """A pytree of arrays on one short line."""

    class Text(str):
        __repr__ = str.__str__

    def show(leaf: Any) -> Text:
        text = np.array2string(np.asarray(leaf), precision=6, threshold=8, edgeitems=2)
        return Text(" ".join(text.split()))

    text = repr(jax.tree.map(show, pytree))
    return text if len(text) <= 160 else text[:157] + "..."


def html_table(rows: list[tuple[str, ...]], caption: str) -> str:
    """A table whose first column names the rows."""
    lines = (
        f"<tr><th>{html.escape(name)}</th>"
        + "".join(f"<td>{html.escape(cell)}</td>" for cell in cells)
        + "</tr>"
        for name, *cells in rows
    )
    return f"<table>{''.join(lines)}</table><p>{html.escape(caption)}</p>"

"""What a solve returns."""

import dataclasses
import html
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from trasm_jax._inputs.checks import start_leaves
from trasm_jax._inputs.layout import Layout
from trasm_jax._iteration.history import History
from trasm_jax._iteration.problem import Sizes
from trasm_jax._iteration.start import memory_size
from trasm_jax._iteration.state import Status
from trasm_jax._versions.names import Tracer

from .diagnosis.cause import SIZE
from .diagnosis.message import message


class Multipliers(NamedTuple):
    """The Lagrange multipliers.

    They satisfy ∇f + Jcᵀc + Jeqᵀeq + Jineqᵀineq - lower + upper = 0, with the last three at least
    0.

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
    _cause: Array  # what `message` is written from
    # With a history, whether its radius is in the paper's scaled norm. Earlier pickles have None.
    _scaled_norm: Array | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Load a pickle. One from version 0.1 has no cause, and gets a blank one."""
        blank = np.zeros((*np.shape(fields["status"]), SIZE), np.int32)
        vars(self).update({"_cause": blank} | fields)

    @property
    def success(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """What happened and what to try. The text is not available inside `jit` or `vmap`."""
        if isinstance(self.status, Tracer):
            raise TypeError("message is not available inside jit or vmap. Use status or success.")
        if np.ndim(self.status) == 0:
            return message(self)
        lines, statuses = [], np.asarray(self.status)
        for status, count in self._tally():
            first = tuple(np.argwhere(statuses == status)[0].tolist())
            example = "" if status == Status.CONVERGED else f", such as {list(first)}"
            lines.append(f"{count} of {statuses.size}{example}: {message(self[first])}")
        return "\n".join(lines)

    def replace(self, *, x: Any = None, multipliers: Multipliers | None = None) -> "Solution":
        """A copy to pass as `warm_start`, as when a controller shifts its plan.

        The other fields still describe the solve that was made, and not the new point.
        """
        changes = {} if x is None else {"x": _like(self.x, x, "x")}
        if multipliers is not None:
            changes["multipliers"] = _like(self.multipliers, multipliers, "multipliers")
            # The memory ends with the multipliers of any lifted problem, which would take priority.
            members, y = self.status.size, self.multipliers
            n, c, eq, ineq = (Layout.of(part).size // members for part in (self.x, *y[:3]))
            is_own = np.arange(self._memory.shape[-1]) < memory_size(Sizes(n, c, eq, ineq))
            memory = self._memory if isinstance(self._memory, Tracer) else np.asarray(self._memory)
            changes["_memory"] = memory * is_own
        return dataclasses.replace(self, **changes)

    def __getitem__(self, index: Any) -> "Solution":
        """A member of a batch, or some of them, by NumPy's rules."""
        if not np.ndim(self.status):
            raise TypeError("This Solution is no batch, so it has no members. Its point is .x.")
        index = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, Tracer) for part in index):
            np.broadcast_to(0, self.status.shape)[index]  # JAX would clip an index out of range.
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        axes = np.ndim(self.status)
        return jax.tree.map(lambda leaf: leaf[*index, *[slice(None)] * (leaf.ndim - axes)], self)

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


def _like(old: Any, new: Any, name: str) -> Any:
    """`new` with the types of `old`, so that a warm start from it compiles nothing."""
    (leaves, layout, _), wanted = start_leaves(new, name), Layout.of(old)
    if layout != wanted:
        raise ValueError(
            f"{name} must keep its structure {wanted.tree} and its shapes {wanted.shapes}, but has "
            f"{layout.tree} and {layout.shapes}."
        )
    return jax.tree.map(lambda v, was: v.astype(was.dtype), layout.tree.unflatten(leaves), old)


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

"""`multistart`: one problem from many starts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from trasm_jax._inputs.checks import check_positive, start_leaves
from trasm_jax._inputs.layout import table
from trasm_jax._inputs.settings import compiled_by_default, declines_jit
from trasm_jax._iteration.state import Status
from trasm_jax._kernels.arrays import choose
from trasm_jax._program.diagnosis.cause import is_misread
from trasm_jax._program.diagnosis.verification import in_place_of
from trasm_jax._program.execution.batches import solve_in_chunks
from trasm_jax._program.prepare import prepare
from trasm_jax._program.solution import Solution, brief, html_table
from trasm_jax._versions.devices import on_device_of
from trasm_jax._versions.names import Tracer

from .minima import group

SHOWN = 10  # The most minima that a repr lists.


class Minimum(NamedTuple):
    """A distinct minimum, and the number of starts that converged to it."""

    x: Any
    objective: float
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]


@dataclass(frozen=True, repr=False, eq=False)
class MultistartResult:
    """The result of `multistart`. `all` is the batch of solutions, in the order of `starts`."""

    all: Solution
    starts: Any = field(repr=False)

    @cached_property
    def best(self) -> Solution:
        """The lowest converged solution. If none converged, the least-violating and lowest one."""
        objective, violation = np.asarray(self.all.objective), np.asarray(self.all.violation)
        converged = np.asarray(self.all.status) == Status.CONVERGED
        if converged.any():
            index = np.where(converged, objective, np.inf).argmin()
        else:
            index = np.lexsort([objective, violation, np.isnan(objective)])[0]
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[index]), self.all)

    @property
    def labels(self) -> np.ndarray:
        """For each start, its index in `minima`, or -1 if it did not converge."""
        return self._groups[0]

    @cached_property
    def minima(self) -> list[Minimum]:
        """The distinct minima, lowest first."""
        labels, leaders = self._groups
        x, objective = jax.tree.map(np.asarray, (self.all.x, self.all.objective))
        counts = np.bincount(labels[labels >= 0])
        return [
            Minimum(jax.tree.map(lambda leaf, k=k: leaf[k], x), float(objective[k]), int(count))
            for k, count in zip(leaders, counts, strict=True)
        ]

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        converged = np.flatnonzero(np.asarray(self.all.status) == Status.CONVERGED)
        points, starts = (table(tree)[converged] for tree in (self.all.x, self.starts))
        spread = np.ptp(starts, axis=0) if len(starts) else starts
        found, leaders = group(points, np.asarray(self.all.objective)[converged], spread)
        labels = np.full(len(self.all.status), -1)
        labels[converged] = found
        return labels, converged[leaders]

    def _heading(self) -> str:
        converged, total = (self.labels >= 0).sum(), len(self.labels)
        return f"{converged} of {total} starts converged, to {len(self.minima)} distinct minima"

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [(str(m.count), f"{m.objective:.10g}", brief(m.x)) for m in self.minima[:SHOWN]]
        return [("count", "objective", "x"), *rows]

    def __repr__(self) -> str:
        return "\n".join([self._heading(), *("{:>8} {:>18}  {}".format(*r) for r in self._rows())])

    def _repr_html_(self) -> str:
        return html_table(self._rows(), self._heading())


def multistart(
    f: Callable | None = None,
    c: Callable | None = None,
    starts: Any = None,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> MultistartResult:
    """Solve from every start along the leading axis, on all devices unless one is chosen.

    Under `jax.distributed`, every process makes the same call and receives the whole result.

    Args:
        chunk_size: How many starts a device takes at a time. The default bounds the memory.
        progress: Show a progress bar. By default it appears after two seconds.
        options: As for `solve`.
    """
    for name in options.keys() & {"x0", "warm_start"}:
        raise TypeError(f"multistart takes its points from starts, and has no {name}.")
    if declines_jit(options):
        raise ValueError(
            "multistart compiles its batches, so it has no jit=False. Loop over solve."
        )
    if chunk_size is not None:
        check_positive(chunk_size, "chunk_size", integer=True)
    leaves, layout, dtype = start_leaves(starts, "starts")
    if len({shape[:1] for shape in layout.shapes}) != 1 or not layout.shapes[0]:
        raise ValueError(f"starts needs one leading axis for all its arrays, not {layout.shapes}.")
    first = layout.tree.unflatten([leaf[0] for leaf in leaves])
    with on_device_of(starts, options.get("args"), options.get("bounds")):
        program, inputs = prepare(f, c, first, **compiled_by_default(options))
        if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(inputs)):
            raise TypeError(
                "multistart cannot run inside jit, vmap or grad. Use jax.vmap over solve."
            )
        leaves = [np.asarray(leaf, dtype) for leaf in leaves]
        inputs = inputs._replace(x0=leaves)
        solutions = solve_in_chunks(program, inputs, chunk_size, progress)
        if (misread := is_misread(solutions._cause)).any():
            again = solve_in_chunks(*program.as_written(program, inputs), chunk_size, progress)
            solutions = jax.vmap(choose)(misread, in_place_of(solutions, again), solutions)
    return MultistartResult(solutions, layout.tree.unflatten(leaves))

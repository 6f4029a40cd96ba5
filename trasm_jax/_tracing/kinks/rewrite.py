"""The user's functions as a program in x and t, with the rows that the kinks add."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._inputs.layout import Layout, flatten
from ..._iteration.state import Sizes
from ..functions import Functions
from .facts import VARIABLE, Fact, Facts
from .lift import OWN, Given, Run
from .plan import Path, Plan, Use

# A dense step's cost grows with the cube of the variables, so there is a limit to the new ones. It
# is lower behind a nonlinear function, where a kink is mostly a safeguard that is never reached.
MAX_VARIABLES = 1500
MAX_BENT_VARIABLES = 200
PER_VARIABLE = 2  # This many for each of the user's are always allowed.


class Lifted(NamedTuple):
    """`jaxpr` and `tighten` take x and t as one vector, and then the parameters.

    The rows are c, the kinks' terms, eq, ineq, the `twins` and the pieces. A row of ineq that is
    the larger of several pieces has a twin for each piece after the first.
    """

    sizes: Sizes
    jaxpr: Any  # -> f and the rows
    tighten: Any  # -> x and the lowest t
    twins: np.ndarray  # the row of ineq that each stands for


def plan_of(functions: Functions) -> Plan:
    inputs = [VARIABLE] + [Fact()] * (len(functions.jaxpr.invars) - 1)
    if functions.magnitudes:
        inputs[-1] = Fact(sign=1)
    c, eq, ineq = (len(layout.shapes) for layout in functions.outputs)
    uses = [Use(Path.AFFINE, 1)] + [Use(Path.APART)] * (c + eq) + [Use(Path.STRAIGHT, 1)] * ineq
    return Plan(Facts(functions.jaxpr, inputs), [{use} for use in uses])


class _Room:
    """The `Allowance` of one run."""

    def __init__(self, n: int, sparse: bool) -> None:
        self._least, self._used, self.refused = np.inf if sparse else PER_VARIABLE * n, 0, False

    def __call__(self, wanted: int, path: Path) -> bool:
        limit = max(self._least, MAX_BENT_VARIABLES if path == Path.BENT else MAX_VARIABLES)
        fits = self._used + wanted <= limit
        self._used += wanted * fits
        self.refused |= not fits
        return fits


def lifted(functions: Functions, plan: Plan, sparse: bool) -> tuple[Lifted | None, bool]:
    """None if no kink can be lifted. Also whether some stay for lack of room."""
    if not any(plan.facts[atom].kinked for atom in plan.jaxpr.outvars):
        return None, False
    n, dtype, rooms = functions.sizes.n, functions.dtype, []
    f, *leaves = plan.jaxpr.outvars
    terms, equalities = np.cumsum([len(layout.shapes) for layout in functions.outputs[:2]])
    types = [var.aval for var in plan.jaxpr.invars]

    def run(inputs: Sequence[Any], variables: Any = (), weights: Any = (), shifts: Any = ()) -> Run:
        rooms.append(_Room(n, sparse))
        given = Given(dict(variables), dict(weights), dict(shifts))
        return Run(plan, [{OWN: value} for value in inputs], given, rooms[-1])

    def weighed(inputs: Sequence[Any], variables: Any = ()) -> Run:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shifts)
        weights = jax.grad(lambda shifts: run(inputs, shifts=shifts).term(f))(zeros)
        return run(inputs, variables, weights)

    shifts = jax.eval_shape(lambda *inputs: run(inputs).found.shifts, *types)
    layouts: list[Layout] = []

    def lowest(x: Array, *parameters: Any) -> Array:
        variables = weighed([x, *parameters]).found.variables
        layouts.append(Layout.of(variables))
        return flatten([x, *jax.tree.leaves(variables)], dtype)

    tighten = jax.make_jaxpr(lowest)(*types)
    twins, counts = [np.zeros(0, int)], []

    def rows(vector: Array, *parameters: Any) -> tuple[Array, Array]:
        ran = weighed([vector[:n], *parameters], layouts[0].unflatten(vector[n:]))
        own, first, more = [ran.own(atom) for atom in leaves[:equalities]], [], []
        for atom in leaves[equalities:]:
            main, *others = ran.pieces(atom, 1)
            twins.extend(sum(map(len, first)) + np.arange(len(main)) for _ in others)
            first.append(main)
            more.extend(jnp.where(piece == -jnp.inf, -1, piece) for piece in others)
        parts = (own[:terms], ran.found.terms), own[terms:], (first, more, ran.found.pieces)
        parts = [flatten(jax.tree.leaves(part), dtype) for part in parts]
        counts.extend([*map(len, parts), Layout.of(ran.found.pieces).size])
        return ran.term(f), jnp.concatenate(parts)

    vector = jax.ShapeDtypeStruct((n + layouts[0].size,), dtype)
    jaxpr = jax.make_jaxpr(rows)(vector, *types[1:])
    sizes = Sizes(vector.size, *counts)
    if sizes == functions.sizes:
        return None, rooms[-1].refused
    return Lifted(sizes, jaxpr, tighten, np.concatenate(twins)), rooms[-1].refused

"""The user's functions as a program in x and t, with the rows that the kinks add."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from trasm_jax._inputs.layout import Layout, flatten
from trasm_jax._iteration.problem import Sizes

from ..functions import Functions
from .facts import VARIABLE, Fact, Facts
from .lift import OWN, Given, Run, scaled_down
from .plan import Path, Plan, Use

# A dense step's cost grows with the cube of the variables, so there is a limit to the new ones. It
# is lower behind a nonlinear function, where a kink is mostly a safeguard that is never reached.
MAX_VARIABLES = 1500
MAX_NONLINEAR_VARIABLES = 200
PER_VARIABLE = 2  # This many for each of the user's are always allowed.


class Lifted(NamedTuple):
    """`jaxpr` and `tighten` take x and t as one vector, and then the parameters.

    The rows come in parts: c, the kinks' terms, eq, ineq, the `extra_pieces` and the epigraph rows.
    A row of ineq that is the larger of several pieces has an extra row for each after the first.
    """

    sizes: Sizes
    jaxpr: Any  # -> f and the rows
    tighten: Any  # -> x and the lowest t
    extra_pieces: np.ndarray  # the row of ineq that each stands for


def plan_of(functions: Functions) -> Plan:
    inputs = [VARIABLE] + [Fact()] * (len(functions.jaxpr.invars) - 1)
    if functions.magnitudes:
        inputs[-1] = Fact(sign=1)
    c, eq, ineq = (len(layout.shapes) for layout in functions.outputs)
    uses = (
        [Use(Path.AFFINE, 1)]
        + [Use(Path.EXCLUDED)] * (c + eq)
        + [Use(Path.PIECEWISE_LINEAR, 1)] * ineq
    )
    return Plan(Facts(functions.jaxpr, inputs), [{use} for use in uses])


class _Budget:
    """The `Allowance` of one run."""

    def __init__(self, n: int, sparse: bool) -> None:
        self._least, self._used, self.refused = np.inf if sparse else PER_VARIABLE * n, 0, False

    def __call__(self, wanted: int, path: Path) -> bool:
        limit = max(
            self._least, MAX_NONLINEAR_VARIABLES if path == Path.MONOTONE else MAX_VARIABLES
        )
        fits = self._used + wanted <= limit
        self._used += wanted * fits
        self.refused |= not fits
        return fits


def lifted(functions: Functions, plan: Plan, sparse: bool) -> tuple[Lifted | None, bool]:
    """None if no kink can be lifted. Also whether some stay for lack of room."""
    if not any(plan.facts[atom].kinked for atom in plan.jaxpr.outvars):
        return None, False
    n, dtype, budgets = functions.sizes.n, functions.dtype, []
    f, *leaves = plan.jaxpr.outvars
    terms, equalities = np.cumsum([len(layout.shapes) for layout in functions.outputs[:2]])
    types = [var.aval for var in plan.jaxpr.invars]

    def run(inputs: Sequence[Any], given: Given, objective: Any = None) -> Run:
        budgets.append(_Budget(n, sparse))
        return Run(plan, [{OWN: value} for value in inputs], given, budgets[-1], objective)

    def weighed(inputs: Sequence[Any], variables: Any = ()) -> Run:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shifts)
        value, weights = jax.value_and_grad(lambda s: run(inputs, Given({}, {}, s)).term(f))(zeros)
        return run(inputs, Given(dict(variables), weights, {}), lax.stop_gradient(value))

    shifts = jax.eval_shape(lambda *inputs: run(inputs, Given({}, {}, {})).found.shifts, *types)
    layouts: list[Layout] = []

    def lowest(x: Array, *parameters: Any) -> Array:
        variables = weighed([x, *parameters]).found.variables
        layouts.append(Layout.of(variables))
        return flatten([x, *jax.tree.leaves(variables)], dtype)

    tighten = jax.make_jaxpr(lowest)(*types)
    extra_pieces, counts = [np.zeros(0, int)], []

    def rows(vector: Array, *parameters: Any) -> list[Array]:
        ran = weighed([vector[:n], *parameters], layouts[0].unflatten(vector[n:]))
        own, first, more = [ran.own(atom) for atom in leaves[:equalities]], [], []
        for atom in leaves[equalities:]:
            main, *others = _unmasked(ran.pieces(atom, 1), ran.own(atom))
            extra_pieces.extend(sum(map(len, first)) + np.arange(len(main)) for _ in others)
            first.append(main)
            more.extend(others)
        found = ran.found
        parts = own[:terms], (found.terms, found.hinges), own[terms:], first, more, found.epigraph
        parts = [flatten(jax.tree.leaves(part), dtype) for part in parts]
        c, added, eq, *ineq = map(len, parts)
        counts.extend([c + added, eq, sum(ineq), ineq[-1], Layout.of(found.hinges).size])
        return [ran.term(f), *parts]

    vector = jax.ShapeDtypeStruct((n + layouts[0].size,), dtype)
    jaxpr = jax.make_jaxpr(rows)(vector, *types[1:])
    sizes = Sizes(vector.size, *counts)
    if sizes == functions.sizes:
        return None, budgets[-1].refused
    return Lifted(sizes, jaxpr, tighten, np.concatenate(extra_pieces)), budgets[-1].refused


def _unmasked(pieces: list[Array], own: Array) -> list[Array]:
    """A piece that is not finite in a row that is, becomes a constant that never binds."""
    if len(pieces) == 1:
        return pieces
    below = jnp.minimum(lax.stop_gradient(own), -1)
    pieces = [jnp.where(scaled_down(piece) < own, scaled_down(piece), piece) for piece in pieces]
    return [jnp.where(jnp.isfinite(piece) | ~jnp.isfinite(own), piece, below) for piece in pieces]

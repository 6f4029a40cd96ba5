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
from .lift import OWN, Given, Run, Setting, scaled_down
from .plan import Path, Plan, Use

# A dense step's cost grows with the cube of the variables, so there is a limit to the new ones. It
# is lower behind a nonlinear function, where a kink is mostly a safeguard that is never reached.
MAX_ADDED_VARIABLES = 1500
MAX_NONLINEAR_VARIABLES = 200
ADDED_PER_VARIABLE = 2  # This many new variables for each of the user's are always allowed.


class Lifted(NamedTuple):
    """The programs of a problem whose kinks are lifted.

    Each takes a vector and then the parameters. The whole vector is x, the factors and the epigraph
    variables t.

    The rows come in parts: c, the kinks' terms, the factored rows, eq, ineq, the extra pieces and
    the epigraph rows. A row of ineq that is the larger of several pieces has an extra row for each
    after the first. A row g of eq that has kinks is void, and has extra rows for g and for -g.
    """

    sizes: Sizes
    jaxpr: Any  # the whole vector -> f and the rows
    tighten: Any  # x and the factors -> the whole vector, with the lowest t
    factorise: Any  # x and the push -> the whole vector
    extra_pieces: np.ndarray  # the constraint that each extra piece belongs to
    signs: np.ndarray  # the sign of each extra piece in its constraint


def plan_of(functions: Functions, jaxpr: Any) -> Plan:
    """The plan of a `jaxpr` that has the same inputs and results as the functions' own."""
    inputs = [VARIABLE] + [Fact()] * (len(jaxpr.invars) - 1)
    if functions.magnitudes:
        inputs[-1] = Fact(sign=1)
    c, eq, ineq = (len(layout.shapes) for layout in functions.outputs)
    uses = (
        [{Use(Path.AFFINE, 1)}]
        + [{Use(Path.EXCLUDED)}] * c
        + [{Use(Path.PIECEWISE_LINEAR, sign, False, True) for sign in (1, -1)}] * eq
        + [{Use(Path.PIECEWISE_LINEAR, 1)}] * ineq
    )
    return Plan(Facts(jaxpr, inputs), uses)


class _Budget:
    """The `Allowance` of one run."""

    def __init__(self, n: int, sparse: bool) -> None:
        self._least, self._used, self.refused = (
            np.inf if sparse else ADDED_PER_VARIABLE * n,
            0,
            False,
        )

    def __call__(self, wanted: int, path: Path) -> bool:
        limit = max(
            self._least, MAX_NONLINEAR_VARIABLES if path == Path.MONOTONE else MAX_ADDED_VARIABLES
        )
        fits = self._used + wanted <= limit
        self._used += wanted * fits
        self.refused |= not fits
        return fits


def lifted(functions: Functions, plan: Plan, sparse: bool) -> tuple[Lifted | None, bool]:
    """The lifted problem, or None if no kink can be lifted, and whether some lacked room."""
    if not any(plan.facts[atom].kinked for atom in plan.jaxpr.outvars):
        return None, False
    n, dtype, budgets = functions.sizes.n, functions.dtype, []
    f, *leaves = plan.jaxpr.outvars
    terms, equalities = np.cumsum([len(layout.shapes) for layout in functions.outputs[:2]])
    types = [var.aval for var in plan.jaxpr.invars]

    def run(inputs: Sequence[Any], given: Given, *more: Any) -> Run:
        budgets.append(_Budget(n, sparse))
        return Run(
            plan, [{OWN: value} for value in inputs], given, budgets[-1], Setting(sparse, *more)
        )

    def weighed(
        inputs: Sequence[Any], factors: Any = (), variables: Any = (), push: Any = 0
    ) -> Run:
        def objective(shifts: Any) -> Array:
            return run(inputs, Given({}, {}, shifts, {})).term(f)

        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shifts)
        value, weights = jax.value_and_grad(objective)(zeros)
        given = Given(dict(variables), weights, {}, dict(factors))
        return run(inputs, given, lax.stop_gradient(value), push)

    shifts = jax.eval_shape(lambda *inputs: run(inputs, Given({}, {}, {}, {})).found.shifts, *types)
    layouts: list[Layout] = []

    def whole(x: Array, ran: Run) -> Array:
        added = ran.found.factors, ran.found.variables
        layouts[:] = map(Layout.of, added)
        return flatten([x, *jax.tree.leaves(added)], dtype)

    def factorised(x: Array, push: Array, *parameters: Any) -> Array:
        return whole(x, weighed([x, *parameters], push=push))

    def lowest(vector: Array, *parameters: Any) -> Array:
        return whole(
            vector[:n], weighed([vector[:n], *parameters], layouts[0].unflatten(vector[n:]))
        )

    def vector_of(size: int) -> Any:
        return jax.ShapeDtypeStruct((size,), dtype)

    factorise = jax.make_jaxpr(factorised)(types[0], jax.ShapeDtypeStruct((), dtype), *types[1:])
    free, pieces, counts = n + layouts[0].size, [(np.zeros(0, int), 1)], []

    def rows(vector: Array, *parameters: Any) -> list[Array]:
        added = layouts[0].unflatten(vector[n:]), layouts[1].unflatten(vector[free:])
        ran, first, more = weighed([vector[:n], *parameters], *added), [], []
        for k, atom in enumerate(leaves[terms:], terms):
            main, others = _row_and_pieces(ran, atom, k < equalities)
            pieces.extend((sum(map(len, first)) + np.arange(len(main)), s) for _, s in others)
            first.append(main)
            more.extend(sign * piece for piece, sign in others)
        found, own, last = ran.found, [*map(ran.own, leaves[:terms])], equalities - terms
        parts = own, (found.terms, found.hinges), found.factored, first[:last], first[last:]
        parts = *parts, more, (found.epigraph, found.positive)
        parts = [flatten(jax.tree.leaves(part), dtype) for part in parts]
        c, kinks, factored, eq, *ineq = map(len, parts)
        hinges = Layout.of(found.hinges).size
        counts.extend([c + kinks, factored + eq, sum(ineq), ineq[-1], hinges, factored])
        counts.extend([range(n, free), Layout.of(found.positive).size])
        return [ran.term(f), *parts]

    vector = vector_of(free + layouts[1].size)
    jaxpr = jax.make_jaxpr(rows)(vector, *types[1:])
    sizes = Sizes(vector.size, *counts)._replace(added=vector.size - n)
    if sizes == functions.sizes:
        return None, budgets[-1].refused
    tighten = jax.make_jaxpr(lowest)(vector_of(free), *types[1:])
    index = np.concatenate([index for index, _ in pieces])
    signs = np.concatenate([np.full(len(index), sign) for index, sign in pieces])
    return Lifted(sizes, jaxpr, tighten, factorise, index, signs), budgets[-1].refused


def _row_and_pieces(
    ran: Run, atom: Any, is_equality: bool
) -> tuple[Array, list[tuple[Array, int]]]:
    """An array of rows, and its extra pieces with their signs."""
    own = ran.own(atom)
    if is_equality and not ran.has_versions(atom):
        return own, []
    upper = [(piece, 1) for piece in _unmasked(ran.pieces(atom, 1), own)]
    if not is_equality:
        return upper[0][0], upper[1:]
    lower = _unmasked([-piece for piece in ran.pieces(atom, -1)], -own)
    return jnp.zeros_like(own), upper + [(-piece, -1) for piece in lower]


def _unmasked(pieces: list[Array], own: Array) -> list[Array]:
    """The pieces of a row, with a constant that never binds for any that is not finite.

    A row that is not finite itself keeps its pieces.
    """
    if len(pieces) == 1:
        return pieces
    below = jnp.minimum(lax.stop_gradient(own), -1)
    pieces = [jnp.where(scaled_down(piece) < own, scaled_down(piece), piece) for piece in pieces]
    return [jnp.where(jnp.isfinite(piece) | ~jnp.isfinite(own), piece, below) for piece in pieces]

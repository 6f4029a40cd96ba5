"""Make parameters of the numbers that are written in a program, so that they need no compilation.

A number stays where a later pass reads it. Kinks are classed by signs, zeros and exponents, so in a
program with kinks only magnitudes are taken out. A sparsity pattern may follow from any arithmetic
on constants, so for a sparse problem only those that meet x directly are.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from trasm_jax._jaxprs.control_flow import is_rebuildable, rebuilt
from trasm_jax._jaxprs.read import dependents, equations, literal, nested, opened, primitives
from trasm_jax._jaxprs.rebuild import apply, evaluate
from trasm_jax._versions.varying import unchecked

from .functions import Functions
from .kinks.operations import KINKS
from .merge import repeats

# More numbers than this come from an unrolled loop, which parameters would make slower to compile.
MOST = 256
BASIC_ARITHMETIC = ("add", "sub", "mul", "div")
# The operations by which the kinks of `kinks/rules/` are spelt.
SPELLINGS = {"sqrt", "eigh", "svd", "sort", "top_k"}

Place = tuple[int, int]  # an operation's id, and which of its operands


def generalised(functions: Functions, sparse: bool) -> tuple[Functions, list[np.ndarray]]:
    """The functions with their numbers in one more parameter, and a list with its value.

    The list is empty if no number is taken out.
    """
    # A library's operations may be comparable only by identity, which a second trace would lose.
    if sparse not in functions.derived:
        functions.derived[sparse] = _generalised(functions, sparse)
    return functions.derived[sparse] or (functions, [])


def _generalised(functions: Functions, sparse: bool) -> tuple[Functions, list[np.ndarray]] | None:
    jaxpr, dtype = functions.jaxpr, functions.dtype
    kinked = bool((KINKS.keys() | SPELLINGS) & primitives(jaxpr))
    found, index, slots, originals = {}, {}, {}, _originals(jaxpr)
    for place, name, value in _numbers(jaxpr, dtype, kinked, sparse):
        # Kinks that switch together, as in Huber's loss, are known by their equal thresholds.
        original = originals.get(place[0], place[0]), place[1]
        key = abs(value) if kinked and name not in ("mul", "div") else original
        found[place], index[place] = value, slots.setdefault(key, (len(slots), value))[0]
    if not 0 < len(slots) <= MOST:
        return None

    def run(x: Array, *parameters: Array) -> list[Any]:
        def number(place: Place) -> Array:
            value = lax.index_in_dim(parameters[-1], index[place], keepdims=False)
            return -value if kinked and found[place] < 0 else value

        def rule(equation: Any, operands: list[Any]) -> list[Any]:
            places = [(id(equation), k) for k in range(len(operands))]
            operands = [
                number(p) if p in found else v for p, v in zip(places, operands, strict=True)
            ]
            if equation.primitive.name == "div" and places[1] in found:
                return [lax.mul(*operands)]
            if is_rebuildable(equation) and not sparse:
                return rebuilt(equation, operands, lambda p, v, _: (evaluate(p, v, rule), ()))[0]
            return apply(equation, operands)

        return evaluate(jaxpr, [x, *parameters[:-1]], rule)

    values = np.array([value for _, value in slots.values()], dtype)
    types = [*(var.aval for var in jaxpr.invars), jax.ShapeDtypeStruct(values.shape, dtype)]
    with unchecked():
        program = jax.make_jaxpr(run)(*types)
    if program.consts:
        return None
    general = dataclasses.replace(functions, jaxpr=program.jaxpr, magnitudes=kinked)
    return general, [np.abs(values) if kinked else values]


def _originals(jaxpr: Any) -> dict[int, int]:
    """A map from the id of each repeated operation, or one inside it, to its original's id.

    The two share their parameters, so that they can still be merged.
    """

    def with_inner(equation: Any) -> list[int]:
        return [id(equation), *(id(e) for part in nested(equation) for e in equations(part))]

    found = repeats(jaxpr)
    pairs = ((with_inner(e), with_inner(found[id(e)])) for e in jaxpr.eqns if id(e) in found)
    return {own: first for pair in pairs for own, first in zip(*pair, strict=True)}


def _numbers(
    jaxpr: Any, dtype: Any, kinked: bool, sparse: bool
) -> Iterator[tuple[Place, str, float]]:
    """The place, operation and value of each number that can become a parameter.

    A divisor is inverted, as XLA would do, so that no guard takes it for a possible zero.
    """
    moving = dependents(jaxpr) if sparse else set()
    for equation in jaxpr.eqns:
        name, moves = equation.primitive.name, any(id(a) in moving for a in equation.invars)
        if sparse and not (moves and name in (*BASIC_ARITHMETIC, "max", "min")):
            continue
        for inner in nested(equation) if is_rebuildable(equation) else ():
            yield from _numbers(opened(inner)[0], dtype, kinked, sparse)
        for k, atom in enumerate(equation.invars):
            value = literal(atom)
            if value is None or atom.aval.dtype != dtype:
                continue
            if value == 0 and (kinked or sparse or name not in BASIC_ARITHMETIC):
                continue
            if (name, k) == ("pow", 1) and (kinked or 2 * value in range(-4, 9)):
                continue  # XLA has quicker code for the usual exponents.
            with np.errstate(all="ignore"):
                value = 1 / dtype.type(value) if (name, k) == ("div", 1) else value
            if np.isfinite(value) and not 0 < abs(value) < np.finfo(dtype).tiny:
                yield (id(equation), k), name, float(value)

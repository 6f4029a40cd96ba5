"""Read a traced program."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

PROGRAMS = (core.Jaxpr, core.ClosedJaxpr)
CALLS = ("jit", "closed_call", "core_call")
CHECKPOINTS = ("remat2", "checkpoint")
RULED = ("custom_jvp_call", "custom_vjp_call")  # calls with a derivative rule of their own
CONTROL_FLOW = ("scan", "while", "cond")
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")


def nested(equation: Any) -> Iterator[Any]:
    """The programs that an operation calls."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, PROGRAMS):
                yield part


def callee(equation: Any) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def equations(jaxpr: Any) -> Iterator[Any]:
    """All operations, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in nested(equation):
            yield from equations(inner)


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def opened(program: Any) -> tuple[Any, list[Any]]:
    """A program and its constants."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def definition(program: Any) -> tuple[str, str]:
    """The name of the function that was traced, and its file and line."""
    name, _, place = (opened(program)[0].debug_info.func_src_info or "").partition(" at ")
    return name, place


def is_jax_own(program: Any, *names: str) -> bool:
    """Whether a program is the trace of a function of JAX's, and of one of any `names` given."""
    name, place = definition(program)
    return place.startswith(_JAX) and (not names or name in names)


def dependents(program: Any, inputs: Sequence[Any] | None = None) -> set[int]:
    """The ids of the variables that may depend on these inputs, by default the first, which is x.

    Once one operand of a loop or a call does, so may every input of the programs inside it.
    """
    jaxpr = opened(program)[0]
    found = {*map(id, jaxpr.invars[:1] if inputs is None else inputs)}
    for equation in jaxpr.eqns:
        if any(id(atom) in found for atom in equation.invars):
            found.update(map(id, equation.outvars))
            found.update(*(dependents(p, opened(p)[0].invars) for p in nested(equation)))
    return found


def entries_computed(program: Any, varying: set[int]) -> int:
    """The size of all results among the `dependents`. A `while` loop counts for one pass."""
    total = 0
    for equation in opened(program)[0].eqns:
        passes = equation.params["length"] if equation.primitive.name == "scan" else 1
        inside = passes * sum(entries_computed(inner, varying) for inner in nested(equation))
        total += inside or sum(var.aval.size for var in equation.outvars if id(var) in varying)
    return total


def scan_parts(equation: Any) -> tuple[slice, slice]:
    """Where a scan's carry is among its operands, and among its results."""
    settings = equation.params
    if "num_carry" in settings:
        shared, carried = settings["num_consts"], settings["num_carry"]
    else:  # From JAX 0.11.
        shared, carried, _ = map(len, settings["ft_in"].unpack())
    return slice(shared, shared + carried), slice(carried)


def holds_arrays(equation: Any) -> bool:
    """Whether an operation's operands are all arrays, with no mutable reference or token."""
    return all(isinstance(atom.aval, jax.core.ShapedArray) for atom in equation.invars)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def literal(atom: Any) -> float | None:
    """The value of a real number that is written in the program."""
    if is_literal(atom) and not np.ndim(atom.val) and is_real(atom):
        return float(np.asarray(atom.val))
    return None


def is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)

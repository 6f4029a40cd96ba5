"""Run a traced program with some operations replaced, and flatten the calls in it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from .._versions.varying import plain
from .walk import PROGRAMS, apply, opened

CALLS = ("jit", "closed_call", "core_call")
RULED = ("custom_jvp_call", "custom_vjp_call")  # calls with a derivative rule of their own

Rule = Callable[[Any, list[Any]], Sequence[Any]]


def evaluate(program: Any, inputs: Sequence[Any], rule: Rule = apply) -> list[Any]:
    """`rule(equation, operands)` gives each operation's results."""
    jaxpr, constants = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def retraced(program: Any, rule: Rule) -> Any:
    """The program that `evaluate` runs."""
    types = [plain(variable.aval) for variable in opened(program)[0].invars]
    return jax.make_jaxpr(lambda *inputs: evaluate(program, inputs, rule))(*types)


def callee(equation: Any) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def within(equation: Any, change: Callable[[Any], Any]) -> Any:
    """A loop or a branch with each of its programs changed. Any other operation stays."""
    if equation.primitive.name not in ("scan", "while", "cond"):
        return equation

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return change(value) if isinstance(value, PROGRAMS) else value

    return equation.replace(params={k: changed(v) for k, v in equation.params.items()})


def inline(equation: Any, operands: list[Any]) -> list[Any]:
    """The `Rule` that leaves the same values and derivatives, with no plain calls."""
    if equation.primitive.name in CALLS:
        return evaluate(callee(equation), operands, inline)
    return apply(within(equation, lambda inner: retraced(inner, inline)), operands)


def without_calls(equation: Any, operands: list[Any]) -> list[Any]:
    """The `Rule` that leaves the same values, no calls, and so no derivative rules."""
    if equation.primitive.name in CALLS + RULED:
        return evaluate(callee(equation), operands, without_calls)
    return apply(within(equation, lambda inner: retraced(inner, without_calls)), operands)

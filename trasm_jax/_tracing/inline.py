"""Run a traced program with some operations replaced, and flatten the calls in it."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core, source_info_util
from jax.interpreters import partial_eval

from trasm_jax._versions.varying import plain

from .walk import PROGRAMS, apply, definition, opened, primitives, unbound

CALLS = ("jit", "closed_call", "core_call")
RULED = ("custom_jvp_call", "custom_vjp_call")  # calls with a derivative rule of their own
KINKED = {"abs", "max", "min", "reduce_max", "reduce_min"}
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src", "")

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


def pruned(program: Any) -> Any:
    """Without the operations that no result needs."""
    jaxpr, constants = opened(program)
    kept, _ = partial_eval.dce_jaxpr(unbound(jaxpr), [True] * len(jaxpr.outvars), instantiate=True)

    def run(x: Any, *parameters: Any) -> list[Any]:
        return evaluate(kept, [x, *constants, *parameters])

    return jax.make_jaxpr(run)(*(variable.aval for variable in jaxpr.invars))


def is_jax_own(program: Any, *names: str) -> bool:
    """Whether it is the trace of one of JAX's own functions, and of one of any `names` given."""
    name, place = definition(program)
    return place.startswith(_JAX) and (not names or name in names)


def is_hypot(equation: Any) -> bool:
    """It stays a call, since its parts would not show that it is a norm."""
    return equation.primitive.name == "jit" and is_jax_own(callee(equation), "hypot")


def inline(equation: Any, operands: list[Any]) -> list[Any]:
    """The `Rule` that leaves the same values, with no call that could hide a kink."""
    name = equation.primitive.name
    if name == "clamp":
        lower, value, upper = operands
        with source_info_util.user_context(equation.source_info.traceback):
            return [lax.min(lax.max(value, lower), upper)]
    if name == "eig" and "enable_eigvec_derivs" in equation.params and len(equation.outvars) == 1:
        # The second derivatives of eigenvalues need them, and do not depend on their phase.
        equation = equation.replace(params=equation.params | {"enable_eigvec_derivs": True})
    if is_hypot(equation) or not (
        name in CALLS
        or (name == "custom_jvp_call" and is_jax_own(callee(equation), "relu", "relu6"))
        or (name in ("remat2", "checkpoint") and KINKED & primitives(callee(equation)))
    ):
        return apply(within(equation, lambda inner: retraced(inner, inline)), operands)
    if not is_jax_own(callee(equation)):
        return evaluate(callee(equation), operands, inline)

    def here(inner: Any, operands: list[Any]) -> list[Any]:
        """JAX's trace of its own function remembers whichever line called it first."""
        return inline(inner.replace(source_info=equation.source_info), operands)

    return evaluate(callee(equation), operands, here)

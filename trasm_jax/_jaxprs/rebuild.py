"""Run a traced program again, with some of its operations replaced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from trasm_jax._versions.internals import optional
from trasm_jax._versions.varying import plain

from .read import CONTROL_FLOW, PROGRAMS, is_literal, opened, variables
from .source import written_at

Rule = Callable[[Any, list[Any]], Sequence[Any]]  # (an operation, its operands) -> its results


def apply(equation: Any, operands: list[Any]) -> list[Any]:
    """Run one operation on other operands."""
    settings = equation.primitive.get_bind_params(equation.params)
    functions, settings = settings if isinstance(settings, tuple) else ((), settings)
    with written_at(equation), equation.ctx.manager:
        results = equation.primitive.bind(*functions, *operands, **settings)
    return list(results) if equation.primitive.multiple_results else [results]


def evaluate(program: Any, inputs: Sequence[Any], rule: Rule = apply) -> list[Any]:
    jaxpr, constants = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if is_literal(atom) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def retraced(program: Any, rule: Rule) -> Any:
    """The program that results from running another under a rule."""
    types = [plain(variable.aval) for variable in opened(program)[0].invars]
    return jax.make_jaxpr(lambda *inputs: evaluate(program, inputs, rule))(*types)


def within(equation: Any, change: Callable[[Any], Any]) -> Any:
    """A loop or a branch with each of its programs changed. Any other operation stays."""
    if equation.primitive.name not in CONTROL_FLOW:
        return equation

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return change(value) if isinstance(value, PROGRAMS) else value

    return equation.replace(params={k: changed(v) for k, v in equation.params.items()})


def unbound(jaxpr: Any) -> Any:
    """The program with its constants as inputs after the first, so that it holds no data."""
    inputs = [*jaxpr.invars[:1], *jaxpr.constvars, *jaxpr.invars[1:]]
    names = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def without_dead_code(jaxpr: Any, keep_inputs: bool) -> tuple[Any, list[bool]]:
    """The program without the operations that no result needs, and which inputs it still has."""
    eliminate = optional("jax.interpreters.partial_eval", "dce_jaxpr")
    if eliminate is None:
        return jaxpr, [True] * len(jaxpr.invars)
    return eliminate(jaxpr, [True] * len(jaxpr.outvars), instantiate=keep_inputs)


def pruned(program: Any) -> Any:
    """`without_dead_code`, for a program of x and the parameters that may have constants."""
    jaxpr, constants = opened(program)
    kept, _ = without_dead_code(unbound(jaxpr), keep_inputs=True)

    def run(x: Any, *parameters: Any) -> list[Any]:
        return evaluate(kept, [x, *constants, *parameters])

    return jax.make_jaxpr(run)(*(variable.aval for variable in jaxpr.invars))


def needed_for(results: Sequence[Any], operations: Sequence[Any]) -> list[Any]:
    """The operations that have an effect or lead to a result, as the same objects."""
    needed, live = set(variables(results)), []
    for equation in reversed(operations):
        if equation.effects or needed.intersection(equation.outvars):
            needed.update(variables(equation.invars))
            live.append(equation)
    return live[::-1]


def new_variable(like: Any) -> Any:
    return core.Var(like.aval)


def renamed(equation: Any, names: dict[Any, Any]) -> Any:
    """The operation with other variables in place of some of its operands and results."""

    def each(atoms: Sequence[Any]) -> list[Any]:
        return [atom if is_literal(atom) else names.get(atom, atom) for atom in atoms]

    return equation.replace(invars=each(equation.invars), outvars=each(equation.outvars))

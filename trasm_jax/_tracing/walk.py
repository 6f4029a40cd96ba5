"""Read a traced program."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core, source_info_util

PROGRAMS = (core.Jaxpr, core.ClosedJaxpr)


def nested(equation: Any) -> Iterator[Any]:
    """The programs that an operation calls."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, PROGRAMS):
                yield part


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


def unbound(jaxpr: Any) -> Any:
    """With the constants as inputs after the first, so that it holds no one's data."""
    x, *numbers = jaxpr.invars
    inputs, names = [x, *jaxpr.constvars, *numbers], jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def apply(equation: Any, operands: list[Any]) -> list[Any]:
    """Run one operation on other operands."""
    settings = equation.primitive.get_bind_params(equation.params)
    functions, settings = settings if isinstance(settings, tuple) else ((), settings)
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        results = equation.primitive.bind(*functions, *operands, **settings)
    return list(results) if equation.primitive.multiple_results else [results]

"""Which values could be infinite or NaN unseen, behind results that are finite.

A sink, such as `exp`, a divisor or a choice, can make such a value finite again. A value is hidden
if it leads to a sink. The exception is a value that is also exposed, which means that it adds to a
result with a constant weight. Such a value cannot fail without that result failing.

The state of a rollout, s + h·k, stays infinite once it is. So it counts as exposed, unless the
results of the loop lead to a sink.
"""

from collections.abc import Sequence
from typing import Any

from trasm_jax._jaxprs.read import CONTROL_FLOW, dependents, nested, opened, scan_parts

SINKS = {"exp", "exp2", "expm1", "pow", "rsqrt", "tanh", "logistic", "atan", "erf", "erfc"}
CHOICES = {"select_n", "max", "min"}
# The operations in which every entry of every operand adds to some entry of the result.
ADDITIVE = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "neg", "reduce_sum", "reshape",
    "squeeze", "stack", "sub", "transpose",
}  # fmt: skip


def divides(equation: Any) -> bool:
    """Whether the last operand of an operation is a divisor."""
    name = equation.primitive.name
    return name == "div" or (name == "integer_pow" and equation.params["y"] < 0)


def sunk_operands(equation: Any) -> Sequence[Any]:
    """The operands that need not be finite for the operation's result to be."""
    if equation.primitive.name in SINKS | CHOICES:
        return equation.invars
    return equation.invars[-1:] if divides(equation) else ()


def hidden_values(program: Any) -> set[int]:
    """The ids of the hidden variables in a program of x and the parameters, at any depth."""
    jaxpr, hidden = opened(program)[0], set()
    _walk_back(jaxpr, jaxpr.invars[:1], {*map(id, jaxpr.outvars)}, set(), hidden)
    return hidden


def _walk_back(
    jaxpr: Any, varying: Sequence[Any], exposed: set[int], sunk: set[int], hidden: set[int]
) -> None:
    """Add the hidden values of one program to `hidden`.

    `exposed` and `sunk` begin with results of the program, and gain the values before them.
    """
    varies = dependents(jaxpr, varying)
    for equation in reversed(jaxpr.eqns):
        own = {id(var) for var in equation.outvars} & sunk - exposed
        hidden |= own
        exposed |= _exposed_operands(equation, varies, exposed)
        hides = bool(own)
        if equation.primitive.name in CONTROL_FLOW:
            hides |= _walk_inside(equation, hides, hidden)
        sunk.update(map(id, equation.invars if hides else sunk_operands(equation)))
    hidden |= {id(var) for var in jaxpr.invars} & sunk - exposed


def _walk_inside(equation: Any, hides: bool, hidden: set[int]) -> bool:
    """Whether an input of a loop or a branch is hidden. `hides` says if one of its results is."""
    name, found = equation.primitive.name, False
    for body in (opened(program)[0] for program in nested(equation)):
        # The results of one pass of a loop may lead to a sink in the next.
        sunk = body.outvars if hides or name == "while" else ()
        exposed, varying = set(), body.invars
        if name == "scan" and not hides:
            carried, returned = scan_parts(equation)
            sunk, varying = body.outvars[returned], body.invars[carried.start :]
            exposed = _lasting_state(equation, body, varying)
        _walk_back(body, varying, exposed, {*map(id, sunk)}, hidden)
        found |= any(id(var) in hidden for var in body.invars)
    return found


def _lasting_state(scan: Any, body: Any, varying: Sequence[Any]) -> set[int]:
    """The parts of the carry that a pass only adds to."""
    (carried, returned), varies, lasting = scan_parts(scan), dependents(body, varying), set()
    for before, after in zip(body.invars[carried], body.outvars[returned], strict=True):
        exposed = {id(after)}
        for equation in reversed(body.eqns):
            exposed |= _exposed_operands(equation, varies, exposed)
        lasting |= {id(after)} if id(before) in exposed else set()
    return lasting


def _exposed_operands(equation: Any, varies: set[int], exposed: set[int]) -> set[int]:
    name, operands = equation.primitive.name, [*map(id, equation.invars)]
    if not any(id(var) in exposed and var.aval.size for var in equation.outvars):
        return set()
    is_weighted = (name == "mul" and not varies.issuperset(operands)) or (
        name == "div" and operands[1] not in varies
    )
    return {*operands} if name in ADDITIVE else {*operands} & varies if is_weighted else set()

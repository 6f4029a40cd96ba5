"""What is known of each value of a program without running it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from trasm_jax._jaxprs.read import is_literal, is_real, literal, opened, scan_parts

from . import operations as op


class Fact(NamedTuple):
    """What is known of one value. The defaults describe a parameter."""

    varies: bool = False  # The value depends on x.
    sign: int = 0  # +1 if the value is never negative, -1 if never positive, and 0 if unknown
    keeps_sign: bool = True  # The sign is known, or is likely to follow from the parameters alone.
    kinked: bool = False  # The value is computed from a kink.
    # The value is zero on its last kink, or everywhere if it does not vary.
    zero_on_kink: bool = False
    nested: bool = False  # The value is computed from a kink that has another inside it.

    def join(self, other: "Fact") -> "Fact":
        return Fact(
            self.varies or other.varies,
            self.sign if self.sign == other.sign else 0,
            self.keeps_sign and other.keeps_sign,
            self.kinked or other.kinked,
            self.zero_on_kink and other.zero_on_kink,
            self.nested or other.nested,
        )


VARIABLE = Fact(varies=True, keeps_sign=False)


class Facts:
    """The `Fact` of each value in one program.

    `inner` holds those of its scans' bodies, by the operation's position.
    """

    def __init__(self, program: Any, inputs: Sequence[Fact]) -> None:
        self.program, self.jaxpr = program, opened(program)[0]
        self.inner: dict[int, Facts] = {}
        self._known = dict(zip(self.jaxpr.invars, inputs, strict=True))
        for k, equation in enumerate(self.jaxpr.eqns):
            if equation.primitive.name == "scan":
                results = self._of_scan(k, equation)
            else:
                results = [self._of_result(equation)] * len(equation.outvars)
            self._known.update(zip(equation.outvars, results, strict=True))

    def __getitem__(self, atom: Any) -> Fact:
        value = literal(atom)
        if value is None:
            return Fact() if is_literal(atom) else self._known.get(atom, Fact())
        return Fact(sign=(value >= 0) - (value < 0), zero_on_kink=value == 0)

    def is_kink(self, equation: Any) -> bool:
        name, atoms = op.name_of(equation), equation.invars
        if name not in op.KINKS or not all(map(is_real, atoms)):
            return False
        return any(self[a].varies for a in atoms) and not (name == "abs" and self[atoms[0]].sign)

    def _of_scan(self, position: int, equation: Any) -> list[Fact]:
        inputs, (carried, returned) = [self[a] for a in equation.invars], scan_parts(equation)
        while True:
            body = self.inner[position] = Facts(equation.params["jaxpr"], inputs)
            results = [body[atom] for atom in body.jaxpr.outvars]
            results[returned] = map(Fact.join, inputs[carried], results[returned])
            if results[returned] == inputs[carried]:
                return results
            inputs[carried] = results[returned]

    def _of_result(self, equation: Any) -> Fact:
        name, every = op.name_of(equation), [self[atom] for atom in equation.invars]
        facts = [self[atom] for atom in equation.invars if is_real(atom)]
        varies = any(fact.varies for fact in every)
        indexed = any(self[atom].varies and not is_real(atom) for atom in equation.invars)
        sign = _sign(name, equation, [fact.sign for fact in every])
        if name in op.MOVES | op.SUMS | op.PRODUCTS | op.POWERS | op.KEEPS_SIGN | {
            "neg",
            *op.KINKS,
        }:
            keeps_sign = not indexed and all(fact.keeps_sign for fact in facts)
        else:
            keeps_sign = name == "div" and bool(facts) and facts[0].keeps_sign
        mixed = name in op.SUMS and {fact.sign for fact in facts} >= {1, -1}
        if mixed or name == "top_eigenvalue":
            keeps_sign = False
        if name in ("max", "min"):
            zero_on_kink = varies and any(fact.zero_on_kink and not fact.varies for fact in facts)
            sign = op.KINKS[name] if zero_on_kink else sign
        elif name in ("mul", "div"):
            zero_on_kink = sum(fact.varies for fact in facts) == 1 and any(
                fact.zero_on_kink for fact in facts
            )
        else:
            zero_on_kink = (varies and name in ("abs", "norm")) or (
                name in op.MOVES | {"neg"} and all(fact.zero_on_kink for fact in facts or every)
            )
        zero_on_kink &= is_real(equation.outvars[0]) if equation.outvars else False
        is_kink, kinked = self.is_kink(equation), any(fact.kinked for fact in every)
        nested = (is_kink and kinked) or any(fact.nested for fact in every)
        keeps_sign = keeps_sign or bool(sign) or not varies
        return Fact(varies, sign, keeps_sign, is_kink or kinked, zero_on_kink, nested)


def exponent(equation: Any) -> float | None:
    """The exponent of a power, if it is known."""
    name = op.name_of(equation)
    if name == "pow":
        return literal(equation.invars[1])
    return 2 if name == "square" else equation.params["y"]


def _sign(name: str, equation: Any, signs: list[int]) -> int:
    """The sign of an operation's results, from those of its operands.

    Integers can overflow, and so have no known sign.
    """
    if not equation.outvars or not all(map(is_real, equation.outvars)):
        return int(all(map(op.is_unsigned, equation.outvars)))
    if name in op.POSITIVE:
        return 1
    if name in ("top_eigenvalue", "shares"):
        return 0
    if name in op.POWERS:
        power = exponent(equation)
        if power is None:  # A negative base has powers of both signs.
            return max(signs[0], 0)
        return signs[0] if power % 2 == 1 else 1
    if name in op.PRODUCTS or name == "div":
        return signs[0] * signs[1]
    if name in ("neg", "sub"):
        signs = [*signs[:-1], -signs[-1]]
    if name in ("max", "min", "logaddexp") and op.KINKS.get(name, 1) in signs:
        return op.KINKS.get(name, 1)
    if name not in op.MOVES | op.SUMS | op.KEEPS_SIGN | {"neg", "sub", *op.KINKS}:
        return 0
    if name != "convert_element_type":  # Any other operand is an index.
        signs = [s for s, atom in zip(signs, equation.invars, strict=True) if is_real(atom)]
    found = {*signs, *(int(v > 0) - int(v < 0) for v in op.fill_values(equation))}
    return found.pop() if len(found) == 1 else 0

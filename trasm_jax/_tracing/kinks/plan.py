"""How each value of a program reaches the functions' results, and so which kinks can be lifted."""

import enum
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from trasm_jax._jaxprs.read import is_inexact, is_literal, is_real, literal, scan_parts

from . import operations as op
from .facts import Facts, exponent


class Path(enum.IntEnum):
    """The kind of path from a value to a result. Each kind includes those before it."""

    AFFINE = 0  # into f, with a weight that does not depend on x
    PIECEWISE_LINEAR = 1  # monotone and piecewise linear, into f, eq or ineq
    MONOTONE = 2  # monotone, into f or ineq
    NOT_MONOTONE = 3  # in any way into f or ineq
    EXCLUDED = 4  # into c, or where a kink is better left as it is


class Use(NamedTuple):
    """One way in which a value reaches a result.

    `sign` is that of the result's slope, and `likely` is false if that sign needs a negative
    weight.
    """

    path: Path
    sign: int = 0
    likely: bool = True
    in_eq: bool = False
    squared: bool = False  # A square has made the value's last kink smooth.


class Link(NamedTuple):
    """The path from an operand to its operation's result.

    A `sign` of 0 is known only at run time.
    """

    path: Path
    sign: int = 0
    squared: bool | None = None  # Unless this is None, it replaces `Use.squared`.

    def behind(self, use: Use) -> Iterator[Use]:
        path = max(self.path, use.path)
        squared = use.squared if self.squared is None else self.squared
        # Inside an equality, such a kink is mostly a safeguard.
        if use.in_eq and path >= Path.MONOTONE:
            yield Use(Path.EXCLUDED)
        elif path >= Path.NOT_MONOTONE:
            yield Use(path)
        else:
            yield Use(path, use.sign * (self.sign or 1), use.likely, use.in_eq, squared)
            if not self.sign:
                yield Use(path, -use.sign, False, use.in_eq, squared)


class Plan:
    """The uses of each value in one program.

    `inner` holds the plans of its scans' bodies, by the operation's position.
    """

    def __init__(self, facts: Facts, outputs: Sequence[Iterable[Use]]) -> None:
        self.facts, self.jaxpr = facts, facts.jaxpr
        self.remaining: set[int] = set()
        while True:
            self.inner: dict[int, Plan] = {}
            self._uses: dict[Any, set[Use]] = defaultdict(set)
            self._walk_back(outputs)
            if (cancelling := set(self._cancelling())) <= self.remaining:
                return
            self.remaining |= cancelling

    def uses(self, atom: Any) -> set[Use]:
        return set() if is_literal(atom) else self._uses[atom]

    def links(self, position: int) -> list[Link | None]:
        """The `Link` of each operand, or None for one through which no slope passes."""
        equation = self.jaxpr.eqns[position]
        operands = range(len(equation.invars))
        if position in self.remaining:
            return [Link(Path.NOT_MONOTONE) for _ in operands]
        links = [_link(self.facts, equation, k) for k in operands]
        if not self.facts.is_kink(equation):
            return links
        return [link and link._replace(squared=bool(link.squared)) for link in links]

    def is_kink(self, equation: Any) -> bool:
        """Whether an operation is a kink.

        One that is only ever squared counts as smooth, though any kinks inside it still count.
        """
        if not self.facts.is_kink(equation):
            return False
        uses = self.uses(equation.outvars[0])
        return not (uses and all(use.squared for use in uses))

    def kinks(self) -> Iterator[tuple[int, Any]]:
        return ((k, eqn) for k, eqn in enumerate(self.jaxpr.eqns) if self.is_kink(eqn))

    def _walk_back(self, outputs: Sequence[Iterable[Use]]) -> None:
        for atom, uses in zip(self.jaxpr.outvars, outputs, strict=True):
            self.uses(atom).update(uses)
        for position, equation in reversed([*enumerate(self.jaxpr.eqns)]):
            results = [self.uses(var) if is_inexact(var) else set() for var in equation.outvars]
            if position in self.facts.inner:
                passed = self._through_scan(position, equation, results)
            else:
                passed = [
                    {u for use in set().union(*results) for u in link.behind(use)} if link else ()
                    for link in self.links(position)
                ]
            for atom, uses in zip(equation.invars, passed, strict=True):
                self.uses(atom).update(uses)

    def _through_scan(self, position: int, equation: Any, results: list[set[Use]]) -> list[Any]:
        carried, returned = scan_parts(equation)
        while True:
            body = self.inner[position] = Plan(self.facts.inner[position], results)
            passed = [body.uses(var) for var in body.jaxpr.invars]
            passed[carried] = map(set.union, passed[carried], results[returned])
            if passed[carried] == results[returned]:
                return passed
            results[returned] = passed[carried]

    def _cancelling(self) -> Iterator[int]:
        """The kinks that may be parts of a smooth function, and must not be taken apart.

        In max(z, 0) + log1p(exp(-|z|)) two kinks switch together, and a convex one cancels a
        concave one. In Huber's loss one |r| is used both as a term and in a way that has no sign.
        """
        groups: dict[Hashable, list[tuple[int, Any]]] = defaultdict(list)
        switch = _Switches(self.facts)
        for position, equation in self.kinks():
            groups[switch(equation)].append((position, equation))
            if Use(Path.NOT_MONOTONE) in self.uses(equation.outvars[0]):
                yield position
        for group in groups.values():
            found = {
                (use.path, use.sign * op.KINKS[op.name_of(equation)])
                for _, equation in group
                for use in self.uses(equation.outvars[0])
                if use.likely
            }
            paths, senses = ({entry[k] for entry in found} for k in (0, 1))
            if Path.MONOTONE in paths and senses >= {1, -1}:
                yield from (position for position, _ in group)


def _link(facts: Facts, equation: Any, k: int) -> Link | None:
    name, own = op.name_of(equation), facts[equation.invars[k]]
    if not own.varies or name == "stop_gradient":
        return None
    indexed = any(facts[atom].varies and not is_real(atom) for atom in equation.invars)
    if indexed or not all(map(is_real, equation.outvars)):
        return Link(Path.NOT_MONOTONE)
    if name == "abs" and own.sign:
        return Link(Path.AFFINE, own.sign)
    if name == "abs":
        return Link(Path.PIECEWISE_LINEAR if own.keeps_sign else Path.NOT_MONOTONE)
    if name == "kept" or (name == "norm" and own.zero_on_kink and not (own.nested and own.sign)):
        return Link(Path.EXCLUDED)
    if name == "norm" and own.sign:
        return Link(Path.PIECEWISE_LINEAR, own.sign, own.zero_on_kink)
    if name in op.NORMS | {"top_eigenvalue"}:
        return Link(Path.NOT_MONOTONE)
    if name in op.KINKS:
        return Link(Path.PIECEWISE_LINEAR, 1)
    if name in op.MOVES | op.SUMS | {"neg", "sub"}:
        return Link(Path.AFFINE, -1 if (name, k) in (("neg", 0), ("sub", 1)) else 1)
    if name in op.RISING | op.FALLING:
        return Link(Path.MONOTONE, 1 if name in op.RISING else -1)
    if name in op.PRODUCTS or name == "div":
        other = facts[equation.invars[1 - k]]
        if (name, k) == ("div", 1):
            return Link(Path.MONOTONE, -other.sign) if other.keeps_sign else Link(Path.NOT_MONOTONE)
        if not other.varies:
            return Link(Path.AFFINE, other.sign)
        # A divisor cannot pass through zero, so it keeps its sign.
        if name == "div" or (name == "mul" and other.keeps_sign):
            return Link(Path.MONOTONE, other.sign)
    if name in op.POWERS and (k == 0 or name == "square"):
        power = exponent(equation)
        squared = own.zero_on_kink and (power is None or power > 1)
        if squared and not (own.nested and power and own.keeps_sign):
            return Link(Path.EXCLUDED)  # The power is smooth as it stands.
        if power is not None and power % 2 == 1:
            return Link(Path.MONOTONE, 1 if power > 0 else -1, squared)
        if own.keeps_sign:
            sign = 0 if power is None else own.sign * (1 if power > 0 else -1)
            return Link(Path.MONOTONE, sign, squared)
    return Link(Path.NOT_MONOTONE)


class _Switches:
    """A key for each kink, which those share that switch at the same points."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._makers, self._numbers = facts, {}, {}
        seen: dict[Hashable, int] = {}
        for equation in facts.jaxpr.eqns:
            settings = [(k, v) for k, v in equation.params.items() if isinstance(v, int | tuple)]
            key = equation.primitive, repr(settings), tuple(map(self._number, equation.invars))
            for k, var in enumerate(equation.outvars):
                self._makers[var], self._numbers[var] = (
                    equation,
                    seen.setdefault((key, k), len(seen)),
                )

    def __call__(self, kink: Any) -> Hashable:
        atoms = [atom for atom in kink.invars if literal(atom) != 0]
        while len(atoms) == 1 and (maker := self._makers.get(atoms[0])):
            moving = [atom for atom in maker.invars if self._facts[atom].varies]
            if maker.primitive.name == "sub":
                atoms = maker.invars
            elif (
                maker.primitive.name in ("neg", "mul", "convert_element_type") and len(moving) == 1
            ):
                atoms = moving
            else:
                break
        return kink.primitive.name in op.BINARY, frozenset(map(self._number, atoms))

    def _number(self, atom: Any) -> Hashable:
        return repr(atom.val) if is_literal(atom) else self._numbers.get(atom, atom)

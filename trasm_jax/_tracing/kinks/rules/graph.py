"""A planned program as a graph, which the rules read and edit."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from trasm_jax._jaxprs.read import equations, is_literal, nested, variables
from trasm_jax._jaxprs.rebuild import apply, needed_for, new_variable, renamed, retraced
from trasm_jax._versions.names import eval_context

from ...inline import inline
from .. import operations as op
from ..plan import Path, Plan

Read = Callable[[Any], Any]  # an atom -> its value


def marked(function: Callable) -> Callable:
    """Keep a function as one operation in a program, which `name_of` calls by its name."""

    def call(*operands: Any) -> Any:
        return function(*operands)

    call.__name__ = op.MARK + function.__name__
    return jax.jit(call)


@marked
def kept(value: Any) -> Any:
    """The same value, marked so that its kinks stay as they are."""
    return value * 1


class Findings:
    """What the rules share over a program and its scans."""

    def __init__(self, n: int, sparse: bool) -> None:
        self.n, self.sparse = n, sparse
        self.factors = 0  # the variables added so far
        self.origins: dict[int, Any] = {}  # by the id of a new operation, the user's
        self.reasons: dict[int, str] = {}  # by the id of the user's, why its kink stays
        self.implied: dict[int, np.ndarray] = {}  # by result, the rows that were made void
        self.added: list[Any] = []  # the new operations, so that their ids stay their own

    def in_users_program(self, sites: Iterable[Any], jaxpr: Any) -> tuple[Any, ...]:
        """Each site, or the user's operation that it came from."""
        own, found = {id(equation) for equation in equations(jaxpr)}, {}
        for site in (self.origins.get(id(site), site) for site in sites):
            if id(site) in own:
                found[id(site)] = site
        return tuple(found.values())


class Graph:
    """A program with its edits.

    `limits` are the results that are rows of eq or ineq, and a scan's body runs `repeats` times.
    """

    def __init__(self, plan: Plan, findings: Findings, limits: Sequence[Any], repeats: int) -> None:
        self.plan, self.facts, self.jaxpr = plan, plan.facts, plan.jaxpr
        self.findings, self.limits, self.repeats = findings, limits, repeats
        self.users: dict[Any, list[Any]] = defaultdict(list)  # None stands for being a result.
        self._makers, self._numbers, self._positions, seen = {}, {}, {}, {}
        self._edits: dict[int, list[Any]] = {}
        for position, equation in enumerate(self.jaxpr.eqns):
            self._positions[id(equation)] = position
            unique = equation.effects or any(True for _ in nested(equation))
            settings = position if unique else repr(equation.params)
            key = equation.primitive, settings, tuple(map(self.number, equation.invars))
            for k, var in enumerate(equation.outvars):
                self._makers[var], self._numbers[var] = equation, seen.setdefault((key, k), var)
            # An operation without results, such as a print, has no part in the problem.
            for var in variables(equation.invars) if equation.outvars else ():
                self.users[var].append(equation)
        for var in variables(self.jaxpr.outvars):
            self.users[var].append(None)

    def maker(self, atom: Any) -> Any:
        return None if is_literal(atom) else self._makers.get(atom)

    def made_by(self, atom: Any) -> str:
        return op.name_of(maker) if (maker := self.maker(atom)) else ""

    def number(self, atom: Any) -> Hashable:
        """A key for a value, which only equal values share."""
        if is_literal(atom):
            return str(atom.aval), np.asarray(atom.val).tobytes()
        return self._numbers.get(atom, atom)

    def link(self, equation: Any, var: Any) -> Any:
        """The `Link` from an operand to the result, or None unless the operation takes it once."""
        places = [k for k, atom in enumerate(equation.invars) if atom is var]
        links = self.plan.links(self._positions[id(equation)])
        return links[places[0]] if len(places) == 1 and len(equation.outvars) == 1 else None

    def signs(self, var: Any) -> set[int]:
        """The signs of the results' slopes in a value, or none if one use is not monotone."""
        uses = self.plan.uses(var)
        if any(use.path == Path.NOT_MONOTONE for use in uses):
            return set()
        return {use.sign for use in uses if use.path < Path.NOT_MONOTONE}

    def constant(self, atom: Any) -> Any:
        """The value of an atom that is made of literals alone, and otherwise None."""
        if is_literal(atom):
            return atom.val
        if (maker := self.maker(atom)) is None or maker.effects or self.facts[atom].varies:
            return None
        operands = [*map(self.constant, maker.invars)]
        if any(operand is None for operand in operands):
            return None
        with eval_context():
            return apply(maker, operands)[maker.outvars.index(atom)]

    def refuse(self, equation: Any, reason: str) -> None:
        self.findings.reasons[id(equation)] = reason

    def make_room(self, equation: Any, variables: int, most: int) -> bool:
        """Whether a dense solve can take so many more factors."""
        total = self.findings.factors + variables * self.repeats
        if total > most and not self.findings.sparse:
            self.refuse(equation, "too large for a dense solve (pass sparse=True)")
            return False
        self.findings.factors = total
        return True

    def redefine(self, var: Any, origin: Any, value: Callable[[Read], Any]) -> None:
        """Give a variable a new value.

        `value` may read its old value, and any value that is computed before it.
        """
        maker = self._makers[var]
        earlier, old = self._edits.get(id(maker), [maker]), new_variable(var)
        added = _equations(value, var, old)
        before = [renamed(equation, {var: old}) for equation in earlier]
        for new, equation in zip(before, earlier, strict=True):
            self.findings.origins[id(new)] = self.findings.origins.get(id(equation), equation)
        self.findings.origins |= dict.fromkeys(map(id, added), origin)
        self.findings.added += before + added
        self._edits[id(maker)] = before + added

    def replace(self, equation: Any, other: Any) -> None:
        self.findings.origins[id(other)], self._edits[id(equation)] = equation, [other]

    def edited(self) -> Any:
        """The program, without what the edits made needless."""
        if not self._edits:
            return self.jaxpr
        own = [equation for equation in self.jaxpr.eqns if equation.outvars]
        every = [new for old in own for new in self._edits.get(id(old), [old])]
        return self.jaxpr.replace(eqns=needed_for(self.jaxpr.outvars, every) + self._printing())

    def _printing(self) -> list[Any]:
        """The operations without results, behind a copy of the values as the user wrote them."""
        pure = [e for e in self.jaxpr.eqns if not (e.effects and e.outvars)]
        copied = needed_for([], pure)
        names = {var: new_variable(var) for equation in copied for var in equation.outvars}
        return [renamed(equation, names) for equation in copied]


def _equations(value: Callable[[Read], Any], var: Any, old: Any) -> list[Any]:
    """The operations that compute `var` as `value`. A first trace finds what that reads."""
    atoms: dict[Any, None] = {}

    def noted(atom: Any) -> Any:
        atoms[atom] = None
        return jnp.zeros(atom.aval.shape, atom.aval.dtype)

    def result(read: Read) -> Any:
        found = value(lambda a: jnp.asarray(a.val) if is_literal(a) else read(a))
        return jnp.broadcast_to(found, var.aval.shape).astype(var.aval.dtype).copy()

    def flat(equation: Any, operands: list[Any]) -> list[Any]:
        return (apply if op.is_marked(equation) else inline)(equation, operands)

    jax.eval_shape(lambda: result(noted))
    traced = jax.make_jaxpr(lambda *values: result(dict(zip(atoms, values, strict=True)).get))
    program = retraced(traced(*(atom.aval for atom in atoms)), flat)
    assert not program.consts
    names = dict(zip(program.jaxpr.invars, (old if a is var else a for a in atoms), strict=True))
    return [renamed(eqn, names | {program.jaxpr.outvars[0]: var}) for eqn in program.jaxpr.eqns]

"""Run a program with its kinks replaced by rows and new variables.

A kink that is a term of f, with a weight w > 0, becomes one row. For w·|a| it is an l1 term, and

    w·max(a, b) = w·b + max(w·(a - b), 0)

has a hinge, with the slopes 0 and 1. A constant is taken as b, so an inactive hinge adds nothing.

Any other kink is followed as in interval arithmetic. Each value has an upper version, for results
that rise with it, and a lower one. The upper version of max(a, b) is a new variable t with the rows
a - t <= 0 and b - t <= 0, and its lower version is the kink itself, which is harmless there: a
minimum never lies on a concave kink. A negative weight swaps the two, at run time. When every t is
as low as its rows allow, all versions have the user's value.

A norm or an eigenvalue has a factored form as its upper version: see `rules/`.

A t is made as late as possible. Until then an upper version is a list of pieces, and stands for
their maximum, so max(w·|r|) needs one t, and |r| - ε <= 0 needs none.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._jaxprs.control_flow import scanned
from trasm_jax._jaxprs.read import is_literal, is_real, opened, scan_parts
from trasm_jax._jaxprs.rebuild import apply

from . import operations as op
from .plan import Link, Path, Plan
from .rules import sorts
from .rules.recognise import FORMS

TERM, OWN = 0, 2  # The version for affine uses, and the user's. The upper is +1 and the lower -1.
MAX_PIECES = 8  # The most pieces in one list.
DOMINANT = -0.25  # A term dwarfs f if it is larger by eps to this power.
APART = 0.01  # Two pieces that differ by this fraction are not on their kink.
HEAVIEST = 0.25  # The size of an inactive row, as a power of the largest float.


class Given(NamedTuple):
    """The inputs that a run takes beside the program's own.

    Each field maps places in the program to arrays, or for a scan to another such map.
    """

    variables: dict[str, Any]  # A variable that is absent is made as low as it can be.
    weights: dict[str, Any]  # the weights of the terms of f
    # Numbers added to the terms. The derivatives of f by them are the weights.
    shifts: dict[str, Any]
    factors: dict[str, Any]  # Factors that are absent are made from their operand.


class Found(NamedTuple):
    """The variables and rows that a run has added, in maps like those of `Given`."""

    variables: dict[str, Any]
    shifts: dict[str, Any]  # zeros
    terms: dict[str, Any]  # l1 rows
    hinges: dict[str, Any]
    epigraph: dict[str, Any]  # rows that must be <= 0
    factors: dict[str, Any]
    factored: dict[str, Any]  # rows that must be 0
    positive: dict[str, Any]  # rows that are <= 0 where a factor is not negative


class Setting(NamedTuple):
    """The settings that are the same throughout a run."""

    sparse: bool
    objective: Any = None  # the value of f, which is needed with the weights of its terms
    push: Any = 0.0  # The amount by which new factors are moved away from zero.


# (the number of variables wanted, the least linear of their uses) -> whether they may be made
Allowance = Callable[[int, Path], bool]


class Run:
    """One run of a planned program. `inputs` holds the versions of each input."""

    def __init__(
        self,
        plan: Plan,
        inputs: Sequence[dict[Any, Any]],
        given: Given,
        allowance: Allowance,
        setting: Setting,
    ) -> None:
        self.found = Found(*({} for _ in Found._fields))
        self._plan, self._given, self._allowance = plan, given, allowance
        self._setting = setting
        jaxpr = plan.jaxpr
        self._own = dict(zip(jaxpr.constvars, opened(plan.facts.program)[1], strict=True))
        self._pieces: dict[Hashable, list[Any]] = {}
        self._single: dict[Hashable, Any] = {}
        self._places: dict[Any, str] = {}
        self._varied: set[Any] = set()  # the values that have other versions
        for var, versions in zip(jaxpr.invars, inputs, strict=True):
            self._store(var, versions)
        for position, equation in enumerate(jaxpr.eqns):
            self._places |= {var: f"{position}.{k}" for k, var in enumerate(equation.outvars)}
            if position in plan.inner and self._needs_versions(position, equation):
                self._scan(position, equation)
            else:
                self._operate(position, equation)

    def wanted(self, atom: Any) -> set[int]:
        return _wanted(self._plan, atom)

    def has_versions(self, atom: Any) -> bool:
        return not is_literal(atom) and atom in self._varied

    def own(self, atom: Any) -> Any:
        """The value as the user wrote it, which stands in for any version that was not made."""
        return atom.val if is_literal(atom) else self._own[atom]

    def term(self, atom: Any) -> Any:
        return self.single(atom, TERM)

    def pieces(self, atom: Any, version: int) -> list[Any]:
        made = None if is_literal(atom) else self._pieces.get((atom, version))
        return made or [self.own(atom)]

    def single(self, atom: Any, version: int) -> Any:
        pieces = self.pieces(atom, version)
        if len(pieces) == 1:
            return pieces[0]
        if (atom, version) not in self._single:
            extreme = functools.reduce(jnp.maximum if version > 0 else jnp.minimum, pieces)
            self._single[atom, version] = self._bound(atom, version, extreme, lambda t: [
                piece - t for piece in pieces
            ])  # fmt: skip
        return self._single[atom, version]

    def _bound(self, var: Any, side: int, extreme: Array, gaps: Callable[[Array], list]) -> Array:
        """The variable that stands for `extreme`, if there is room for it."""
        paths = [use.path for use in self._plan.uses(var) if use.path < Path.NOT_MONOTONE]
        if not extreme.size or not self._allowance(extreme.size, max(paths, default=Path.AFFINE)):
            return extreme
        place, finite = f"{self._places[var]}{side:+}", jnp.isfinite(extreme)
        t, factor = self._given.variables.get(place), self._factor(var)
        t = jnp.where(finite, factor * extreme, 0) if t is None else t.astype(extreme.dtype)
        self.found.variables[place] = t
        # What is not finite makes no row. If it is not masked out later, the result shows it.
        t = jnp.where(finite, t / factor, lax.stop_gradient(extreme))
        self.found.epigraph[place] = [
            jnp.where(jnp.isfinite(gap), side * gap, -1) for gap in gaps(t)
        ]
        return t

    def _factor(self, var: Any) -> Any:
        """The factor by which the variable of a heavy term is scaled.

        The variable is measured in the units of f, or its slope would dwarf those of f.

        The factor is a power of two, so that the value stays exact.
        """
        if (weight := self._given.weights.get(self._places[var])) is None:
            return 1
        weight, info = lax.stop_gradient(jnp.abs(weight)), jnp.finfo(weight.dtype)
        heavy = (weight > float(info.eps) ** DOMINANT) & jnp.isfinite(weight)
        bits = lax.bitcast_convert_type(jnp.where(heavy, weight, 1), f"u{weight.dtype.itemsize}")
        return lax.bitcast_convert_type(bits // 2**info.nmant * 2**info.nmant, weight.dtype)

    def _store(self, var: Any, versions: dict[Any, Any]) -> None:
        for version, value in versions.items():
            if version == OWN:
                self._own[var] = value
            else:
                self._pieces[var, version] = [value]
                self._varied.add(var)

    def _versions(self, atom: Any, wanted: set[int]) -> dict[Any, Any]:
        versions = {OWN: self.own(atom)} | {v: self.single(atom, v) for v in sorted(wanted)}
        return jax.tree.map(jnp.asarray, versions)

    def _operate(self, position: int, equation: Any) -> None:
        results = apply(equation, [self.own(atom) for atom in equation.invars])
        self._own.update(zip(equation.outvars, results, strict=True))
        wanted = set().union(*map(self.wanted, equation.outvars))
        is_kink = self._plan.is_kink(equation)
        differs = any(map(self.has_versions, equation.invars))
        if not wanted or position in self._plan.remaining or not (is_kink or differs):
            return
        links = self._plan.links(position)
        if not is_kink and all(link is None or link.path >= Path.NOT_MONOTONE for link in links):
            return
        self._varied.update(equation.outvars)
        is_affine = all(link is None or link.path == Path.AFFINE for link in links)
        sides, var = wanted - {TERM}, equation.outvars[0]
        if TERM in wanted and is_affine:
            operands = [self.single(atom, TERM) for atom in equation.invars]
            self._record(equation, TERM, [self._apply(equation, operands)])
        elif TERM in wanted:
            sides |= {use.sign for use in self._plan.uses(var) if use.path == Path.AFFINE}
        for side in sorted(sides):
            make = self._of_kink if is_kink else self._of_smooth
            self._record(equation, side, make(equation, links, side))
        if TERM in wanted and not is_affine:
            self._pieces[var, TERM] = [self._term(equation, is_kink)]

    def _record(self, equation: Any, version: int, results: list[list[Any]]) -> None:
        for k, var in enumerate(equation.outvars):
            self._pieces[var, version] = [result[k] for result in results]

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name == "abs" and (sign := self._plan.facts[equation.invars[0]].sign):
            return [sign * operands[0]]
        return apply(equation, operands)

    def _term(self, equation: Any, is_kink: bool) -> Array:
        """The version of a value from which the path into f is affine."""
        var, name = equation.outvars[0], op.name_of(equation)
        place, own = self._places[var], self.own(var)
        self.found.shifts[place] = jnp.zeros_like(own)
        if place not in self._given.weights:
            return own + self._given.shifts.get(place, 0)
        weight, value = self._given.weights[place], own
        sides = {use.sign for use in self._plan.uses(var) if use.path == Path.AFFINE}
        if name in FORMS and sides == {1}:  # Its own value would only add to the work.
            return self.single(var, 1)
        for side in sides:
            chosen, operands = side * weight > 0, equation.invars
            is_row = is_kink and name in op.BINARY | {"shares"} and side == op.KINKS[name]
            if is_row and name != "abs":
                self.found.hinges[place], version = self._hinge(equation, side, weight, chosen)
            elif is_row and not self._is_lifted(operands[0]):
                factor, row = (jnp.where(chosen, v, 0) for v in (weight, self.own(*operands)))
                self.found.terms[place], version = factor * row, 0
            else:
                version = self.single(var, side)
            value = jnp.where(chosen, version, value)
        return value

    def _is_lifted(self, atom: Any) -> bool:
        facts = self._plan.facts[atom]
        return facts.kinked and facts.keeps_sign

    def _hinge(self, equation: Any, side: int, weight: Array, chosen: Array) -> tuple[Array, Array]:
        """The row of a `max` or a `min`, and the piece that stays in f."""
        if op.name_of(equation) == "shares":
            a, b = self._shares(equation)
            plain = self.own(equation.outvars[0])
        else:
            atoms = sorted(equation.invars, key=lambda atom: not self._plan.facts[atom].varies)
            a, b = (self.single(atom, side) for atom in atoms)
            plain = apply(equation, [a, b])[0]
        info = jnp.finfo(equation.outvars[0].aval.dtype)
        live = chosen & jnp.isfinite(a - b)
        weight, gap = (side * jnp.where(live, v, 0) for v in (weight, a - b))
        # A huge b and its hinge would cancel, and round the rest of f away. Then a stays instead.
        limit = float(info.eps) ** DOMINANT * jnp.maximum(1, jnp.abs(self._setting.objective))
        swap = (gap > APART * jnp.abs(b)) & (weight * jnp.abs(b) > limit.astype(gap.dtype))
        return scaled_down(weight * jnp.where(swap, -gap, gap)), jnp.where(
            live, jnp.where(swap, a, b), plain
        )

    def _of_kink(self, equation: Any, links: list[Link | None], side: int) -> list[list[Any]]:
        name, var, atom = op.name_of(equation), equation.outvars[0], equation.invars[0]
        convex = side == op.KINKS[name]
        if name in FORMS:
            return [[self._factored(equation, links[0]) if convex else self.own(var)]]
        if name == "shares":
            return [[piece] for piece in self._shares(equation)] if convex else [[self.own(var)]]
        if name == "abs" and not self._is_lifted(atom):
            own = self.own(atom)
            return [[own], [-own]] if convex else [[self.own(var)]]
        if name == "abs" and convex:
            return [[p] for p in self.pieces(atom, 1)] + [[-p] for p in self.pieces(atom, -1)]
        if name == "abs":
            return [[jnp.maximum(self.single(atom, -1), -self.single(atom, 1))]]
        if not convex:
            return [apply(equation, [self.single(atom, side) for atom in equation.invars])]
        pieces = [piece for atom in equation.invars for piece in self.pieces(atom, side)]
        if name in op.BINARY:
            if len(pieces) > MAX_PIECES:
                pieces = [self.single(atom, side) for atom in equation.invars]
            return [[jnp.full(var.aval.shape, piece, var.aval.dtype)] for piece in pieces]

        def gaps(t: Array) -> list[Array]:
            if "axes" in equation.params:
                return [piece - jnp.expand_dims(t, equation.params["axes"]) for piece in pieces]
            rise = jnp.diff(t, axis=equation.params["axis"])
            return [*(piece - t for piece in pieces), rise if equation.params["reverse"] else -rise]

        extreme = functools.reduce(jnp.maximum if side > 0 else jnp.minimum, pieces)
        return [[self._bound(var, side, apply(equation, [extreme])[0], gaps)]]

    def _factored(self, equation: Any, link: Link | None) -> Array:
        """The upper version of a kink that has a factored form."""
        form, var = FORMS[op.name_of(equation)], equation.outvars[0]
        place = self._places[var]
        operand = self._operand(equation, 0, equation.invars[0], link, 1, False)[0]
        finite = jnp.isfinite(operand).all(tuple(range(-form.axes, 0)))
        operand = jnp.where(finite.reshape(finite.shape + (1,) * form.axes), operand, 0)
        if (factors := self._given.factors.get(place)) is None:
            factors = form.best(operand, jnp.asarray(self._setting.push, operand.dtype))
        self.found.factors[place] = factors
        factors = jax.tree.map(lambda factor: factor.astype(operand.dtype), factors)
        value, self.found.factored[place] = form.form(operand, factors)
        # Factors are kept positive only under a positive weight. Without a weight to hold the other
        # factors at zero, one at its limit could be a false minimum.
        uses, weight = self._plan.uses(var), self._given.weights.get(place)
        if self._setting.sparse and weight is not None and all(u.path == Path.AFFINE for u in uses):
            positive = factors[: form.positive]
            self.found.positive[place] = [jnp.where(weight > 0, -part, -1) for part in positive]
        return jnp.where(finite, value, jnp.nan)

    def _shares(self, equation: Any) -> tuple[Array, Array]:
        """The two pieces of a sum of the largest values, with a variable for their threshold."""
        values, counts = self.single(equation.invars[0], 1), self.own(equation.invars[1])
        place = f"{self._places[equation.outvars[0]]}t"
        if (t := self._given.variables.get(place)) is None:
            t = sorts.threshold(values, counts)
            t = jnp.where(jnp.isfinite(t), t, 0)
        self.found.variables[place] = t
        return sorts.pieces(values, counts, t.astype(values.dtype))

    def _of_smooth(self, equation: Any, links: list[Link | None], side: int) -> list[list[Any]]:
        name, atoms = op.name_of(equation), equation.invars
        if name in op.PRODUCTS - {"mul"}:
            return [self._of_contraction(equation, links, side)]
        # The largest of several pieces stays the largest when they are moved, scaled or shifted.
        spread = sum(v.aval.size for v in equation.outvars) > sum(a.aval.size for a in atoms)
        passes = name in op.MOVES | {"add", "sub", "neg", "mul", "div", "abs"} and not spread
        lists = []
        for k, (atom, link) in enumerate(zip(atoms, links, strict=True)):
            free = passes and (name in op.MOVES or all(len(pieces) == 1 for pieces in lists))
            lists.append(self._operand(equation, k, atom, link, side, free))
        return [
            self._apply(equation, [_nth(pieces, k) for pieces in lists])
            for k in range(max(map(len, lists)))
        ]

    def _operand(
        self, equation: Any, k: int, atom: Any, link: Link | None, side: int, passes: bool
    ) -> list[Any]:
        """The version of an operand that moves the result towards `side`."""
        if link is None or link.path >= Path.NOT_MONOTONE or not self._plan.facts[atom].kinked:
            return [self.own(atom)]

        def version(sign: int) -> list[Any]:
            whole = passes and link.path == Path.AFFINE
            return self.pieces(atom, sign) if whole else [self.single(atom, sign)]

        if link.sign:
            return version(side * link.sign)
        # A factor of zero keeps the user's own value, from which its derivative comes.
        slope, own = self._slope(equation, k), self.own(atom)
        same, other = version(side), version(-side)
        return [
            jnp.where(slope > 0, _nth(same, j), jnp.where(slope < 0, _nth(other, j), own))
            for j in range(max(len(same), len(other)))
        ]

    def _slope(self, equation: Any, k: int) -> Array:
        """The derivative of an entrywise operation in one of its operands."""
        operands = [lax.stop_gradient(self.own(atom)) for atom in equation.invars]

        def of_one(value: Array) -> Array:
            return apply(equation, [*operands[:k], value, *operands[k + 1 :]])[0]

        return jax.jvp(of_one, (operands[k],), (jnp.ones_like(operands[k]),))[1]

    def _of_contraction(self, equation: Any, links: list[Link | None], side: int) -> list[Any]:
        k, link = next((k, link) for k, link in enumerate(links) if link)
        atom, fixed = equation.invars[k], self.own(equation.invars[1 - k])
        if link.path >= Path.NOT_MONOTONE:
            return [self.own(equation.outvars[0])]

        def part(value: Any, weights: Any) -> Array:
            return apply(equation, [weights, value] if k else [value, weights])[0]

        if link.sign:
            return [part(self.single(atom, side * link.sign), fixed)]
        values = self.single(atom, side), self.single(atom, -side), self.own(atom)
        masks = fixed > 0, fixed < 0, ~((fixed > 0) | (fixed < 0))
        return [sum(map(part, values, (jnp.where(mask, fixed, 0) for mask in masks)))]

    def _needs_versions(self, position: int, scan: Any) -> bool:
        """Whether a scan must be rebuilt.

        One whose kinks all stay, as drag does in a rollout, is left as it was written.
        """
        differs = any(map(self.has_versions, scan.invars)) or _lifts(self._plan.inner[position])
        return differs and any(map(self.wanted, scan.outvars))

    def _scan(self, position: int, equation: Any) -> None:
        """Run a scan.

        The variables are one more input of each step, and the rows one more output.
        """
        body, place, length = self._plan.inner[position], str(position), equation.params["length"]
        carried, returned = scan_parts(equation)
        wanted = [_wanted(body, var) for var in body.jaxpr.invars]
        leaving = [self.wanted(var) for var in equation.outvars]
        wanted[carried] = leaving[returned] = [*map(set.union, wanted[carried], leaving[returned])]
        inputs = [*map(self._versions, equation.invars, wanted)]

        def allowance(wanted: int, path: Path) -> bool:
            return self._allowance(wanted * length, path)

        def step(operands: list[Any], _: None, given: Given) -> tuple[list[Any], None, Found]:
            run = Run(body, operands, given, allowance, self._setting)
            return [*map(run._versions, body.jaxpr.outvars, leaving)], None, run.found

        given = Given(*(part.get(place, {}) for part in self._given))
        results, _, found = scanned(equation, inputs, step, None, given)
        for var, versions in zip(equation.outvars, results, strict=True):
            self._store(var, versions)
        for mine, theirs in zip(self.found, found, strict=True):
            mine[place] = theirs


def scaled_down(row: Array) -> Array:
    """A row on its inactive side, scaled down if it is so large that its square could overflow."""
    most = float(jnp.finfo(row.dtype).max) ** HEAVIEST
    return row * lax.stop_gradient(jnp.where(row < -most, most / -row, 1))


def _nth(pieces: list[Any], k: int) -> Any:
    """The k-th piece, or the last if the list is shorter."""
    return pieces[min(k, len(pieces) - 1)]


def _lifts(plan: Plan) -> bool:
    """Whether a kink of the program, at any depth, gets other versions."""
    kinks = (equation for position, equation in plan.kinks() if position not in plan.remaining)
    wanted = any(_wanted(plan, var) for equation in kinks for var in equation.outvars)
    return wanted or any(map(_lifts, plan.inner.values()))


def _wanted(plan: Plan, atom: Any) -> set[int]:
    """The versions of a value that something uses."""
    uses = plan.uses(atom) if plan.facts[atom].kinked and is_real(atom) else ()
    return {
        TERM if use.path == Path.AFFINE else use.sign
        for use in uses
        if use.path < Path.NOT_MONOTONE
    }

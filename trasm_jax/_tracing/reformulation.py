"""The problem that the iteration is given, and the maps between it and the user's problem."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from trasm_jax._inputs.layout import flatten
from trasm_jax._iteration.problem import Sizes
from trasm_jax._jaxprs.rebuild import evaluate, pruned, retraced
from trasm_jax._kernels.backend import lax, xp

from .functions import Functions
from .guard import guarded
from .inline import inline
from .kinks.plan import Plan
from .kinks.remaining import may_be_concave, not_smooth, remaining
from .kinks.rewrite import Lifted, lifted, plan_of
from .kinks.rules.graph import Findings
from .kinks.rules.recognise import recognised
from .merge import merged
from .saturation import unsaturated

TOO_MANY = "one of too many for a dense solve (pass sparse=True)"


@dataclass(frozen=True, eq=False)
class Reformulation:
    """The user's functions after every pass. Its x ends with the variables that kinks add."""

    user: Functions
    jaxpr: Any
    lifted: Lifted | None
    guarded: bool
    unsaturated: Any  # the program of `saturation.py`, or None if nothing can saturate
    remaining: tuple[Any, ...]  # the operations of the user's program that may stall the iteration
    remarks: tuple[str, ...]  # for each remaining operation, any limit on size that it is past
    has_remaining_kinks: bool  # A slope may jump somewhere that no row shows.
    rewritten: tuple[Any, ...]  # for f and each array of rows, an operation that a pass changed
    implied: np.ndarray  # the user's rows that are void, because another implies them

    @classmethod
    def of(cls, user: Functions, sparse: bool) -> "Reformulation":
        plan, findings = plan_of(user, user.jaxpr), Findings(user.sizes.n, sparse)
        restated = recognised(plan, findings, plan.jaxpr.outvars[1 + len(user.outputs[0].shapes) :])
        fuller = plan if restated is user.jaxpr else plan_of(user, restated)
        lift, over_limit = lifted(user, fuller, sparse)
        implied = [np.zeros(atom.aval.size, bool) for atom in user.jaxpr.outvars]
        if lift is not None:
            plan, implied = fuller, [findings.implied.get(*pair) for pair in enumerate(implied)]
            programs = lift.jaxpr, lift.tighten, lift.factorise
            if restated is not user.jaxpr:
                programs = [retraced(program, inline) for program in programs]
            rows, tighten, factorise = (merged(pruned(program)) for program in programs)
            lift = lift._replace(jaxpr=rows, tighten=tighten, factorise=factorise)
        jaxpr = merged(user.jaxpr) if lift is None else lift.jaxpr
        safe, stay = (
            guarded(jaxpr),
            findings.in_users_program(remaining(plan, over_limit), user.jaxpr),
        )
        has_remaining_kinks = bool(stay) or safe is not None or may_be_concave(plan)
        jaxpr, plain = safe or jaxpr, unsaturated(jaxpr)
        changed = () if lift is None and safe is None else _last_rewritten(plan)
        general = TOO_MANY * over_limit
        return cls(
            user, jaxpr, lift, safe is not None, plain, stay,
            remarks=tuple(findings.reasons.get(id(site), general) for site in stay),
            has_remaining_kinks=has_remaining_kinks,
            rewritten=tuple(findings.origins.get(id(site), site) for site in changed),
            implied=np.concatenate(implied)[1:],
        )  # fmt: skip

    @classmethod
    def as_written(cls, user: Functions) -> "Reformulation":
        """The problem without the passes that change the functions or their derivatives."""
        stay = tuple(site for equation in user.jaxpr.eqns for site in not_smooth(equation))
        plain, none = unsaturated(user.jaxpr), np.zeros(user.sizes.m, bool)
        return cls(user, user.jaxpr, None, False, plain, stay, ("",) * len(stay), True, (), none)

    @property
    def sizes(self) -> Sizes:
        return self.user.sizes if self.lifted is None else self.lifted.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.user.dtype

    def __call__(self, x: Array, parameters: Sequence[Any]) -> tuple[Array, Array]:
        """The values of f and of the rows."""
        f, *rows = evaluate(self.jaxpr, [x, *parameters])
        return f, flatten(rows, self.dtype)

    def tightened(self, x: Array, parameters: Sequence[Any]) -> Array:
        """x with each epigraph variable at the value of its kink. The factors stay as they are."""
        free = len(x) if self.lifted is None else self.lifted.tighten.in_avals[0].size
        if self.lifted is None or free == len(x):
            return x
        return evaluate(self.lifted.tighten, [x[:free], *parameters])[0]

    def factorised(self, x: Array, push: Array, parameters: Sequence[Any]) -> Array:
        assert self.lifted is not None
        own = x[: self.user.sizes.n]
        return evaluate(self.lifted.factorise, [own, push, *parameters])[0]

    def widen(self, vector: Array, filler: float = 0.0) -> Array:
        """Pad a vector over the user's variables to one over all, along the last axis."""
        added = self.sizes.n - self.user.sizes.n
        if not added:
            return vector
        return xp.pad(vector, [(0, 0)] * (vector.ndim - 1) + [(0, added)], constant_values=filler)

    def widen_rows(self, y: Array) -> Array:
        """Pad the multipliers of the user's rows and any bounds to those of all rows."""
        if self.lifted is None:
            return y
        own, every = self.user.sizes, self.sizes
        c, constraints, bounds = xp.split(y, [own.terms, own.m])
        c = xp.pad(c, (0, every.terms - own.terms))
        after = every.constraints - every.factored - own.constraints
        constraints = xp.pad(constraints, (every.factored, after))
        return xp.concatenate([c, constraints, self.widen(bounds.reshape(-1, own.n)).ravel()])

    def narrow_values(self, rows: Array) -> Array:
        """The values of the user's rows, from all. A constraint is the largest of its pieces."""
        if self.lifted is None:
            return rows
        merged = self._merged(rows, -np.inf, lambda a, b, sign: xp.maximum(a, b) if sign > 0 else a)
        return xp.concatenate([rows[: self.user.sizes.terms], merged])

    def narrow_rows(self, y: Array) -> Array:
        """The multipliers of the user's rows, from all. A constraint has the sum of its pieces'."""
        if self.lifted is None:
            return y
        own, every = self.user.sizes, self.sizes
        bounds = y[every.m :].reshape(-1, every.n)[:, : own.n]
        merged = self._merged(y, 0, lambda a, b, sign: a + sign * b)
        return xp.concatenate([y[: own.terms], merged, bounds.ravel()])

    def _merged(self, v: Array, void: float, merge: Callable[[Array, Array, int], Array]) -> Array:
        """The entries of the user's constraints, each merged with those of its extra pieces."""
        assert self.lifted is not None
        index, signs, count = (
            self.lifted.extra_pieces,
            self.lifted.signs,
            self.user.sizes.constraints,
        )
        constraints, added = xp.split(v[self.sizes.terms + self.sizes.factored :], [count])
        constraints = xp.where(np.isin(np.arange(count), index[signs < 0]), void, constraints)
        # Each run of consecutive indices is merged at once, since a scatter would split the CPU
        # kernel.
        breaks = np.flatnonzero((np.diff(index) != 1) | (np.diff(signs) != 0)) + 1
        for first, end in itertools.pairwise(
            [0, *breaks.tolist(), len(index)] if len(index) else ()
        ):
            start = int(index[first])
            run = merge(
                constraints[start : start + end - first], added[first:end], int(signs[first])
            )
            constraints = lax.dynamic_update_slice(constraints, run, (start,))
        return constraints


def _last_rewritten(plan: Plan) -> tuple[Any, ...]:
    """For each result, the last kink on the way to it, or else the last operation."""

    def last_kink(plan: Plan, position: int, equation: Any) -> Any:
        if position not in plan.inner:
            return equation if plan.facts.is_kink(equation) else None
        body = plan.inner[position]
        found = (last_kink(body, *pair) for pair in reversed([*enumerate(body.jaxpr.eqns)]))
        return next(filter(None, found), None)

    kinks, makers = {}, {}
    for position, equation in enumerate(plan.jaxpr.eqns):
        earlier = (kinks.get(id(atom)) for atom in equation.invars)
        kink = last_kink(plan, position, equation) or next(filter(None, earlier), None)
        kinks |= {id(var): kink for var in equation.outvars}
        makers |= {id(var): equation for var in equation.outvars}
    last = plan.jaxpr.eqns[-1]
    return tuple(kinks.get(id(v)) or makers.get(id(v), last) for v in plan.jaxpr.outvars)

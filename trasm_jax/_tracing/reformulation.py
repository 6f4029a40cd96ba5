"""The problem that the iteration is given, and the way from it back to the user's."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import numpy as np
from jax import Array

from trasm_jax._inputs.layout import flatten
from trasm_jax._iteration.problem import Sizes
from trasm_jax._kernels.backend import lax, xp

from .functions import Functions
from .guard import guarded
from .inline import pruned
from .kinks.plan import Plan
from .kinks.remaining import may_be_concave, not_smooth, remaining
from .kinks.rewrite import Lifted, lifted, plan_of
from .saturation import unsaturated
from .walk import opened


@dataclass(frozen=True, eq=False)
class Reformulation:
    """The user's functions after every pass. Its x ends with the variables that kinks add."""

    user: Functions
    jaxpr: Any
    lifted: Lifted | None
    guarded: bool
    unsaturated: Any  # None if nothing can saturate
    remaining: tuple[Any, ...]  # the operations of the user's program that may stall the iteration
    over_limit: bool  # Some stay because a dense problem has no room for their variables.
    has_remaining_kinks: bool  # A slope may jump.
    rewritten: tuple[Any, ...]  # for f and each array of rows, an operation that a pass changed

    @classmethod
    def of(cls, user: Functions, sparse: bool) -> "Reformulation":
        plan = plan_of(user)
        lift, over_limit = lifted(user, plan, sparse)
        if lift is not None:
            lift = lift._replace(jaxpr=pruned(lift.jaxpr), tighten=pruned(lift.tighten))
        jaxpr = user.jaxpr if lift is None else lift.jaxpr
        safe, stay = guarded(jaxpr), tuple(remaining(plan, over_limit))
        has_remaining_kinks = bool(stay) or safe is not None or may_be_concave(plan)
        jaxpr, plain = safe or jaxpr, unsaturated(jaxpr)
        changed = () if jaxpr is user.jaxpr else _last_rewritten(plan)
        return cls(
            user,
            jaxpr,
            lift,
            safe is not None,
            plain,
            stay,
            over_limit,
            has_remaining_kinks,
            changed,
        )

    @classmethod
    def as_written(cls, user: Functions) -> "Reformulation":
        """Without the passes that change the functions or their derivatives."""
        stay = tuple(site for equation in user.jaxpr.eqns for site in not_smooth(equation))
        return cls(user, user.jaxpr, None, False, unsaturated(user.jaxpr), stay, False, True, ())

    @property
    def sizes(self) -> Sizes:
        return self.user.sizes if self.lifted is None else self.lifted.sizes

    @property
    def dtype(self) -> np.dtype:
        return self.user.dtype

    def __call__(self, x: Array, parameters: Sequence[Any]) -> tuple[Array, Array]:
        """f and the rows."""
        f, *rows = jax.core.eval_jaxpr(*opened(self.jaxpr), x, *parameters)
        return f, flatten(rows, self.dtype)

    def tightened(self, x: Array, parameters: Sequence[Any]) -> Array:
        """With each added variable at the value of its kink."""
        if self.lifted is None or self.sizes.n == self.user.sizes.n:
            return x
        n = self.user.sizes.n
        return jax.core.eval_jaxpr(*opened(self.lifted.tighten), x[:n], *parameters)[0]

    def widen(self, vector: Array, filler: float = 0.0) -> Array:
        """From the user's variables to all, along the last axis."""
        added = self.sizes.n - self.user.sizes.n
        if not added:
            return vector
        return xp.pad(vector, [(0, 0)] * (vector.ndim - 1) + [(0, added)], constant_values=filler)

    def widen_rows(self, y: Array) -> Array:
        """From the multipliers of the user's rows and any bounds to those of all."""
        if self.lifted is None:
            return y
        own, every = self.user.sizes, self.sizes
        c, constraints, bounds = xp.split(y, [own.terms, own.m])
        c = xp.pad(c, (0, every.terms - own.terms))
        constraints = xp.pad(constraints, (0, every.constraints - own.constraints))
        return xp.concatenate([c, constraints, self.widen(bounds.reshape(-1, own.n)).ravel()])

    def narrow_values(self, rows: Array) -> Array:
        """From the values of all rows to the user's. A row of ineq is the largest of its pieces."""
        if self.lifted is None:
            return rows
        own, every, extra_pieces = self.user.sizes, self.sizes, self.lifted.extra_pieces
        constraints, added = xp.split(rows[every.terms :], [own.constraints])
        for places, values in _runs(own.equalities + extra_pieces, added):
            larger = xp.maximum(constraints[places], values)
            constraints = lax.dynamic_update_slice(constraints, larger, (places.start,))
        return xp.concatenate([rows[: own.terms], constraints])

    def narrow_rows(self, y: Array) -> Array:
        """Likewise the multipliers. A row of ineq has the sum of its pieces' multipliers."""
        if self.lifted is None:
            return y
        own, every, extra_pieces = self.user.sizes, self.sizes, self.lifted.extra_pieces
        constraints, added = xp.split(y[every.terms : every.m], [own.constraints])
        for places, values in _runs(own.equalities + extra_pieces, added):
            total = constraints[places] + values
            constraints = lax.dynamic_update_slice(constraints, total, (places.start,))
        bounds = y[every.m :].reshape(-1, every.n)[:, : own.n]
        return xp.concatenate([y[: own.terms], constraints, bounds.ravel()])


def _runs(index: np.ndarray, values: Array) -> Iterator[tuple[slice, Array]]:
    """Each run of consecutive indices, with its values. A scatter would split the CPU kernel."""
    ends = [0, *(np.flatnonzero(np.diff(index) != 1) + 1).tolist(), len(index)]
    for first, end in itertools.pairwise(ends if len(index) else ()):
        yield slice(int(index[first]), int(index[end - 1]) + 1), values[first:end]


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

"""The problem that the iteration is given, and the way from it back to the user's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.layout import flatten
from .._iteration.state import Sizes
from .functions import Functions
from .guard import guarded
from .inline import pruned
from .kinks.jam import may_be_concave, staying
from .kinks.rewrite import Lifted, lifted, plan_of
from .saturation import unsaturated
from .walk import opened


@dataclass(frozen=True, eq=False)
class Posed:
    """The user's functions after every pass. Its x ends with the variables that kinks add."""

    user: Functions
    jaxpr: Any
    lifted: Lifted | None
    guarded: bool
    unsaturated: Any  # None if nothing can saturate
    staying: tuple[Any, ...]  # the operations of the user's program that may jam the iteration
    crowded: bool  # Some stay because a dense problem has no room for their variables.
    creased: bool  # A slope may jump.

    @classmethod
    def of(cls, user: Functions, sparse: bool) -> "Posed":
        plan = plan_of(user)
        lift, crowded = lifted(user, plan, sparse)
        if lift is not None:
            lift = lift._replace(jaxpr=pruned(lift.jaxpr), tighten=pruned(lift.tighten))
        jaxpr = user.jaxpr if lift is None else lift.jaxpr
        safe, stay = guarded(jaxpr), tuple(staying(plan, crowded))
        creased = bool(stay) or safe is not None or may_be_concave(plan)
        return cls(
            user, safe or jaxpr, lift, safe is not None, unsaturated(jaxpr), stay, crowded, creased
        )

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
        return jnp.pad(vector, [(0, 0)] * (vector.ndim - 1) + [(0, added)], constant_values=filler)

    def widen_rows(self, y: Array) -> Array:
        """From the multipliers of the user's rows and any bounds to those of all."""
        if self.lifted is None:
            return y
        own, every = self.user.sizes, self.sizes
        c, constraints, bounds = jnp.split(y, [own.terms, own.m])
        c = jnp.pad(c, (0, every.terms - own.terms))
        constraints = jnp.pad(constraints, (0, every.constraints - own.constraints))
        return jnp.concatenate([c, constraints, self.widen(bounds.reshape(-1, own.n)).ravel()])

    def narrow_rows(self, y: Array) -> Array:
        """The other way. A row of ineq has the sum of its twins' multipliers."""
        if self.lifted is None:
            return y
        own, every, twins = self.user.sizes, self.sizes, self.lifted.twins
        constraints, added = jnp.split(y[every.terms : every.m], [own.constraints])
        if len(twins):
            constraints = constraints.at[own.equalities + twins].add(added[: len(twins)])
        bounds = y[every.m :].reshape(-1, every.n)[:, : own.n]
        return jnp.concatenate([y[: own.terms], constraints, bounds.ravel()])

"""The problem as the iteration sees it: flat functions, with derivatives from JAX."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from trasm_jax._iteration.problem import Point, Sizes
from trasm_jax._jaxprs.closure import Closure, closure
from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.matrix import Hessian
from trasm_jax._tracing.guard import restore
from trasm_jax._tracing.kinks.remaining import active_kink
from trasm_jax._tracing.reformulation import Reformulation

from .matrix_free import ProductStorage
from .modes import Modes
from .storage import Bounds, Storage


class FlatProblem(NamedTuple):
    """The `Problem` of traced functions."""

    functions: Reformulation
    modes: Modes
    storage: Storage
    parameters: Sequence[Any]
    bounds: Bounds

    @property
    def sizes(self) -> Sizes:
        return self.functions.sizes

    @property
    def has_remaining_kinks(self) -> bool:
        return self.functions.has_remaining_kinks

    @property
    def by_products(self) -> bool:
        return isinstance(self.storage, ProductStorage)

    def factorised(self, x: Array, push: Array) -> Array:
        return self.functions.factorised(x, push, self.parameters)

    def values(self, x: Array) -> tuple[Array, Array]:
        """The values of f and of the rows."""
        return self.functions(x, self.parameters)

    def tight_values(self, x: Array) -> tuple[Array, Array, Array]:
        x = self.factorised(x, jnp.zeros((), x.dtype)) if self.sizes.factored else x
        x = self.functions.tightened(x, self.parameters)
        return x, *self.values(x)

    def as_written(self, x: Array) -> tuple[Array, Array]:
        """The values of f and of the rows, from the user's trace before any rewrite."""
        return self.functions.user(x[: self.functions.user.sizes.n], self.parameters)

    def active_kink(self, points: Array) -> Array:
        """The index of the remaining kink that the first point is on, as seen from the second."""
        user, sites = self.functions.user, self.functions.remaining
        return active_kink(user.jaxpr, sites, points[:, : user.sizes.n], self.parameters)

    def rows(self, x: Array) -> Array:
        return self.functions(x, self.parameters)[1]

    def gradient(self, x: Array, multipliers: Array, factor: Array | None = None) -> Array:
        def lagrangian(x: Array) -> Array:
            f, rows = self.values(x)
            return (f if factor is None else factor * f) + (multipliers * rows).sum()

        return self.modes.gradient(lagrangian)(x)

    @property
    def saturates(self) -> bool:
        return self.functions.unsaturated is not None

    def unsaturated_gradient(self, x: Array, multipliers: Array) -> Array:
        functions = dataclasses.replace(self.functions, jaxpr=self.functions.unsaturated)
        return self._replace(functions=functions).gradient(x, multipliers)

    def blank(self, x: Array) -> Point:
        nan = xp.full((), jnp.nan, x.dtype)
        jacobian = self.storage.blank(self.sizes, x.dtype)
        return Point(x, nan, xp.full(self.sizes.m, nan), xp.zeros_like(x), jacobian)

    def evaluate(self, x: Array, tight: Array | bool = True) -> Point:
        tightened = self.functions.tightened(x, self.parameters)
        x = tightened if tight is True else choose(jnp.asarray(tight), tightened, x)
        point = self.storage.first_derivatives(self.values, x, self.bounds is not None)
        _, f, rows, gradient, jacobian = point
        if self.functions.guarded:
            gradient, jacobian = restore(gradient), jacobian.map(restore)
        if self.bounds is not None:
            # The derivative in a fixed variable is never used, so it need not be finite.
            free = self.bounds[0] < self.bounds[1]
            gradient = jnp.where(free | jnp.isfinite(gradient), gradient, 0)
            cleared = jacobian.scaled(jnp.ones_like(rows), free.astype(x.dtype)).values
            jacobian = jacobian.map(lambda values: jnp.where(jnp.isfinite(values), values, cleared))
        return Point(x, f, rows, gradient, jacobian)

    def hessian(self, x: Array, multipliers: Array, factor: Array | None = None) -> Hessian:
        chex.assert_shape([x, multipliers], [(self.sizes.n,), (self.sizes.m,)])
        gradient = partial(self.gradient, multipliers=multipliers, factor=factor)
        hessian = self.storage.hessian(gradient, x, self.bounds)
        return hessian.map(restore) if self.functions.guarded else hessian

    def linearised(self, x: Array, multipliers: Array, factor: Array) -> Closure:
        """The Hessian's product, in a form that can leave compiled code."""
        return closure(self.hessian(x, multipliers, factor).dot, x, self.parameters)

    def product(self, linearised: Closure, v: Array) -> Array:
        return linearised(v, self.parameters)

    def curvature(self, x: Array, step: Array) -> tuple[Array, Array]:
        push = self.modes.push
        assert push is not None

        def slopes(x: Array) -> tuple[Array, Array]:
            if self.modes.forward:
                return jax.jvp(lambda x: self.functions(x, self.parameters), (x,), (step,))[1]
            point = self.evaluate(x)
            return (point.gradient * step).sum(), point.jacobian.dot(step)

        bends = push(slopes, x, step)
        return jax.tree.map(restore, bends) if self.functions.guarded else bends

"""The problem as the iteration sees it: flat functions, with derivatives from JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._iteration.problem import Point, Sizes
from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Matrix
from trasm_jax._kernels.products import PLAIN_ORDER, is_plain
from trasm_jax._tracing.guard import restore
from trasm_jax._tracing.kinks.remaining import active_kink
from trasm_jax._tracing.reformulation import Reformulation
from trasm_jax._tracing.walk import primitives

from .modes import Modes

TALL = 32  # rows
SMALL_JACOBIAN = 1024  # Up to this many entries, either mode is cheap.


class Storage(Protocol):
    """How the Jacobian and the Hessian are evaluated and held."""

    def blank(self, sizes: Sizes, dtype: Any) -> Matrix: ...

    def jacobian(self, rows: Callable[[Array], Array], x: Array, forward: bool) -> Matrix:
        """`forward` is the better mode for a storage that has no plan of its own."""
        ...

    def hessian(self, product: Callable[[Array], Array], x: Array) -> Matrix: ...


class DenseStorage(NamedTuple):
    """Every entry is evaluated and held."""

    one_by_one: bool

    @classmethod
    def suiting(cls, functions: Reformulation) -> "DenseStorage":
        """All directions at once would turn a small problem's A @ x into a library call. In a
        tall one, XLA would compute the functions again for each direction."""
        n, m = functions.sizes.n, functions.sizes.m
        has_products = "dot_general" in primitives(functions.jaxpr)
        return cls(is_plain(n, n * (n + m)) if has_products else n <= PLAIN_ORDER and m >= TALL)

    def _columns(self, product: Callable[[Array], Array], size: int, dtype: Any) -> Array:
        basis = jnp.eye(size, dtype=dtype)
        return lax.map(product, basis) if self.one_by_one else jax.vmap(product)(basis)

    def blank(self, sizes: Sizes, dtype: Any) -> Dense:
        return Dense(xp.zeros((sizes.n, sizes.m), dtype))

    def jacobian(self, rows: Callable[[Array], Array], x: Array, forward: bool) -> Dense:
        if forward:
            return Dense(self._columns(jax.linearize(rows, x)[1], len(x), x.dtype))
        values, pull = jax.vjp(rows, x)
        return Dense(self._columns(lambda y: pull(y)[0], len(values), x.dtype).T)

    def hessian(self, product: Callable[[Array], Array], x: Array) -> Dense:
        return Dense(self._columns(product, len(x), x.dtype))


class FlatProblem(NamedTuple):
    """The `Problem` of traced functions."""

    functions: Reformulation
    modes: Modes
    storage: Storage
    parameters: Sequence[Any]
    bounds: tuple[Array, Array] | None

    @property
    def sizes(self) -> Sizes:
        return self.functions.sizes

    @property
    def has_remaining_kinks(self) -> bool:
        return self.functions.has_remaining_kinks

    @property
    def adds_variables(self) -> bool:
        return self.sizes.n > self.functions.user.sizes.n

    def factorised(self, x: Array, push: Array) -> Array:
        return self.functions.factorised(x, push, self.parameters)

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and the rows."""
        return self.functions(x, self.parameters)

    def as_written(self, x: Array) -> tuple[Array, Array]:
        """The same from the user's own trace."""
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
        sizes, tightened = self.sizes, self.functions.tightened(x, self.parameters)
        x = tightened if tight is True else choose(jnp.asarray(tight), tightened, x)
        f, rows = self.functions(x, self.parameters)
        gradient = self.modes.gradient(lambda x: self.functions(x, self.parameters)[0])(x)
        if sizes.m:
            jacobian = self.storage.jacobian(self.rows, x, self._prefers_forward())
        else:
            jacobian = self.storage.blank(sizes, x.dtype)
        if self.functions.guarded:
            gradient, jacobian = restore(gradient), jacobian.map(restore)
        if self.bounds is not None:
            # The derivative in a fixed variable is never used, so it need not be finite.
            free = self.bounds[0] < self.bounds[1]
            gradient = jnp.where(free | jnp.isfinite(gradient), gradient, 0)
            cleared = jacobian.scaled(jnp.ones_like(rows), free.astype(x.dtype)).values
            jacobian = jacobian.map(lambda values: jnp.where(jnp.isfinite(values), values, cleared))
        return Point(x, f, rows, gradient, jacobian)

    def _prefers_forward(self) -> bool:
        if not (self.modes.forward and self.modes.reverse):
            return self.modes.forward
        n, m = self.sizes.n, self.sizes.m
        # Forward mode spreads an infinite derivative in a fixed variable over the other columns.
        return m >= n and (self.bounds is None or m * n > SMALL_JACOBIAN)

    def hessian(self, x: Array, multipliers: Array, factor: Array | None = None) -> Matrix:
        product = self.modes.linearise(lambda x: self.gradient(x, multipliers, factor), x)
        hessian = self.storage.hessian(product, x)
        return hessian.map(restore) if self.functions.guarded else hessian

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

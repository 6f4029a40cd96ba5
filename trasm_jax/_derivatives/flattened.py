"""The problem as the iteration sees it: flat functions, with derivatives from JAX."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._iteration.problem import Point, Sizes
from trasm_jax._jaxprs.read import primitives
from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Matrix
from trasm_jax._kernels.products import PLAIN_ORDER, is_plain
from trasm_jax._tracing.guard import restore
from trasm_jax._tracing.kinks.remaining import active_kink
from trasm_jax._tracing.reformulation import Reformulation

from .modes import Modes

TALL = 32  # rows
SMALL_JACOBIAN = 1024  # Up to this many entries, either mode is cheap.


Function = Callable[[Array], Any]


class Storage(Protocol):
    """How the first derivatives and the Hessian are evaluated and held."""

    def blank(self, sizes: Sizes, dtype: Any) -> Matrix: ...

    def first_derivatives(self, values: Function, x: Array, bounded: bool) -> Point:
        """`values` gives f and the rows."""
        ...

    def hessian(self, gradient: Function, x: Array) -> Matrix: ...


class DenseStorage(NamedTuple):
    """Every entry is evaluated and held."""

    sizes: Sizes
    modes: Modes
    one_by_one: bool  # The directions of a derivative are taken in turn.
    one_pass: bool  # One forward pass gives the values, the gradient and the Jacobian.

    @classmethod
    def suiting(cls, functions: Reformulation, modes: Modes, quasi_newton: bool) -> "DenseStorage":
        """All directions at once would turn a small problem's A @ x into a library call. In a
        tall one, XLA would compute the functions again for each direction.

        XLA shares nothing between two passes over a loop, and a forward pass compiles to a quarter
        of the kernels of a reverse one. Its n directions cost little beside those of the Hessian.
        """
        n, m, names = functions.sizes.n, functions.sizes.m, primitives(functions.jaxpr)
        has_loop = bool(names & {"scan", "while"})
        in_turn = (
            is_plain(n, n * (n + m)) if "dot_general" in names else n <= PLAIN_ORDER and m >= TALL
        )
        one_pass = has_loop and modes.forward and (m >= n or not quasi_newton)
        return cls(functions.sizes, modes, in_turn and not has_loop, one_pass or not modes.reverse)

    def blank(self, sizes: Sizes, dtype: Any) -> Dense:
        return Dense(xp.zeros((sizes.n, sizes.m), dtype))

    def first_derivatives(self, values: Function, x: Array, bounded: bool) -> Point:
        if self.one_pass:
            (f, rows), (gradient, columns) = self._pushed(values, x)
            return Point(x, f, rows, gradient, Dense(columns))
        n, m = self.sizes.n, self.sizes.m
        f, gradient = jax.value_and_grad(lambda x: values(x)[0])(x)
        if not m:
            return Point(x, f, jnp.zeros(0, x.dtype), gradient, self.blank(self.sizes, x.dtype))
        # Forward mode spreads an infinite derivative in a fixed variable over the other columns.
        if self.modes.forward and m >= n and (not bounded or m * n > SMALL_JACOBIAN):
            rows, columns = self._pushed(lambda x: values(x)[1], x)
        else:
            rows, pull = jax.vjp(lambda x: values(x)[1], x)
            columns = self._columns(lambda y: pull(y)[0], m, x.dtype).T
        return Point(x, f, rows, gradient, Dense(columns))

    def hessian(self, gradient: Function, x: Array) -> Dense:
        if self.modes.pushes_forward:
            return Dense(self._pushed(gradient, x)[1])
        return Dense(self._columns(self.modes.pushing(gradient, x), len(x), x.dtype))

    def _pushed(self, function: Function, x: Array) -> tuple[Any, Any]:
        """The value, and the derivative along each variable.

        `jax.linearize` splits every loop in two, so it serves only directions that come in turn.
        """
        if self.one_by_one:
            value, product = jax.linearize(function, x)
            return value, self._columns(product, len(x), x.dtype)
        push = jax.vmap(lambda tangent: jax.jvp(function, (x,), (tangent,)), out_axes=(None, 0))
        return push(jnp.eye(len(x), dtype=x.dtype))

    def _columns(self, product: Function, size: int, dtype: Any) -> Any:
        basis = jnp.eye(size, dtype=dtype)
        return lax.map(product, basis) if self.one_by_one else jax.vmap(product)(basis)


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

    def tight_values(self, x: Array) -> tuple[Array, Array, Array]:
        x = self.factorised(x, jnp.zeros((), x.dtype)) if self.sizes.factored else x
        x = self.functions.tightened(x, self.parameters)
        return x, *self.values(x)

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

    def hessian(self, x: Array, multipliers: Array, factor: Array | None = None) -> Matrix:
        hessian = self.storage.hessian(lambda x: self.gradient(x, multipliers, factor), x)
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

"""The interfaces by which derivatives are evaluated and held, and their dense implementation."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._iteration.problem import Point, Sizes
from trasm_jax._jaxprs.read import primitives
from trasm_jax._kernels.backend import xp
from trasm_jax._kernels.dense import Dense
from trasm_jax._kernels.matrix import Hessian, Matrix
from trasm_jax._kernels.products import PLAIN_ORDER, is_plain
from trasm_jax._tracing.reformulation import Reformulation
from trasm_jax._versions.devices import is_cpu

from .modes import Modes

# So many directions of a large problem are evaluated together, which bounds the memory.
AT_ONCE = 32
MANY_ROWS = 32  # From this many rows, a problem with few variables takes its directions in turn.
SMALL_JACOBIAN = 1024  # Up to this many entries, either mode is cheap.


Function = Callable[[Array], Any]
Bounds = tuple[Array, Array] | None


class FirstDerivatives(Protocol):
    """How the gradient and the Jacobian are evaluated and held."""

    def blank(self, sizes: Sizes, dtype: Any) -> Matrix: ...

    def first_derivatives(self, values: Function, x: Array, bounded: bool) -> Point:
        """`values` gives f and the rows."""
        ...


class Storage(FirstDerivatives, Protocol):
    """How the Hessian is evaluated and held, beside the first derivatives."""

    def hessian(self, gradient: Function, x: Array, bounds: Bounds) -> Hessian: ...


class DenseStorage(NamedTuple):
    """The `Storage` that evaluates and holds every entry."""

    sizes: Sizes
    modes: Modes
    one_by_one: bool  # The directions of a derivative are taken in turn.
    one_pass: bool  # One forward pass gives the values, the gradient and the Jacobian.

    @classmethod
    def suiting(cls, functions: Reformulation, modes: Modes, quasi_newton: bool) -> "DenseStorage":
        """The quickest way to evaluate these functions' derivatives.

        On a CPU, all directions at once would turn a small problem's A @ x into a library call. In
        a tall problem, XLA would compute the functions again for each direction.

        XLA shares nothing between two passes over a loop, and a forward pass compiles to a quarter
        of the kernels of a reverse one. Its n directions cost little beside those of the Hessian.
        """
        n, m, names = functions.sizes.n, functions.sizes.m, primitives(functions.jaxpr)
        has_loop = bool(names & {"scan", "while"})
        in_turn = (
            is_plain(n, n * (n + m))
            if "dot_general" in names
            else n <= PLAIN_ORDER and m >= MANY_ROWS
        )
        in_turn = in_turn and not has_loop and is_cpu()
        one_pass = has_loop and modes.forward and (m >= n or not quasi_newton)
        return cls(functions.sizes, modes, in_turn, one_pass or not modes.reverse)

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

    def hessian(self, gradient: Function, x: Array, bounds: Bounds) -> Dense:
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

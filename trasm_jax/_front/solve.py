"""`solve`, the package's main function."""

from collections.abc import Callable, Sequence
from typing import Any

from trasm_jax._program.execution.advice import suggest_products, suggest_sparse
from trasm_jax._program.execution.clock import checked_time_limit
from trasm_jax._program.execution.slices import run
from trasm_jax._program.prepare import prepare
from trasm_jax._program.solution import Solution
from trasm_jax._versions.devices import on_device_of


def solve(
    f: Callable | None = None,
    c: Callable | None = None,
    x0: Any = None,
    *,
    eq: Callable | Sequence[Callable] | None = None,
    ineq: Callable | Sequence[Callable] | None = None,
    bounds: tuple[Any, Any] | None = None,
    args: Sequence[Any] = (),
    method: str = "auto",
    hessian: str = "exact",
    tol: Any = None,
    max_steps: Any = 1000,
    warm_start: Solution | None = None,
    sparse: Any = False,
    history: bool = False,
    verbose: bool = False,
    jit: bool | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Minimise f(x) + sum(abs(c(x))) subject to eq(x) == 0, ineq(x) <= 0 and the bounds.

    It works under `jit`, `vmap` and `grad`. Each function is called as `fn(x, *args)`, is written
    in `jax.numpy`, and may be absent.

    Args:
        f: The objective, a scalar. Kinks in `f` and `ineq` are solved exactly: `abs`, `max`, `min`,
            `clip`, `relu`, norms, extreme eigenvalues and singular values, `sort`, `top_k`, and a
            continuous `where`. docs/kinks.md has the conditions.
        c: The l1 terms: a function that returns a scalar, an array or a pytree.
        eq, ineq: The constraints, each a function like `c` or a list of such functions.
        x0: The start: a pytree of arrays, a list of numbers or a scalar.
        bounds: `(lower, upper)`, each None, a scalar, or structured like `x0` with leaves that
            broadcast. A dict may leave keys out. No function is ever evaluated outside them.
        args: More arguments for the functions. Their numbers can change without a compilation.
        method: "auto" chooses by size between "boxed", a trust-region step, and "centred", an
            interior-point step for many rows. "li1994" is the paper's step, and "li1994-d" the
            same with the scaling D alone.
        hessian: "exact" forms the matrix, unless it is too large. "products" uses only its products
            with vectors. "quasi-newton" is for functions with first derivatives only.
        tol: The relative tolerance. The default is 1e-8 in float64 and 1e-5 in float32.
        max_steps: The most steps to take, rejected ones included.
        warm_start: An earlier `Solution`. Its multipliers and penalty are reused, and its point
            replaces `x0`, which is ignored. For another point, pass `earlier.replace(x=point)`.
        sparse: True to detect and use sparsity, or a `Sparsity` that gives the patterns.
        history: Record every step in `Solution.history`.
        verbose: Print every step.
        jit: False runs the same steps from Python, and compiles only the functions and their
            derivatives. The first answer comes far sooner, and each step is slower. It does not
            work under `jit`, `vmap` or `grad`. True compiles the whole loop. None is False for a
            plain call of a sparse problem, and otherwise True.
        time_limit: Seconds of iteration, without compilation, after which the last accepted point
            is returned with `Status.TIME_LIMIT`. It does not work under `jit`, `vmap` or `grad`.

    >>> import jax.numpy as jnp
    >>> data = jnp.array([1.0, 2.0, 100.0])
    >>> round(float(solve(c=lambda x: x - data, x0=0.0).x), 4)
    2.0
    """
    seconds = checked_time_limit(time_limit)
    with on_device_of(x0, args, bounds, getattr(warm_start, "x", None)):
        program, inputs = prepare(
            f, c, x0, eq=eq, ineq=ineq, bounds=bounds, args=args, method=method, hessian=hessian,
            tol=tol, max_steps=max_steps, warm_start=warm_start, sparse=sparse, history=history,
            verbose=verbose, jit=jit,
        )  # fmt: skip
        suggest_sparse(program, inputs)
        solution = run(program, inputs, seconds)
    suggest_products(program, solution)
    return solution

"""TRASM as a custom method of `scipy.optimize.minimize`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._inputs.checks import refuse_masks
from trasm_jax._inputs.settings import MAX_INT32
from trasm_jax._jaxprs.rebuild import evaluate, retraced
from trasm_jax._program.prepare import prepare
from trasm_jax._program.solution import Solution
from trasm_jax._tracing.guard import guarded, restore
from trasm_jax._tracing.inline import inline
from trasm_jax._versions.names import enable_x64

from .solve import solve
from .stepping import init, step

PASSED_ON = ("method", "hessian", "sparse", "jit")
STOPPED_BY_CALLBACK = 99  # SciPy's own code
SPARSE_FROM = 500  # With this many variables, a sparse LinearConstraint asks for a sparse solve.


class _Range(NamedTuple):
    """lower <= function(x) <= upper."""

    function: Callable[[Array], Any]
    lower: Any
    upper: Any

    def rows(self, x: Array) -> tuple[Array, Array]:
        """The equalities, and the inequalities as <= 0."""
        value = jnp.ravel(jnp.asarray(self.function(x)))
        try:
            lower, upper = (
                np.broadcast_to(np.ravel(v).astype(float), value.shape) for v in self[1:]
            )
        except ValueError:
            raise ValueError(
                f"A constraint has {value.size} values, but its limits do not."
            ) from None
        if not (lower <= upper).all():
            raise ValueError("A constraint's limits are crossed or NaN. It needs lb <= ub.")
        equal = lower == upper
        below, above = (np.isfinite(limit) & ~equal for limit in (lower, upper))
        sides = jnp.concatenate([(lower - value)[below], (value - upper)[above]])
        return (value - lower)[equal], sides


def _as_range(constraint: Any) -> _Range:
    if isinstance(constraint, dict):
        kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError("A constraint dict needs a 'type' of 'eq' or 'ineq', and a 'fun'.")
        return _Range(lambda x: constraint["fun"](x, *args), 0, 0 if kind == "eq" else np.inf)
    refuse_masks([getattr(constraint, name, None) for name in ("A", "lb", "ub")], "A constraint")
    if np.any(getattr(constraint, "keep_feasible", False)):
        warnings.warn("keep_feasible is ignored: only bounds hold at every point.", stacklevel=2)
    if hasattr(constraint, "A"):
        return _Range(_product(constraint.A), constraint.lb, constraint.ub)
    if hasattr(constraint, "fun"):
        return _Range(constraint.fun, constraint.lb, constraint.ub)
    raise TypeError("constraints must hold dicts, LinearConstraint or NonlinearConstraint.")


def _product(matrix: Any) -> Callable[[Array], Array]:
    """x -> matrix @ x, on the stored entries alone if it is sparse."""
    if not hasattr(matrix, "tocoo"):
        return lambda x: jnp.matmul(matrix, x, precision="highest")
    entries = matrix.tocoo()
    values, (height, width) = entries.data.astype(float), matrix.shape

    def product(x: Array) -> Array:
        if len(x) != width:
            raise ValueError(f"A LinearConstraint has {width} columns, but x0 has {len(x)}.")
        return jnp.zeros(height, x.dtype).at[entries.row].add(values * x[entries.col])

    return product


def _as_box(bounds: Any, n: int) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if not hasattr(bounds, "lb"):
        bounds = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
    if hasattr(bounds, "lb"):
        sides = [np.ravel(bounds.lb), np.ravel(bounds.ub)]
    elif all(len(pair) == 2 for pair in bounds):
        sides = [[pair[k] for pair in bounds] for k in (0, 1)]
    else:
        raise ValueError("bounds must be a Bounds, or one (min, max) pair for each variable.")
    refuse_masks(sides, "bounds")
    if len(sides[0]) not in (1, n):
        raise ValueError(f"bounds has {len(sides[0])} entries, but x0 has {n}.")
    lower, upper = (
        np.broadcast_to([free if v is None else np.asarray(v, float).item() for v in side], n)
        for side, free in zip(sides, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def scipy_method(
    fun: Callable,
    x0: Any,
    args: tuple = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """A method for `scipy.optimize.minimize(fun, x0, method=trasm_jax.scipy_method, ...)`.

    It follows SciPy's conventions, so "ineq" means >= 0, and it always works in float64. The
    functions must be written in `jax.numpy`. `jac`, `hess` and `hessp` are ignored, since JAX
    supplies the derivatives. `options` may also hold `method`, `hessian`, `sparse` and `jit`.
    """
    from scipy.optimize import OptimizeWarning

    passed = {key: options.pop(key) for key in PASSED_ON if key in options}
    unknown = [k for k, v in options.items() if v is not None and k not in ("jac", "hess", "hessp")]
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    # For jac=True, SciPy wraps fun in a cache that calls NumPy.
    paired = type(fun).__name__ == "MemoizeJac"
    original = getattr(fun, "fun", fun) if paired else fun

    def objective(x: Array) -> Array:
        value = original(x, *args)
        return value[0] if paired else value

    if isinstance(constraints, dict) or not np.iterable(constraints):
        constraints = [] if constraints is None else [constraints]
    constraints = list(constraints)
    ranges = [_as_range(constraint) for constraint in constraints]
    x0 = np.atleast_1d(x0) * np.float64(1)
    passed |= {
        "eq": lambda x: [part.rows(x)[0] for part in ranges],
        "ineq": lambda x: [part.rows(x)[1] for part in ranges],
        "bounds": _as_box(bounds, len(x0)),
        "tol": np.finfo(float).eps if tol == 0 else tol,
        "max_steps": 1000 if maxiter is None else min(maxiter, MAX_INT32) or 1,
        "verbose": bool(disp),
    }
    with enable_x64(True):
        stored = any(hasattr(getattr(part, "A", None), "tocoo") for part in constraints)
        if stored and len(x0) >= SPARSE_FROM and "sparse" not in passed:
            with contextlib.suppress(ValueError, ImportError):  # The rest may be dense.
                prepare(objective, x0=x0, sparse=True, **passed)
                passed["sparse"] = True
        if maxiter == 0:
            result = _result(init(objective, x0=x0, **passed).solution)
        elif callback is None:
            result = _result(solve(objective, x0=x0, **passed))
        else:
            result = _follow(init(objective, x0=x0, **passed), callback)
        result.jac = _gradient(objective, jnp.asarray(result.x))
    return result


def _gradient(objective: Callable, x: Array) -> np.ndarray:
    """The objective's gradient.

    Where JAX's own is NaN, this is the guarded one that the solver saw.
    """

    def scalar(x: Array) -> Array:
        return jnp.asarray(objective(x), x.dtype).sum()

    def differentiated(function: Callable) -> Array:
        try:
            return jax.grad(function)(x)
        except ValueError:  # A while loop has no reverse mode.
            return jax.jacfwd(function)(x)

    gradient = np.array(differentiated(scalar))
    if np.isnan(gradient).any() and (safe := guarded(retraced(jax.make_jaxpr(scalar)(x), inline))):
        return np.array(restore(differentiated(lambda x: evaluate(safe, [x])[0])))
    return gradient


def _follow(state: Any, callback: Callable) -> Any:
    """Step in Python, and call back after each step as SciPy does."""
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        names = set()
    while not state.done:
        state = step(state)
        result = _result(state.solution)
        try:
            if names == {"intermediate_result"}:
                callback(intermediate_result=result)
            else:
                callback(result.x.copy())
        except StopIteration:
            result.update(
                success=False,
                status=STOPPED_BY_CALLBACK,
                message="`callback` raised `StopIteration`.",
            )
            return result
    return _result(state.solution)


def _result(solution: Solution) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=np.array(solution.x),
        fun=np.float64(solution.objective),
        success=int(solution.status) == 0,
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.steps),
        nfev=int(solution.evaluations),
        njev=int(solution.evaluations),
        maxcv=np.float64(solution.violation),
        optimality=np.float64(solution.stationarity),
    )

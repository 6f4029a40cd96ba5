"""A model, its data and a loss, as a problem for `solve`."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._inputs.checks import flat_bounds, start_leaves
from trasm_jax._inputs.layout import vector
from trasm_jax._iteration.state import Status
from trasm_jax._iteration.units import move_inside
from trasm_jax._kernels.backend import uncompiled
from trasm_jax._program.execution.advice import suggest_sparse
from trasm_jax._program.execution.residuals import Residuals
from trasm_jax._program.execution.slices import run_and_linearise
from trasm_jax._program.prepare import prepare
from trasm_jax._program.solution import Solution
from trasm_jax._tracing.metered import limited, metered, passes
from trasm_jax._versions.names import enable_x64, is_transformed

from ..solve import solve
from . import losses
from .data.calling import Calling
from .data.grouping import Grouping
from .data.observations import Context, Data
from .data.rowwise import padded_size

# The most such steps. With large residuals they converge slowly, or not at all.
GAUSS_NEWTON_STEPS = 200
DENSE_ENTRIES = 2**22
SAME = 1e-8  # Losses that differ by under this fraction are equal.


class Loops(NamedTuple):
    """How the model's `while` loops are run, which are mostly those of an adaptive solver."""

    max_passes: float
    forwards: bool = False  # The loops are differentiated pass by pass, and not by their own rule.


class Regression(NamedTuple):
    """A model with its data and its loss.

    The objective is the loss over `scale`, so that the units of y do not matter.

    Pickles hold these fields by position, so a new one goes last and has a default.
    """

    model: Callable
    data: Data
    scale: float
    options: dict[str, Any]
    median_only: bool
    loss: str = "absolute"
    calling: Calling = Calling()
    rowwise: bool = False  # The model treats each row alone, so rows of no weight may be added.
    context: Context | None = None
    absolute_sigma: bool = False
    loops: Loops | None = None
    grouping: Grouping | None = None
    labels: Any = None  # the groups' labels

    def precision(self) -> contextlib.AbstractContextManager:
        return precision(self.data.y.dtype == np.float64)

    def curve(self, x: Any, params: Any) -> Array:
        return self.calling.unpaired(self.real_curve(x, params))

    def real_curve(self, x: Any, params: Any) -> Array:
        """The model's values, with the two parts of a complex value along a last axis."""
        return _curve(params, self.model, self.calling, self.grouping, x)

    def curve_as_rows(self, x: Any, like: Any) -> Residuals:
        """`real_curve` as a function of flat parameters."""
        given = self.model, self.calling, self.grouping, x
        return Residuals(*prepare(None, _curve, like, args=given))

    def of_group(self, k: Any) -> "Regression":
        """The regression of one group.

        A group without rows gets those of another, with NaN for y.
        """
        assert self.grouping is not None
        codes, fitted, context = self.grouping.codes, self.codes(), None
        is_empty = not (fitted == k).any()
        k = fitted[0] if is_empty else k
        data = self.data.rows(fitted == k)
        data = data._replace(y=data.y * np.nan) if is_empty else data
        if self.context is not None and len(data.y) < (codes == k).sum():
            x, used = self.context
            place = np.cumsum(codes == k) - 1
            context = Context(jax.tree.map(lambda v: v[codes == k], x), place[used[fitted == k]])
        scale = data_scale(data, self.loss)
        return self._replace(data=data, scale=scale, context=context, grouping=None, labels=None)

    def codes(self) -> np.ndarray:
        """The index of the group of each row that is fitted."""
        if self.grouping is None:
            return np.zeros(len(self.data.y), int)
        return self.grouping.codes[slice(None) if self.context is None else self.context.used]

    def fitted_values(self, params: Any) -> Array:
        x, used = self.context or (self.data.x, None)
        x = jax.tree.map(jnp.array, x)
        return predicted(
            self.model, self.calling, x, params, self.data.y.shape, used, self.grouping
        )

    def solve(self, quantile: Any, weights: Any = None, exact: bool = True, **own: Any) -> Solution:
        """Solve once. `own` holds the start, and any options that replace the user's."""
        return solve(**self.problem(quantile, weights, exact, own))

    def linearised(self, quantile: float, x0: Any, **own: Any) -> tuple[Solution, Any]:
        """`descend`, with Jᵀ of the residuals if the solve leaves it behind, and otherwise None."""
        if self.loss != "absolute" or self.options.get("time_limit") is not None:
            return self.descend(quantile, x0, **own), None
        program, inputs = prepare(**self.problem(quantile, None, True, own | {"x0": x0}))
        suggest_sparse(program, inputs)
        return run_and_linearise(program, inputs)

    def descend(self, quantile: Any, x0: Any, **own: Any) -> Solution:
        """Solve from a start that may be far off. Least squares takes Gauss-Newton steps first."""
        if self.loss != "squares" or is_transformed():
            return self.solve(quantile, x0=x0, **own)
        limit = (self.options | own).get("max_steps", np.inf)
        early = own | {"max_steps": min(limit, GAUSS_NEWTON_STEPS)}
        if self.options.get("history"):  # Its length is compiled in.
            early = own
        first = self.solve(quantile, exact=False, x0=x0, **early)
        if int(first.status) not in (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED):
            return first
        last = self.solve(quantile, **own | {"x0": first.x, "warm_start": None})
        evaluations = int(first.evaluations) + int(last.evaluations)
        lower = float(last.objective) < float(first.objective) * (1 - SAME)
        if is_success(first) and int(last.status) not in (Status.CONVERGED, Status.FLAT):
            last = last if lower else first
        steps = int(first.steps) + int(last.steps) * (last is not first)
        counts = jax.device_put([np.int32(steps), np.int32(evaluations)])
        return dataclasses.replace(last, steps=counts[0], evaluations=counts[1])

    def resized(self, solution: Any, old: int, new: int) -> Solution:
        """The solution with multipliers for `new` rows in place of `old`. Added ones are zero."""
        if old == new or self.loss != "absolute" or not isinstance(solution, Solution):
            return solution
        y, axis = solution.multipliers.c, solution.status.ndim
        if np.shape(y)[axis : axis + 1] != (old,):
            return solution
        # The padding is done in NumPy, since JAX would compile for each length.
        widths = [(0, max(new - old, 0) * (k == axis)) for k in range(y.ndim)]
        y = np.pad(y, widths) if new > old else np.asarray(y).take(np.arange(new), axis)
        multipliers = solution.multipliers._replace(c=jax.device_put(y))
        return dataclasses.replace(solution, multipliers=multipliers)

    def trimmed(self, solution: Solution) -> Solution:
        """The solution without the rows that were added as padding."""
        return self.resized(solution, self._size, len(self.data.y))

    def residuals(self, like: Any) -> Residuals:
        """The weighted and scaled residuals, as a function of flat parameters. Padding is zero."""
        return self._rows(_residuals, like)

    def constraint(self, name: str, like: Any) -> Residuals:
        """The rows of `eq` or `ineq`, as a function of flat parameters."""
        return self._rows(_CONSTRAINTS[name], like)

    def passes(self, params: Any) -> float:
        """The number of passes of the model's `while` loops, or infinity if it would raise."""
        x = self.first_point(params)
        return float(self._replace(loops=None)._rows(_passes, params).run(_rows_at, x)[0])

    def first_point(self, params: Any) -> np.ndarray:
        """The flat parameters at which a solve from these would begin, inside the bounds."""
        x: Any = vector(params).astype(self.data.y.dtype)
        box = self._box(params)
        with uncompiled(x.dtype):
            return x if box is None else np.asarray(move_inside(x, *np.asarray(box, x.dtype)))

    def is_fixed(self, params: Any) -> np.ndarray:
        """Whether each flat parameter is fixed by its bounds."""
        box = self._box(params)
        return np.zeros(len(vector(params)), bool) if box is None else np.equal(*np.asarray(box))

    def has_room(self, n: int) -> bool:
        """Whether the Jacobian can be held as a dense matrix."""
        return not self.options.get("sparse") or n * (n + self.data.y.size) <= DENSE_ENTRIES

    def factors(self, weights: Any) -> Any:
        return losses.factors(self.loss, weights, self.scale)

    def rounding(self) -> float:
        """The objective of an exact fit whose residuals are the rounding errors of y."""
        y = self.data.y
        errors = np.finfo(y.dtype).eps * np.abs(self.factors(self.data.weights) * y.T)
        if self.loss == "max":
            return float(errors.max())
        return float((errors**2 if self.loss == "squares" else errors).sum())

    def _box(self, params: Any) -> Any:
        return flat_bounds(self.options["bounds"], *start_leaves(params)[1:])

    def problem(self, quantile: Any, weights: Any, exact: bool, own: dict[str, Any]) -> dict:
        """The arguments of `solve`."""
        options = self.options | own
        for name in ("eq", "ineq"):
            options[name] = None if options[name] is None else _CONSTRAINTS[name]
        if (warm := options.get("warm_start")) is not None:
            options["warm_start"] = self.resized(warm, len(self.data.y), self._size)
        if self.loss == "absolute":
            options |= {"f": None if self.median_only else _tilt, "c": _residuals}
        else:
            options |= {"f": _squares if self.loss == "squares" else _largest}
        return dict(args=(self._arguments(quantile, weights, exact),), **options)

    def rows_problem(self, like: Any, function: Callable | None = None) -> dict[str, Any]:
        """The arguments of `solve` with the residuals, or another function's rows, as `c`."""
        given, bounds = self._arguments(0.5, None, True), self.options["bounds"]
        return {"c": function or _residuals, "x0": like, "args": (given,), "bounds": bounds}

    def _rows(self, function: Callable, like: Any) -> Residuals:
        return Residuals(*prepare(**self.rows_problem(like, function)))

    @property
    def has_free_rows(self) -> bool:
        """Whether rows may be added or left out, with no change to the others."""
        return self.rowwise and self.grouping is None

    @property
    def _size(self) -> int:
        return padded_size(len(self.data.y)) if self.has_free_rows else len(self.data.y)

    def _arguments(self, quantile: Any, weights: Any, exact: bool) -> "_Arguments":
        (x, y, own), rows = self.data, len(self.data.y)
        factors = self.factors(own if weights is None else weights)
        if self._size > rows:
            index = np.arange(self._size) % rows
            x, y = jax.tree.map(lambda leaf: leaf[index], (x, y))
            factors = factors[index] * (np.arange(self._size) < rows)
        x, used = self.context or (x, None)
        return _Arguments(
            self.model, self.calling, self.options["eq"], self.options["ineq"], x, used, y, factors,
            float(exact) if self.loss == "squares" else quantile,
            self.loops, self.grouping,
        )  # fmt: skip


class _Arguments(NamedTuple):
    model: Callable
    calling: Calling
    eq: Any
    ineq: Any
    x: Any
    used: Any  # the rows of x that y has, if not all
    y: Any
    factors: Any
    setting: Any  # the quantile, or the exactness of the Hessian of a sum of squares
    loops: Loops | None
    grouping: Grouping | None


def is_success(solution: Solution) -> bool:
    return np.asarray(solution.status).item() == Status.CONVERGED


def precision(double: bool) -> contextlib.AbstractContextManager:
    return enable_x64(True) if double else contextlib.nullcontext()


def data_scale(data: Data, loss: str) -> float:
    return float(data_scales(data.y[None], data.weights[None], loss)[0])


def data_scales(y: np.ndarray, weights: np.ndarray, loss: str) -> np.ndarray:
    """The loss of a typical deviation of y, whatever its outliers, for each leading index."""
    sample = y[:, :: max(1, y.shape[1] // 1000)].reshape(len(y), -1)
    deviation = _middle(np.abs(sample - _middle(sample)[:, None])).astype(float)
    if not deviation.all():
        size = np.abs(y).reshape(len(y), -1).mean(axis=1)
        deviation = np.where(deviation != 0, deviation, np.where(size != 0, size, 1))
    return deviation ** (2 if loss == "squares" else 1) * weights.mean(axis=1)


def _middle(rows: np.ndarray) -> np.ndarray:
    """The median of each row."""
    ordered, length = np.sort(rows), rows.shape[1]
    return (ordered[:, (length - 1) // 2] + ordered[:, length // 2]) / 2


def predicted(
    model: Callable,
    calling: Calling,
    x: Any,
    params: Any,
    shape: tuple,
    used: Any = None,
    grouping: Grouping | None = None,
) -> Array:
    """The model's values, in the rows that are `used`."""
    if used is not None:
        rows = len(jax.tree.leaves(x)[0])
        values = predicted(model, calling, x, params, (rows, *shape[1:]), None, grouping)
        mask = jnp.zeros(rows, bool).at[used].set(True).reshape(-1, *[1] * len(shape[1:]))
        # The choice lets the guard keep a NaN in the other rows out of the derivatives.
        return jnp.where(mask, values, 0)[used]
    if grouping is not None:

        def of_group(x: Any, params: Any) -> Array:
            return predicted(model, calling, x, params, (len(jax.tree.leaves(x)[0]), *shape[1:]))

        return grouping.over_rows(of_group, x, params)
    values = jnp.asarray(calling(model, x, params))
    if values.shape not in (shape, (*shape, 1)):
        own, wanted = (s[: len(s) - calling.paired] for s in (values.shape, shape))
        raise ValueError(
            f"The model returns shape {own}, but y has shape {wanted}. "
            "It must return one value for each entry of y."
        )
    return values.reshape(shape)


def _residuals(params: Any, given: _Arguments) -> Array:
    y, loops = given.y, given.loops
    if loops is None:
        values = _values(params, given)
    else:  # Parameters that would cost too much, or raise, count as giving NaN.
        within = metered if loops.forwards else limited
        values = within(lambda: _values(params, given), loops.max_passes)
    return jnp.expand_dims(given.factors, range(1, y.ndim)) * (y - values)


def _values(params: Any, given: _Arguments) -> Array:
    return predicted(
        given.model, given.calling, given.x, params, given.y.shape, given.used, given.grouping
    )


def _curve(
    params: Any, model: Callable, calling: Calling, grouping: Grouping | None, x: Any
) -> Array:
    curve = partial(calling, model)
    return curve(x, params) if grouping is None else grouping.over_rows(curve, x, params)


def _passes(params: Any, given: _Arguments) -> Array:
    return passes(lambda: _values(params, given), np.inf)


def _rows_at(problem: Any, x: Array) -> Array:
    return problem.rows(x)


def _tilt(params: Any, given: _Arguments) -> Array:
    return losses.tilt(_residuals(params, given), given.setting)


def _squares(params: Any, given: _Arguments) -> Array:
    return losses.squares(_residuals(params, given), given.setting).sum()


def _largest(params: Any, given: _Arguments) -> Array:
    return losses.total("max", _residuals(params, given), None)


def _constraint(function: Any, params: Any, given: _Arguments) -> Any:
    """The rows of a constraint, which is imposed on each group."""
    rows = partial(given.calling.constraint, function)
    return rows(params) if given.grouping is None else given.grouping.over_groups(rows, params)


_CONSTRAINTS = {
    "eq": lambda params, given: _constraint(given.eq, params, given),
    "ineq": lambda params, given: _constraint(given.ineq, params, given),
}

"""What `fit` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._inputs.layout import Layout, vector
from trasm_jax._iteration.state import Status
from trasm_jax._program.solution import Solution, brief, html_table

from .data.observations import numbers
from .inference.band import band
from .inference.bootstrap import Draws, Interval, resample, tails
from .inference.goodness import Goodness, goodness
from .inference.identify import identify, undetermined
from .inference.summary import TITLES, Name, Spread, Summary, Table, as_frame, flat_names
from .prediction import NewRows
from .regression import Regression, is_success

RESAMPLES = 1000
TYPICAL_ERROR = object()  # The error of a new observation is like those of the fitted ones.


def precise(method: Callable) -> Any:
    """Run a method in the fit's precision, which may be float64 under a default of float32."""

    @wraps(method)
    def run(self: "FitResult", *arguments: Any, **keywords: Any) -> Any:
        with self._regression.precision():
            return method(self, *arguments, **keywords)

    return run


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """The result of `fit`. For an array of quantiles, every array has a leading axis over them.

    With groups, each parameter that is not shared has an axis over them too.
    `searched` is whether the answer came from another start than `p0`.
    """

    _padded: Solution
    quantile: np.ndarray
    _regression: Regression
    searched: Any = False

    def __getstate__(self) -> dict[str, Any]:
        """Store NumPy arrays.

        JAX would round its own to float32, if that is the default where they are loaded.
        """
        fields = vars(self) | {"solution": jax.tree.map(np.asarray, self.solution)}
        return {name: value for name, value in fields.items() if name != "_padded"}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        with fields["_regression"].precision():
            solution = jax.device_put(fields["solution"])
        vars(self).update(fields, solution=solution, _padded=solution)

    @cached_property
    @precise
    def solution(self) -> Solution:
        """The `Solution` of the problem whose residuals are divided by the scale of y."""
        return self._regression.trimmed(self._padded)

    @property
    def params(self) -> Any:
        """The fitted parameters, shaped like `p0`, or as a dict if the model names them."""
        return self._regression.calling.ordered(self._padded.x)

    @property
    def groups(self) -> Any:
        """The sorted labels, or None for a fit without groups."""
        return self._regression.labels

    @property
    @precise
    def loss(self) -> Array:
        """The loss Σ weight·max(τr, (τ-1)r), Σ weight·r² or max weight·|r|, for r = y - model."""
        return self._padded.objective * self._regression.scale

    @property
    def success(self) -> Array:
        return self._padded.success

    @property
    def message(self) -> str:
        return self.solution.message

    @property
    def undetermined(self) -> list[str]:
        """The names of the parameters that the data do not fix, at any of the quantiles."""
        loose = np.any(self._loose, axis=0)
        return [str(name) for k, name in self._names() if loose[k]] if loose.any() else []

    @property
    @precise
    def residuals(self) -> Array:
        """y - model, for the rows that were used."""
        parts = [self._residuals(solution) for _, solution in self._members()]
        return self._regression.calling.unpaired(self._stacked(parts))

    @precise
    def predict(self, x: Any, groups: Any = None) -> Array:
        """The fitted model at new predictors.

        `groups` is one label, or one for each row. Without it, a fit to groups gives the curves of
        all along a leading axis.
        """
        rows = NewRows.of(self._regression, x, groups)
        curve = rows.for_them(self._regression).curve
        return self._stacked([rows.shaped(curve(rows.x, own.x)) for _, own in self._members()])

    @precise
    def band(
        self,
        x: Any,
        level: float = 0.95,
        prediction: bool = False,
        *,
        groups: Any = None,
        sigma: Any = None,
        key: Any = 0,
        resamples: int = RESAMPLES,
    ) -> tuple[Array, Array]:
        """Pointwise limits `(lower, upper)` for `predict`, by the method of `standard_errors`.

        With `prediction` they are for a new observation. Its error is `sigma`, on the scale of the
        fit's own, and by default the root mean square of those.
        """
        tails(level)
        if sigma is not None and not prediction:
            raise ValueError(
                "sigma is the error of a new observation, so it needs prediction=True."
            )
        rows = NewRows.of(self._regression, x, groups)
        if sigma is not None:
            sigma = numbers(sigma, "sigma")
            if self.groups is not None and groups is None and sigma.ndim:
                sigma = np.tile(sigma, len(self.groups))
        sigma = TYPICAL_ERROR if sigma is None and prediction else sigma
        limits = self._band(rows, level, sigma, key, resamples)
        unpaired = self._regression.calling.unpaired
        lower, upper = (self._stacked([rows.shaped(unpaired(v)) for v in side]) for side in limits)
        return lower, upper

    @property
    def reduced_chi_square(self) -> Any:
        """For least squares, the loss over the rows less the parameters that are not fixed."""
        return self._goodness.reduced_chi_square

    @property
    def aic(self) -> Any:
        """Akaike's criterion N·log(loss/N) + 2k, for N rows and k parameters."""
        return self._goodness.aic

    @property
    def bic(self) -> Any:
        """The Bayesian criterion N·log(loss/N) + k·log(N)."""
        return self._goodness.bic

    @property
    def r_squared(self) -> Any:
        """The fraction of the variance of y that the fit explains, without weights."""
        return self._goodness.r_squared

    @precise
    def standard_errors(self, key: Any = 0, resamples: int = RESAMPLES) -> Any:
        """The standard errors, shaped like the parameters.

        An undetermined parameter has NaN, and a fixed one has 0.

        For least squares with no binding constraint they come from the Jacobian, and otherwise
        from the bootstrap.
        """
        errors = [self._spread(k, key, resamples).errors for k in range(self.quantile.size)]
        return self._shaped(self._stacked(errors))

    @precise
    def covariance(self, key: Any = 0, resamples: int = RESAMPLES) -> Array:
        """The covariance matrix in the order of `summary`, by the method of `standard_errors`."""
        order = [k for k, _ in self._names()]
        spreads = [self._spread(k, key, resamples) for k in range(self.quantile.size)]
        return self._stacked([spread.covariance[np.ix_(order, order)] for spread in spreads])

    @precise
    def conf_int(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Interval:
        """Bootstrap percentile limits `(lower, upper)`. `key` is a JAX key or an integer seed.

        For least squares they differ from those of `summary`, which come from the Jacobian.
        The result's `failed` counts the resamples that did not converge, and a warning names it.
        """
        draws = [self._resample(*member, key, resamples) for member in self._members()]
        limits = np.stack([draw.limits(level) for draw in draws], axis=1)
        limits = np.where(self._loose, np.nan, limits).reshape(2, *self.quantile.shape, -1)
        interval = Interval(map(self._shaped, limits))
        interval.failed = np.reshape([draw.failed for draw in draws], self.quantile.shape)[()]
        interval.resamples = resamples
        return interval

    @precise
    def summary(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Summary:
        """A table of the estimates with their errors and limits, to print or display."""
        return Summary("\n\n".join(map(str, self._tables(key, level, resamples))))

    @precise
    def to_frame(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Any:
        """The table of `summary` as a pandas frame, with a row for each value."""
        tables = self._tables(key, level, resamples)
        return as_frame(tables, bool(self.quantile.ndim), self.groups is not None)

    def _tables(self, key: Any, level: float, resamples: int) -> list[Table]:
        regression, tables = self._regression, []
        fixed = regression.is_fixed(self._members()[0][1].x)
        for k, (quantile, solution) in enumerate(self._members()):
            spread = self._spread(k, key, resamples) if is_success(solution) else None
            facts = {"Quantile": f"{quantile:g}"} if regression.loss == "absolute" else {}
            facts |= {
                "No. Observations": len(regression.data.y),
                "Status": Status(int(solution.status)).name,
                "No. Parameters": int((~fixed).sum()),
                "Loss": f"{solution.objective * regression.scale:.8g}",
            }
            if spread is None or spread.draws is not None:
                failed = spread and spread.draws and f"{spread.draws.failed} of {resamples}"
                facts["Failed resamples"] = failed or "not run"
            else:
                facts["Df Residuals"] = spread.freedom
            reasons = np.select(
                [fixed, self._loose[k]], ["fixed", "not determined by the data"], ""
            )
            rows = [(name, j, reasons[j]) for j, name in self._names()]
            title, estimates = TITLES[regression.loss], vector(solution.x)
            tables.append(Table(title, facts, rows, estimates, spread, level, quantile))
        return tables

    def _band(self, rows: NewRows, level: float, sigma: Any, key: Any, resamples: int) -> Any:
        """The band's limits, by side, quantile and row. A fit that has not converged has NaN."""
        regression, at_rows, limits = self._regression, rows.for_them(self._regression), []
        errors = regression.data.weights ** (-0.5 if regression.loss == "squares" else -1)
        sigma = np.sqrt(np.mean(errors**2)) if sigma is TYPICAL_ERROR else sigma
        for k, (_, solution) in enumerate(self._members()):
            if is_success(solution):
                spread, residuals = self._spread(k, key, resamples), self._residuals(solution)
                residuals = (np.asarray(residuals).T / errors).T
                limits.append(band(at_rows, solution.x, spread, rows.x, level, sigma, residuals))
            else:
                limits.append(
                    np.full((2, *np.shape(at_rows.real_curve(rows.x, solution.x))), np.nan)
                )
        return np.stack(limits, axis=1)

    def _residuals(self, solution: Solution) -> Any:
        return self._regression.data.y - self._regression.fitted_values(solution.x)

    @cached_property
    @precise
    def _goodness(self) -> Goodness:
        regression, solution = self._regression, self._padded
        if regression.loss != "squares":
            raise ValueError(f'This statistic needs loss="squares", not {regression.loss!r}.')
        free = int((~regression.is_fixed(solution.x)).sum())
        return goodness(regression.data, np.asarray(self._residuals(solution)), free)

    @cached_property
    @precise
    def _loose(self) -> np.ndarray:
        """Whether each flat parameter is undetermined, for each quantile."""
        solutions = members(self.quantile, self._padded)
        return np.array([undetermined(self._regression, s) for _, s in solutions])

    def _spread(self, k: int, key: Any, resamples: int) -> Spread:
        quantile, solution = self._members()[k]
        regression, unknown = self._regression, self._loose[k] | self._loose[k][:, None]
        if regression.loss == "squares" and is_success(solution):
            _, covariance, freedom = identify(regression, solution)
            if covariance is not None:
                covariance = np.where(unknown, np.nan, covariance)
                return Spread(covariance, None, freedom, not regression.absolute_sigma)
        draws = self._resample(quantile, solution, key, resamples)
        return Spread(np.where(unknown, np.nan, draws.covariance()), draws, None)

    def _members(self) -> list[tuple[float, Solution]]:
        return members(self.quantile, self.solution)

    def _stacked(self, parts: list[Any]) -> Array:
        return jnp.stack(parts) if self.quantile.ndim else jnp.asarray(parts[0])

    def _shaped(self, flat: Any) -> Any:
        layout = Layout.of(self._members()[0][1].x)
        return self._regression.calling.ordered(layout.unflatten(flat))

    def _names(self) -> list[tuple[int, Name]]:
        """Each parameter's place in the flat vector and its name, in the user's order."""
        names, calling = (
            flat_names(self._regression, self._members()[0][1].x),
            self._regression.calling,
        )
        places = self._shaped(np.arange(len(names)))
        parts = places.values() if calling.names else [places]
        return [(k, names[k]) for part in parts for k in vector(part).tolist()]

    def _resample(
        self, quantile: float, solution: Solution, key: Any, resamples: int = RESAMPLES
    ) -> Draws:
        return resample(self._regression, quantile, solution, key, resamples)

    def _rows(self) -> list[tuple[str, str]]:
        shown = ["loss", *["quantile"] * (self._regression.loss == "absolute"), "success"]
        rows = [(name, brief(getattr(self, name))) for name in shown]
        params = brief(self.params)
        if self._regression.calling.names:
            params = f"{{{', '.join(f'{k!r}: {brief(v)}' for k, v in self.params.items())}}}"
        loose = [("undetermined", str(self.undetermined))] if self.undetermined else []
        return [("params", params), *rows, *loose]

    def __repr__(self) -> str:
        return f"FitResult({', '.join(map('='.join, self._rows()))})"

    def _repr_html_(self) -> str:
        return html_table([*self._rows()], self.message)


def members(quantile: np.ndarray, solution: Solution) -> list[tuple[float, Solution]]:
    """Each quantile with its own solution."""
    if not quantile.ndim:
        return [(float(quantile), solution)]
    return [
        (float(tau), jax.tree.map(lambda leaf, k=k: leaf[k], solution))
        for k, tau in enumerate(quantile)
    ]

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

from .data.parameters import names_of
from .data.tables import predictors
from .inference.bootstrap import Draws, Interval, resample
from .inference.identify import identify, undetermined
from .inference.summary import TITLES, Spread, Summary, table
from .regression import Regression, is_success

RESAMPLES = 1000


def _precise(method: Callable) -> Any:
    """The fit may have been made in float64 while JAX's default is float32."""

    @wraps(method)
    def run(self: "FitResult", *arguments: Any, **keywords: Any) -> Any:
        with self._regression.precision():
            return method(self, *arguments, **keywords)

    return run


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """For an array of quantiles, every array has a leading axis over them.

    `searched` is whether the answer came from another start than `p0`.
    """

    _padded: Solution
    quantile: np.ndarray
    _regression: Regression
    searched: Any = False

    def __getstate__(self) -> dict[str, Any]:
        """JAX would round its own arrays to float32, if that is the default where they load."""
        fields = vars(self) | {"solution": jax.tree.map(np.asarray, self.solution)}
        return {name: value for name, value in fields.items() if name != "_padded"}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        with fields["_regression"].precision():
            solution = jax.device_put(fields["solution"])
        vars(self).update(fields, solution=solution, _padded=solution)

    @cached_property
    @_precise
    def solution(self) -> Solution:
        """That of the problem with its residuals divided by the scale of y."""
        return self._regression.trimmed(self._padded)

    @property
    def params(self) -> Any:
        """The fitted parameters, shaped like `p0`, or as a dict if the model names them."""
        return self._regression.calling.ordered(self._padded.x)

    @property
    @_precise
    def loss(self) -> Array:
        """With r = y - model, it is Σ weight·max(τr, (τ-1)r), Σ weight·r² or max weight·|r|."""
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
        return [name for k, name in self._names() if loose[k]] if loose.any() else []

    @property
    @_precise
    def residuals(self) -> Array:
        """y - model, for the rows that were used."""
        y, values = jnp.array(self._regression.data.y), self._regression.fitted_values
        parts = [y - values(solution.x) for _, solution in self._members()]
        return self._regression.calling.unpaired(self._stacked(parts))

    @_precise
    def predict(self, x: Any) -> Array:
        """The fitted model at new predictors."""
        regression = self._regression
        x = jax.tree.map(jnp.asarray, predictors(x, regression.calling, regression.data.x))
        return self._stacked([regression.curve(x, solution.x) for _, solution in self._members()])

    @_precise
    def standard_errors(self, key: Any = 0, resamples: int = RESAMPLES) -> Any:
        """Shaped like the parameters, with NaN for an undetermined one and 0 for a fixed one.

        For least squares with no binding constraint they come from the Jacobian, and otherwise
        from the bootstrap.
        """
        errors = [self._spread(k, key, resamples).errors for k in range(self.quantile.size)]
        return self._shaped(self._stacked(errors))

    @_precise
    def covariance(self, key: Any = 0, resamples: int = RESAMPLES) -> Array:
        """A square matrix in the order of `summary`, by the method of `standard_errors`."""
        order = [k for k, _ in self._names()]
        spreads = [self._spread(k, key, resamples) for k in range(self.quantile.size)]
        return self._stacked([spread.covariance[np.ix_(order, order)] for spread in spreads])

    @_precise
    def conf_int(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Interval:
        """Bootstrap percentile limits `(lower, upper)`. `key` is a JAX key or an integer seed.

        The result's `failed` counts the resamples that did not converge, and a warning names it.
        """
        draws = [self._resample(*member, key, resamples) for member in self._members()]
        limits = np.stack([draw.limits(level) for draw in draws], axis=1)
        limits = np.where(self._loose, np.nan, limits).reshape(2, *self.quantile.shape, -1)
        interval = Interval(map(self._shaped, limits))
        interval.failed = np.reshape([draw.failed for draw in draws], self.quantile.shape)[()]
        interval.resamples = resamples
        return interval

    @_precise
    def summary(self, key: Any = 0, level: float = 0.95, resamples: int = RESAMPLES) -> Summary:
        """A table of the estimates with their errors and limits, to print or display."""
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
            title = TITLES[regression.loss]
            tables.append(table(title, facts, rows, vector(solution.x), spread, level))
        return Summary("\n\n".join(tables))

    @cached_property
    @_precise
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

    def _names(self) -> list[tuple[int, str]]:
        """Each parameter's place in the flat vector and its name, in the user's order."""
        x, calling = self._members()[0][1].x, self._regression.calling
        names = names_of(x, calling)
        places = self._shaped(np.arange(len(names)))
        groups = places.values() if calling.names else [places]
        return [(k, names[k]) for group in groups for k in vector(group).tolist()]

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

"""`fit`, which fits curves through data."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from trasm_jax._inputs.checks import check_choice, checked_function, x64
from trasm_jax._versions.devices import on_device_of
from trasm_jax._versions.names import is_transformed

from .data.fixed import checked_fixed, held
from .data.grouping import Grouping
from .data.observations import compare_indexes, is_complex, is_double, read, response, weights_from
from .data.parameters import matched, starts
from .data.tables import understand
from .data.traits import traits_of
from .descent import fitted
from .groups.joint import fitted_jointly
from .groups.reading import checked_groups, checked_shared, of_one_group, read_groups
from .groups.separate import fitted_separately
from .losses import LOSSES
from .rationing import for_the_fit
from .regression import Loops, Regression, data_scale, precision
from .result import FitResult

LISTED_PARAMETERS = 10  # The most parameters that the warning names.


def fit(
    model: Callable,
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    loss: str = "absolute",
    search: bool | str = "auto",
    quantile: Any = 0.5,
    weights: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    fixed: Mapping[str, Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    eq: Callable | Sequence[Callable] | None = None,
    ineq: Callable | Sequence[Callable] | None = None,
    nan_policy: str = "raise",
    groups: Any = None,
    shared: str | Sequence[str] = (),
    **options: Any,
) -> FitResult:
    """Fit `model(x, a, b, ...)` or `model(x, params)` to y.

    Args:
        x: One row for each observation: an array, a list, a data frame, or a tuple or dict of them.
        y: The observations. For "squares" they may be complex.
        p0: The first parameters: any pytree, or a list or dict if they are separate arguments.
            Separate arguments need no start.
        loss: "absolute", which resists outliers, "squares" or "max".
        search: "auto" looks for other starts if there is no `p0`, or if the fit from it fails or
            leaves a parameter undetermined. True always looks, and False never.
        quantile: For "absolute", τ strictly between 0 and 1, or an array of them.
        weights: A factor of at least 0 for each row's loss.
        sigma: In place of `weights`, the error of y, as one number or one for each row.
        absolute_sigma: For "squares", take `sigma` as it is, and do not scale it to the residuals.
        fixed: The values at which some parameters are held, by their names.
        bounds, eq, ineq: As for `solve`, with `eq(params) == 0` and `ineq(params) <= 0`.
        nan_policy: "raise" names the rows with NaN, and "omit" drops them.
        groups: A label for each row. Each group has its own parameters, along a leading axis of
            the result. The model, `p0`, `fixed`, the bounds and the constraints are for one group.
        shared: The names of the parameters that all the groups have in common.
        options: Other options of `solve`, such as `tol`, `max_steps` and `jit`.

    >>> result = fit(lambda x, level, slope: level + slope * x, [0, 1, 2, 3, 4], [1, 3, 5, 70, 9])
    >>> {name: round(float(value), 3) for name, value in result.params.items()}
    {'level': 1.0, 'slope': 2.0}
    """
    if not callable(model):
        raise TypeError(f"model must be a function, not a {type(model).__name__}.")
    check_choice(loss, "loss", LOSSES)
    if not isinstance(search, bool | np.bool_) and search != "auto":
        raise ValueError(f'search must be "auto", True or False, not {search!r}.')
    quantile = _checked_quantile(quantile, loss)
    options |= {"eq": checked_function(eq, "eq"), "ineq": checked_function(ineq, "ineq")}
    warm_start = options.pop("warm_start", None)
    fixed, paired = checked_fixed(fixed), is_complex(y)
    _check_errors(loss, weights, sigma, absolute_sigma, paired)
    compare_indexes(x, y, weights if sigma is None else sigma, groups)
    if groups is None and len(shared):
        raise ValueError("shared names what groups have in common, so it needs groups=.")
    # Under a transformation no result can be read, and the precision is given.
    eager = not is_transformed(if_unknown=False)
    if not eager and search != "auto" and search:
        raise ValueError("fit cannot search under jit, vmap or grad. Pass a good p0 instead.")

    def attempt(double: bool) -> FitResult:
        widened = double and not x64()
        with precision(widened), on_device_of(x, y, p0):
            observed = response(y)
            readings = [
                start._replace(calling=dataclasses.replace(start.calling, paired=paired))
                for start in starts(model, p0, double, fixed)
            ]
            labels, codes = None, None
            if groups is not None:
                labels, codes = checked_groups(groups, len(observed), nan_policy)
            start, predictors = understand(model, x, of_one_group(observed, codes), readings)
            start, box = held(start, copy.deepcopy(matched(bounds, start.calling)), fixed)
            constraints = options["eq"], options["ineq"]
            traits = traits_of(
                model, constraints, start.calling, of_one_group(predictors, codes), start.params
            )
            if widened and traits.random:
                raise TypeError("Its random numbers are those of float32.")
            power = 2 if loss == "squares" else 1
            factors = weights if sigma is None else weights_from(sigma, predictors, observed, power)
            rows, grouping = (predictors, observed, factors, nan_policy), None
            if labels is None or codes is None:
                data, context = read(*rows, traits.rowwise)
            else:
                grouping = Grouping(len(labels), checked_shared(shared, start), traits.rowwise)
                data, context, grouping = read_groups(*rows, grouping.of_rows(codes), labels)
            regression = Regression(
                model, data, data_scale(data, loss), options | {"bounds": box},
                bool((quantile == 0.5).all()), loss, start.calling, eager and traits.rowwise,
                context, bool(absolute_sigma), Loops(np.inf) if eager and traits.loops else None,
                grouping, labels,
            )  # fmt: skip
            if grouping is not None:
                way = fitted_jointly if any(grouping.shared) else fitted_separately
                return way(regression, quantile, start, warm_start, search)
            regression = for_the_fit(regression, start.params, warm_start)
            return fitted(regression, quantile, start, warm_start, search)

    try:
        result = attempt(eager and is_double(x, y))
    except TypeError as error:
        # A model may hold float32 arrays in a loop or a `lax` call, which allow no mixing. And
        # from the same key, JAX draws other numbers in float64.
        if not ("float32" in str(error) and eager and is_double(x, y)):
            raise
        result = attempt(False)
        warnings.warn(
            "The model works only in float32, or draws its random numbers in it, so the fit is in "
            "float32.",
            stacklevel=2,
        )
    names = result.undetermined if eager else []
    if names:
        more = f" and {len(names) - LISTED_PARAMETERS} more" * (len(names) > LISTED_PARAMETERS)
        warnings.warn(
            f"The data do not determine {', '.join(names[:LISTED_PARAMETERS])}{more}: other values "
            "fit as well. Fix or remove a parameter, add bounds, or get data where it has an "
            "effect.",
            stacklevel=2,
        )
    return result


def _check_errors(loss: str, weights: Any, sigma: Any, absolute_sigma: Any, paired: bool) -> None:
    if sigma is not None and weights is not None:
        raise ValueError("sigma and weights say the same thing. Give one of them.")
    if not isinstance(absolute_sigma, bool | np.bool_):
        raise TypeError(f"absolute_sigma must be True or False, not {absolute_sigma!r}.")
    if loss != "squares" and (absolute_sigma or paired):
        what = "A complex y" if paired else "absolute_sigma"
        raise ValueError(f'{what} needs loss="squares", not {loss!r}.')


def _checked_quantile(quantile: Any, loss: str) -> np.ndarray:
    quantile = np.array(quantile, float)
    if quantile.ndim > 1 or not quantile.size or not ((quantile > 0) & (quantile < 1)).all():
        raise ValueError("quantile must be a number strictly between 0 and 1, or a list of them.")
    if loss != "absolute" and (quantile.ndim or quantile != 0.5):
        raise ValueError(f'quantile needs loss="absolute", not {loss!r}.')
    return quantile

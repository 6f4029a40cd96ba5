"""The arguments of `solve` that say how to solve, and not what."""

import functools
from typing import Any

import jax
import numpy as np

from trasm_jax._iteration.state import METHODS, Options
from trasm_jax._versions.names import Tracer, eval_context, is_transformed

from . import checks as check

TOLERANCE = {8: 1e-8, 4: 1e-5}  # by the bytes in a float
MAX_INT32 = 2**31 - 2
REMEMBERED = 64  # So many values of `tol` and `max_steps` are kept on the device.


def checked_settings(
    dtype: np.dtype,
    is_sparse: bool,
    /,
    method: str = "auto",
    hessian: str = "exact",
    tol: Any = None,
    max_steps: Any = 1000,
    history: bool = False,
    verbose: bool = False,
    jit: bool | None = None,
    time_limit: None = None,
    **unknown: Any,
) -> tuple[Options, Any, Any]:
    """The options, `tol` and `max_steps`."""
    if time_limit is not None:
        raise ValueError("Only a plain call of solve or fit has a time_limit. Use max_steps.")
    if unknown:
        raise TypeError(f"solve got an unexpected keyword argument {next(iter(unknown))!r}.")
    tol = _setting(TOLERANCE[dtype.itemsize] if tol is None else tol, "tol", dtype)
    limit = _setting(max_steps, "max_steps", np.dtype(np.int32))
    check.check_choice(method, "method", METHODS)
    check.check_choice(hessian, "hessian", ("exact", "products", "quasi-newton"))
    if hessian == "products" and method.startswith("li1994"):
        raise ValueError(
            f'method="{method}" forms the Hessian. Leave it out with hessian="products".'
        )
    if history and isinstance(max_steps, Tracer):
        raise TypeError("With history=True, max_steps sets an array's size and cannot be traced.")
    if jit is None:  # A sparse loop compiles for as long as dozens of its solves would take.
        jit = not is_sparse or is_transformed()
    if not isinstance(jit, bool | np.bool_):
        raise TypeError(f"jit must be None, True or False, not {jit!r}.")
    rows = int(max_steps) + 1 if history else 0
    quasi_newton, products = hessian == "quasi-newton", hessian == "products"
    return Options(method, quasi_newton, rows, verbose, bool(jit), products), tol, limit


def compiled_by_default(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings with `jit=True` as the default, even for a sparse problem.

    They suit a caller that may run the program under a transformation later.
    """
    return settings | {"jit": True} if settings.get("jit") is None else settings


def declines_jit(settings: dict[str, Any]) -> bool:
    """Whether the caller has passed `jit=False`."""
    return settings.get("jit") is not None and not settings["jit"]


def _setting(value: Any, name: str, dtype: np.dtype) -> Any:
    if isinstance(value, Tracer):
        return value.astype(dtype)
    if type(value) not in (int, float):
        check.check_positive(value, name, integer=dtype.kind == "i")
        value = np.asarray(value).item()
    return _on_device(value, name, dtype)


@functools.lru_cache(REMEMBERED)
def _on_device(value: float, name: str, dtype: np.dtype) -> jax.Array:
    """A checked number on the device, cached because a copy costs a step of a small problem."""
    check.check_positive(value, name, integer=dtype.kind == "i")
    with eval_context():
        return jax.device_put(np.asarray(min(value, MAX_INT32), dtype))

"""CUTEst problems (Gould, Orban and Toint), as packaged by sif2jax."""

import csv
import importlib
import importlib.util
import sys
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from . import DATA, Case

_FAMILIES = {
    "LUKVLE": (1, 3, 5, 6, 7, 8, 10),
    "LUKVLI": (1, 3, 5, 6, 8, 10),
    "DTOC": ("1L", "1NA", 2, 4, 5, 6),
    "ORTHREG": ("A", "C", "D"),
    "HAGER": (1, 2, 4),
    "LISWET": (1, 2),
}
LARGE = [f"{family}{member}" for family, members in _FAMILIES.items() for member in members]
LARGE += ["LISWET1(10000)"]


def catalogue() -> list[dict[str, str]]:
    """Name, sif2jax module, kind (`nlp` or `l1`) and best known value of the small problems."""
    with open(DATA / "cutest.csv") as file:
        return list(csv.DictReader(file))


def _import(module: str) -> Any:
    """Import one module without its packages' `__init__`, which load every problem."""
    parts = ["sif2jax", "cutest", *module.split(".")]
    for depth in range(1, len(parts)):
        name = ".".join(parts[:depth])
        if name not in sys.modules:
            spec = importlib.util.find_spec(name)
            if spec is None:
                raise ImportError(f"{name} is missing: pip install '.[bench]'")
            sys.modules[name] = importlib.util.module_from_spec(spec)
    return importlib.import_module(".".join(parts))


def _flat(tree: Any) -> jax.Array:
    return jnp.asarray(ravel_pytree(tree)[0], float)


def load(name: str, module: str, kind: str = "nlp", best: str | float = -np.inf) -> Case:
    """One problem. For kind `l1` its equations are the residuals and its objective is dropped."""
    source = getattr(_import(module), name)()
    x0 = np.asarray(source.y0, float)
    box = getattr(source, "bounds", None)
    equations, inequalities = None, None
    if hasattr(source, "constraint"):
        equations, inequalities = jax.eval_shape(source.constraint, x0)
    case = Case(
        name,
        x0,
        f=lambda x: source.objective(x, source.args),
        eq=None if equations is None else lambda x: _flat(source.constraint(x)[0]),
        ineq=None if inequalities is None else lambda x: -_flat(source.constraint(x)[1]),
        bounds=None if box is None else (np.asarray(box[0], float), np.asarray(box[1], float)),
        best=float(best),
    )
    return replace(case, f=None, c=case.eq, eq=None) if kind == "l1" else case


def load_large(name: str) -> Case:
    """A problem of `LARGE`, at sif2jax's default size unless it names one."""
    if name == "LISWET1(10000)":  # the convex sequence nearest to a noisy root
        seen = np.sqrt(np.linspace(0, 1, 10_002)) + 0.1 * np.sin(np.arange(1, 10_003))
        return Case(
            name, 0 * seen, lambda x: ((x - seen) ** 2).sum() / 2, ineq=lambda x: -jnp.diff(x, 2)
        )
    return load(name, f"_constrained_minimisation.{name.lower()}")


def perturbed(case: Case, seed: int) -> np.ndarray:
    """The standard start, moved by noise of a tenth of max(1, |x0|) and clipped to the box."""
    rng = np.random.default_rng([seed, *case.name.encode()])
    noise = rng.standard_normal(case.x0.size)
    return np.clip(case.x0 + 0.1 * np.maximum(1, np.abs(case.x0)) * noise, *case.box)

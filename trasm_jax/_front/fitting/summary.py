"""The regression table."""

import html
import math
from typing import Any

import jax
import numpy as np

from .bootstrap import Draws

WIDTH = 78


class Summary(str):
    """Text that shows without quotes at a prompt and in a notebook."""

    __repr__ = str.__str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def parameter_names(params: Any) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(params):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem[:1].isalpha() else f"p{stem}"
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(np.shape(leaf))]
    return names


def table(facts: dict[str, Any], params: Any, draws: Draws | None, level: float) -> str:
    """One quantile's table. Without `draws` it has the estimates alone."""
    cells = [f"{name + ':':<20}{value!s:>17}" for name, value in facts.items()]
    head = ["    ".join(cells[k : k + 2]) for k in range(0, len(cells), 2)]
    estimates = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])
    if draws is None or len(draws.values) < 2:
        errors, (lower, upper) = (
            np.full_like(estimates, np.nan),
            np.full((2, len(estimates)), np.nan),
        )
    else:
        errors, (lower, upper) = draws.values.std(axis=0, ddof=1), draws.limits(level)
    titles = ("coef", "std err", "z", "P>|z|", f"[{(1 - level) / 2:.3g}", f"{(1 + level) / 2:.3g}]")
    lines = [" " * 12 + "".join(f"{title:>11}" for title in titles), "-" * WIDTH]
    for k, name in enumerate(parameter_names(params)):
        z = estimates[k] / errors[k] if errors[k] > 0 else math.nan
        p = math.erfc(abs(z) / math.sqrt(2))
        lines.append(
            f"{name:<12}{estimates[k]:>11.5g}{errors[k]:>11.3g}{z:>11.4g}{p:>11.3f}"
            f"{lower[k]:>11.4g}{upper[k]:>11.4g}"
        )
    rule = "=" * WIDTH
    return "\n".join(
        ["Quantile Regression Results".center(WIDTH).rstrip(), rule, *head, rule, *lines, rule]
    )

"""The regression table."""

import html
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .bootstrap import Draws, tails

WIDTH = 78
TITLES = {"absolute": "Quantile Regression", "squares": "Least Squares", "max": "Minimax"}


class Summary(str):
    """Text that shows without quotes at a prompt and in a notebook."""

    __repr__ = str.__str__

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


class Spread(NamedTuple):
    """A covariance, with the draws or else the degrees of freedom behind it."""

    covariance: np.ndarray
    draws: Draws | None
    freedom: Any
    estimated: bool = False  # The size of the noise comes from the residuals.

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))


def table(
    title: str,
    facts: dict[str, Any],
    rows: list[tuple[str, int, str]],
    estimates: np.ndarray,
    spread: Spread | None,
    level: float,
) -> str:
    """One quantile's table. A row is a name, its place, and any reason to have no error."""
    cells = [f"{name + ':':<20}{value!s:>17}" for name, value in facts.items()]
    head = ["    ".join(cells[k : k + 2]) for k in range(0, len(cells), 2)]
    letter = "t" if spread is not None and spread.estimated else "z"
    low, high = tails(level)
    titles = ("coef", "std err", letter, f"P>|{letter}|", f"[{low:.3g}", f"{high:.3g}]")
    lines = [" " * 12 + "".join(f"{title:>11}" for title in titles), "-" * WIDTH]
    columns = None if spread is None else _inference(estimates, spread, level)
    for name, k, reason in rows:
        line = f"{name:<12}{estimates[k]:>11.5g}"
        if reason:
            line += f"    {reason}"
        elif columns is not None:
            line += "{:>11.3g}{:>11.4g}{:>11.3f}{:>11.4g}{:>11.4g}".format(*columns[:, k])
        lines.append(line)
    rule = "=" * WIDTH
    return "\n".join([f"{title} Results".center(WIDTH).rstrip(), rule, *head, rule, *lines, rule])


def _inference(estimates: np.ndarray, spread: Spread, level: float) -> np.ndarray:
    """The errors, the test statistics, the p-values and the two limits."""
    errors = spread.errors
    ratio = estimates / np.where(errors > 0, errors, np.nan)
    if spread.draws is not None:
        tail, limits = special.ndtr(-np.abs(ratio)), spread.draws.limits(level)
    elif not spread.estimated:
        tail = special.ndtr(-np.abs(ratio))
        limits = estimates + np.outer(special.ndtri(tails(level)), errors)
    else:
        tail = special.stdtr(spread.freedom, -np.abs(ratio))
        limits = estimates + np.outer(special.stdtrit(spread.freedom, tails(level)), errors)
    return np.vstack([errors, ratio, 2 * tail, limits])

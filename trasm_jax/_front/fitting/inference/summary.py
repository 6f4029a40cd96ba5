"""The regression table, as text and as a data frame."""

import html
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from ..data.parameters import names_of
from ..regression import Regression
from .bootstrap import Draws, tails

WIDTH, NAME = 78, 12  # characters in a line, and in a parameter's name unless one is longer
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

    @property
    def method(self) -> str:
        if self.draws is not None:
            return "Errors are from the bootstrap, and limits are its percentiles."
        law = "Student's t" if self.estimated else "the normal distribution"
        return f"Errors are from the Jacobian, and limits from {law}."

    def quantiles(self, level: float) -> np.ndarray:
        """How many errors the two limits lie from an estimate, where there are no draws."""
        shares = tails(level)
        return special.stdtrit(self.freedom, shares) if self.estimated else special.ndtri(shares)


class Name(NamedTuple):
    """The name of one fitted number."""

    parameter: str
    group: Any = None  # None for a shared parameter, and in a fit without groups.

    def __str__(self) -> str:
        return self.parameter if self.group is None else f"{self.parameter}[{self.group}]"


def flat_names(regression: Regression, params: Any) -> list[Name]:
    """The name of each fitted number, in the order of the flat vector."""
    grouping = regression.grouping
    if grouping is None:
        return [*map(Name, names_of(params, regression.calling))]
    own = grouping.of_group(params, 0)
    words = np.array(names_of(own, regression.calling))
    by_leaf = np.split(words, np.cumsum([np.size(leaf) for leaf in jax.tree.leaves(own)])[:-1])
    return [
        Name(str(word), label)
        for of_leaf, is_shared in zip(by_leaf, grouping.shared, strict=True)
        for label in ([None] if is_shared else regression.labels)
        for word in of_leaf
    ]


class Table(NamedTuple):
    """The table of one quantile, and of one group if the groups share nothing."""

    title: str
    facts: dict[str, Any]
    rows: list[tuple[Name, int, str]]  # a name, its place, and any reason to have no error
    estimates: np.ndarray
    spread: Spread | None
    level: float
    quantile: float

    @property
    def headings(self) -> tuple[str, ...]:
        letter = "t" if self.spread is not None and self.spread.estimated else "z"
        low, high = tails(self.level)
        return "coef", "std err", letter, f"P>|{letter}|", f"[{low:.3g}", f"{high:.3g}]"

    def cells(self) -> np.ndarray:
        """The numbers under the headings, with a row for each place."""
        estimates, spread = self.estimates, self.spread
        if spread is None:
            return np.c_[estimates, np.full((len(estimates), 5), np.nan)]
        ratio = estimates / np.where(spread.errors > 0, spread.errors, np.nan)
        lower = -np.abs(ratio)
        tail = special.stdtr(spread.freedom, lower) if spread.estimated else special.ndtr(lower)
        if spread.draws is None:
            limits = estimates + np.outer(spread.quantiles(self.level), spread.errors)
        else:
            limits = np.where(np.isnan(spread.errors), np.nan, spread.draws.limits(self.level))
        return np.vstack([estimates, spread.errors, ratio, 2 * tail, limits]).T

    def __str__(self) -> str:
        facts = [f"{name + ':':<20}{value!s:>17}" for name, value in self.facts.items()]
        head = ["    ".join(facts[k : k + 2]) for k in range(0, len(facts), 2)]
        first = max(NAME, *(len(str(name)) for name, _, _ in self.rows))
        width, cells = WIDTH + first - NAME, self.cells()
        lines = [" " * first + "".join(f"{text:>11}" for text in self.headings), "-" * width]
        for name, k, reason in self.rows:
            line = f"{name!s:<{first}}{cells[k, 0]:>11.5g}"
            if reason:
                line += f"    {reason}"
            elif self.spread is not None:
                line += "{:>11.3g}{:>11.4g}{:>11.3f}{:>11.4g}{:>11.4g}".format(*cells[k, 1:])
            lines.append(line)
        title, rule = f"{self.title} Results".center(width).rstrip(), "=" * width
        method = [] if self.spread is None else [self.spread.method]
        return "\n".join([title, rule, *head, rule, *lines, rule, *method])


def as_frame(tables: list[Table], by_quantile: bool, by_group: bool) -> Any:
    """The tables as one pandas frame.

    Its index has a level for the quantile and for the group where they vary.
    """
    import pandas as pd  # pyright: ignore[reportMissingImports]

    keys = [(table.quantile, *name) for table in tables for name, _, _ in table.rows]
    index = pd.MultiIndex.from_tuples(keys, names=["quantile", "parameter", "group"])
    index = index.droplevel(["quantile"] * (not by_quantile) + ["group"] * (not by_group))
    cells = np.vstack([table.cells()[[k for _, k, _ in table.rows]] for table in tables])
    headings = next((table for table in tables if table.spread), tables[0]).headings
    return pd.DataFrame(cells, index, [*headings])

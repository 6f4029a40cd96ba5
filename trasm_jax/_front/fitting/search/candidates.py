"""Random parameters, from nothing but the data's sizes, the bounds and `p0`.

A parameter of a curve is usually a pure number, a level of y, or a place, a length or a rate along
some predictor. We do not know which, so each draw picks one of these roles at random.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..data.observations import Data

DECADES = (0.15, 0.5, 1.5)  # The spreads of a size around its anchor.
FLIPPED = 0.2  # The fraction of sizes whose sign is not that of p0.
BOXED = 0.5  # The fraction of draws that are uniform between two finite bounds.


class Drawer(NamedTuple):
    """A source of candidates. Its methods return flat parameters, one set in each row."""

    rng: np.random.Generator
    p0: np.ndarray
    box: np.ndarray
    predictors: np.ndarray  # (columns, rows), each sorted
    y: np.ndarray

    @classmethod
    def of(cls, data: Data, p0: np.ndarray, box: np.ndarray) -> "Drawer":
        rows = len(data.y)
        columns = [leaf.reshape(rows, -1).T for leaf in jax.tree.leaves(data.x)]
        predictors = np.sort(np.vstack([np.zeros((0, rows)), *columns]))
        predictors = predictors[predictors[:, -1] > predictors[:, 0]]
        if not len(predictors):
            predictors = np.linspace(0, 1, rows + 1)[None]
        return cls(np.random.default_rng(0), p0, box, predictors, data.y.ravel())

    def fresh(self, count: int) -> np.ndarray:
        rng, shape = self.rng, (count, len(self.p0))
        column = rng.integers(len(self.predictors), size=shape)
        rows, (first, last) = self.predictors.shape[1], self.predictors[:, [0, -1]].T
        span = (last - first)[column]
        place = self.predictors[column, rng.integers(rows, size=shape)]
        level = rng.choice(self.y, shape)
        length = 2 * span / (2 * rows) ** rng.random(shape)
        # A wave has up to as many cycles as the rows can resolve, each number equally likely.
        cycles = rng.random(shape) * rows / 2 + 0.5
        scatter = 10 ** (rng.normal(size=shape) * rng.choice(DECADES, (count, 1)))
        with np.errstate(all="ignore"):
            anchors = np.abs(np.broadcast_arrays(self.p0, self.p0, 1, place, 1 / place, level))
            anchors = np.where(np.isfinite(anchors) & (anchors > 0), anchors, 1)
            sizes = [*anchors * scatter, length, 1 / length, span / cycles, cycles / span]
            signs = np.where((self.p0 < 0) ^ (rng.random(shape) < FLIPPED), -1, 1)
            roles = np.stack([*signs * sizes, place, place, level])
            drawn = np.take_along_axis(roles, rng.integers(len(roles), size=(1, *shape)), 0)[0]
            return self._inside(drawn)

    def varied(self, parents: np.ndarray, free: np.ndarray, count: int) -> np.ndarray:
        """Parents with one, two or three of their `free` parameters drawn again."""
        rng = self.rng
        lots = np.where(free, rng.random((count, len(free))), np.inf)
        redrawn = free & (lots.argsort().argsort() <= rng.integers(3, size=(count, 1)))
        return np.where(redrawn, self.fresh(count), parents[np.arange(count) % len(parents)])

    def _inside(self, drawn: np.ndarray) -> np.ndarray:
        lower, upper = self.box
        mirrored = np.where(
            drawn < lower, 2 * lower - drawn, np.where(drawn > upper, 2 * upper - drawn, drawn)
        )
        uniform = lower + (upper - lower) * self.rng.random(drawn.shape)
        outside = (mirrored < lower) | (mirrored > upper)
        boxed = np.isfinite(uniform) & (outside | (self.rng.random(drawn.shape) < BOXED))
        return np.clip(np.where(boxed, uniform, mirrored).astype(self.p0.dtype), lower, upper)

"""The table of steps that `history=True` asks for."""

from typing import NamedTuple

from jax import Array

from trasm_jax._kernels.backend import xp


class History(NamedTuple):
    """Row 0 is the start and row k the state after step k. Rows past the last step hold NaN.

    `radius` is the one that the next step will have, and `ratio` is the ρ that judged step k.
    The radius is measured in `unit`, which is shaped like x.
    """

    x: Array
    objective: Array
    violation: Array
    radius: Array
    ratio: Array
    accepted: Array
    unit: Array


def blank_history(rows: int, x: Array) -> History:
    column = xp.full(rows, xp.nan, x.dtype)
    points = xp.full((rows, len(x)), xp.nan, x.dtype)
    return History(points, column, column, column, column, xp.zeros(rows, bool), points)

"""What a solve records about its end, for the message to be written when it is read.

The record travels as one vector of integers, so that it passes through `jit`, `vmap` and pickles,
and leaves every `Solution` with the same structure.
"""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from trasm_jax._kernels.backend import lax, xp

NAMED_PLACES = 5  # The most variables or rows that a message names.
WORDS = 40  # The length of a kink's description, in words of four bytes.
SIZE = 2 + 2 * NAMED_PLACES + WORDS
OF_FIT = 256  # A flag that is added to the reason if the solve belongs to a fit.


class Reason(enum.IntEnum):
    """Why a solve failed, within its status. Pickles store the numbers, so they must not change."""

    UNKNOWN = 0
    START = 1  # NONFINITE
    BOUNDS = 2  # NONFINITE or INFEASIBLE
    VALUE = 3  # NONFINITE
    DERIVATIVE = 4
    PATTERN = 5
    FALLING = 6  # MAX_STEPS
    LEVEL = 7
    ROUNDING = 8  # STALLED
    REWRITE = 9
    ASTRAY = 10


class Cause(NamedTuple):
    """The cause of a failure.

    The `places` count the user's variables, then f, and then the rows of c, eq and ineq.
    """

    reason: Any
    total: Any  # the number of places at fault
    places: Any  # (NAMED_PLACES,), the worst first
    amounts: Any  # (NAMED_PLACES,), the size of each violation
    kink: Any  # (WORDS,), text
    of_fit: Any = False  # The user wrote a model, and knows nothing of x, f and c.

    def packed(self) -> Array:
        amounts = lax.bitcast_convert_type(self.amounts.astype(np.float32), np.int32)
        parts = self._replace(amounts=amounts)[:-1]
        return xp.concatenate([xp.ravel(part).astype(np.int32) for part in parts])

    @classmethod
    def unpacked(cls, vector: Any) -> "Cause":
        head, places, amounts, kink = np.split(
            np.asarray(vector, "<i4"), [2, 2 + NAMED_PLACES, -WORDS]
        )
        text = kink.tobytes().rstrip(b"\0").decode(errors="ignore")
        reason, of_fit = Reason(head[0] & ~OF_FIT), bool(head[0] & OF_FIT)
        return cls(reason, head[1], places[: head[1]], amounts.view("<f4"), text, of_fit)


def is_misread(packed: Any) -> np.ndarray:
    return np.asarray(packed)[..., 0] == Reason.REWRITE


def of_a_fit(packed: Any) -> Array:
    marked = np.array(packed)
    marked[0] |= OF_FIT
    return jax.device_put(marked)


def encoded(text: str) -> np.ndarray:
    return np.frombuffer(text.encode()[: 4 * WORDS].ljust(4 * WORDS, b"\0"), "<i4")

"""What a solve records about its end, for the message to be written when it is read.

It is one vector of integers, so that it passes through `jit`, `vmap` and pickles, and leaves every
`Solution` with the same structure.
"""

from typing import Any

import numpy as np

WORDS = 40  # of text, with four bytes in each


def encoded(text: str) -> np.ndarray:
    return np.frombuffer(text.encode()[: 4 * WORDS].ljust(4 * WORDS, b"\0"), "<i4")


def decoded(words: Any) -> str:
    return np.asarray(words, "<i4").tobytes().rstrip(b"\0").decode(errors="ignore")

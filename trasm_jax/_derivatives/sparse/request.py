"""The `sparse` argument. Nothing here needs the `sparse` extra until it is used."""

import contextlib
import hashlib
import importlib.util
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from trasm_jax._tracing.reformulation import Reformulation

from ..modes import Modes
from ..storage import FirstDerivatives, Storage
from .pattern import NoPattern, Sparsity, entries, is_known

_DETECT = Sparsity()


class Request(NamedTuple):
    """A request for sparse storage."""

    patterns: Sparsity

    def key(self, constants: Sequence[Any]) -> Hashable:
        """A digest of all that the patterns depend on.

        Detection reads closed-over indices and zeros, so a pattern holds only for the same
        constants.
        """
        digest = hashlib.sha256()
        for value in constants:
            digest.update(np.asarray(value).tobytes() if is_known(value) else b"unknown")
        for pattern in (self.patterns.jacobian, self.patterns.hessian):
            digest.update(repr(np.shape(pattern)).encode())
            if pattern is not None:
                digest.update(np.array(entries(pattern).nonzero()).tobytes())
        return digest.digest()

    def storage(
        self,
        functions: Reformulation,
        modes: Modes,
        known: list[Any],
        unknown: list[Any],
        with_hessian: bool,
        may_do_without: bool,
    ) -> tuple[FirstDerivatives, Storage | None]:
        """The sparse first derivatives, and the whole `Storage` if the Hessian is sparse too.

        The second is None if the Hessian's pattern is not wanted, too full or not found.
        """
        from .colouring import SparseRows, SparseStorage
        from .detection import find_patterns

        jacobian, find_hessian = find_patterns(functions, modes, self.patterns, known, unknown)
        with contextlib.suppress(*[NoPattern] * may_do_without):
            if with_hessian:
                whole = SparseStorage(jacobian, find_hessian(), modes)
                return whole, whole
        return SparseRows(jacobian, modes), None


def sparse_request(sparse: Any) -> Request | None:
    if sparse is False or sparse is None:
        return None
    if sparse is not True and not isinstance(sparse, Sparsity):
        raise TypeError("sparse must be True, False or a Sparsity(jacobian=..., hessian=...).")
    for name in ("asdex", "qdldl"):
        if importlib.util.find_spec(name) is None:
            raise ImportError(
                f"sparse=True needs {name}. Install trasm_jax's `sparse` extra: "
                'run pip install ".[sparse]" in its folder, or pip install asdex qdldl.'
            )
    return Request(_DETECT if sparse is True else sparse)

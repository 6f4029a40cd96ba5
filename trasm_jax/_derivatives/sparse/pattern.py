"""Sparsity patterns as users give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from trasm_jax._tracing.key import is_key
from trasm_jax._versions.names import Tracer


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Sparsity patterns for `solve(sparse=...)`. A pattern that is None is detected.

    Each is a SciPy sparse matrix or an array, and must hold every entry that is nonzero anywhere.
    Columns follow the flattened x. The Jacobian's rows are the flattened c, eq and ineq, in that
    order. The Hessian covers f and all the rows, and one triangle is enough.
    """

    jacobian: Any = None
    hessian: Any = None


class NoPattern(ValueError):
    """Detection has failed, or has found a pattern that is too full."""


class UndetectedKinks(ValueError):
    """A pattern is given for the user's own rows, and none was found for those of the kinks."""


def is_known(constant: Any) -> bool:
    """Whether detection reads the entries of an array that the functions close over."""
    return not isinstance(constant, Tracer) and not is_key(constant)


def entries(pattern: Any) -> Any:
    """A pattern as a boolean CSR matrix. The stored zeros of a sparse matrix count as entries."""
    from scipy import sparse

    stored: Any = sparse.coo_array(pattern if sparse.issparse(pattern) else np.asarray(pattern))
    return sparse.csr_array((np.ones(stored.nnz, bool), stored.coords), stored.shape)

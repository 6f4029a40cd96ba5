"""asdex, importable beside every JAX that we support."""

import sys
from unittest import mock

from jax.extend import core

# asdex 0.5.2 imports ClosedJaxpr from the module that defines Jaxpr. JAX 0.12 has the name only in
# its public module, so it is lent back for the length of the import.
with mock.patch.object(
    sys.modules[core.Jaxpr.__module__], "ClosedJaxpr", core.ClosedJaxpr, create=True
):
    import asdex

__all__ = ["asdex"]

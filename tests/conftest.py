import os
from pathlib import Path

# The tests spend nearly all their time compiling. Subprocesses run with the usual optimisation.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "Agg")
# The notebooks and the docs solve many of the same problems as the other tests.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()

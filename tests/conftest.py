import importlib.util
import os
from contextlib import nullcontext
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Several processes share a GPU.
# The notebooks and the docs solve many of the same problems as the other tests.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")

import helpers
import jax
import pytest

from trasm_jax._versions.devices import as_accelerator

jax.config.update("jax_enable_x64", True)
if jax.default_backend() != "cpu":  # The tests' own float32 products need all their digits.
    jax.config.update("jax_default_matmul_precision", "highest")


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="compile every solve")
    parser.addoption("--accelerator", action="store_true", help="take a GPU's path on a CPU")


def pytest_configure(config):
    helpers.COMPILED = config.getoption("--compiled")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """The oldest JAX that we support is too old for the sparse extra."""
    try:
        with as_accelerator(True) if item.config.getoption("--accelerator") else nullcontext():
            return (yield)
    except Exception as error:
        if "sparse=True needs" in str(error) and importlib.util.find_spec("asdex") is None:
            pytest.skip("It needs the sparse extra.")
        raise


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()

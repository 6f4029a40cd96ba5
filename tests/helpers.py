import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import trasm_jax
from trasm_jax._versions.names import is_transformed

ROOT = Path(__file__).parents[1]
COMPILED = False  # `./scripts/test --compiled` sets it.


def _uncompiled_where_possible(function):
    """Tests of the method's behaviour need not pay for the compilation of its loop."""

    def call(*arguments, **options):
        return function(*arguments, **{"jit": COMPILED or is_transformed()} | options)

    return call


solve, fit = map(_uncompiled_where_possible, (trasm_jax.solve, trasm_jax.fit))


def slow(*values):
    """Parameters that only `./scripts/test -m slow` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def thorough(*values):
    """Parameters that `.ci/run` adds to those of `./scripts/test`."""
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


def spawn(code, *argv, **env):
    """A fresh interpreter in float64 unless `env` says otherwise."""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "scripts")])
    env = os.environ | {"JAX_ENABLE_X64": "1", "PYTHONPATH": paths} | env
    if "JAX_NUM_CPU_DEVICES" in env:
        env["JAX_PLATFORMS"] = "cpu"
    head = "import sys, jax, jax.numpy as jnp, numpy as np\n"
    command = [sys.executable, "-c", head + textwrap.dedent(code), *map(str, argv)]
    return subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err[-3000:]
    return out


def run(code, *argv, **env):
    return finish(spawn(code, *argv, **env))


def close(actual, expected, tol=1e-7):
    flat = [ravel_pytree(jax.tree.map(jnp.asarray, tree))[0] for tree in (actual, expected)]
    assert np.isfinite(flat[0]).all(), actual
    np.testing.assert_allclose(*flat, rtol=tol, atol=tol)

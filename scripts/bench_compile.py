"""The first call of a fresh process, beside that of another git revision in the same run."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measure import geometric_mean, seconds, timed
from problems import Case, large, middle, paper

import trasm_jax

ROOT = Path(__file__).parents[1]


def _solve(case: Case, **options: bool) -> Callable[[], object]:
    arguments = case.arguments | options
    return lambda: trasm_jax.solve(**arguments).x


def _fit() -> Callable[[], object]:
    t = np.linspace(0, 4, 60)
    y = 2 * np.exp(-0.7 * t) + 0.5 + 0.05 * np.random.default_rng(0).standard_t(2, 60)

    def decay(t: jax.Array, p: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    return lambda: trasm_jax.fit(decay, t, y, [1, 1, 0]).params


CALLS = {
    "HS71": lambda: _solve(paper.HS71),
    "fit": _fit,
    "portfolio": lambda: _solve(middle.portfolio(60)),
    "sparse": lambda: _solve(large.build("control", 1000), sparse=True),
}


def _in_fresh_process(name: str, package: Path | str) -> list[float]:
    env = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--one", name], env=env))


def _best(name: str, packages: tuple[Path | str, ...], repeats: int) -> np.ndarray:
    """Each package's least first and warm times. They take turns, so both meet the same load."""
    return np.min([[_in_fresh_process(name, p) for p in packages] for _ in range(repeats)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="a718ca2", help="the other revision")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each time")
    parser.add_argument("--one", choices=CALLS, help="time one call in this process")
    options = parser.parse_args()
    if options.one:
        jax.config.update("jax_enable_x64", True)
        call = CALLS[options.one]()
        print([timed(call)[1], seconds(call, 2)])
        return
    archive = subprocess.check_output(["git", "archive", options.against, "trasm_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as other, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(other, filter="data")
        ratios = []
        for name in CALLS:
            (first, warm), (then, then_warm) = _best(name, (ROOT, other), options.repeats)
            ratios.append(then / first)
            print(
                f"{name}: first {first:.1f} s against {then:.1f}, "
                f"warm {1e3 * warm:.2f} ms against {1e3 * then_warm:.2f}",
                flush=True,
            )
    print(f"JAX {jax.__version__}: the first call is {geometric_mean(ratios):.2f} times as fast")


if __name__ == "__main__":
    main()

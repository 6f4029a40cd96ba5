"""The first call of a fresh process, compiled and with `jit=False`, beside IPOPT and SLSQP.

The peers have jitted JAX derivatives, and get kinks in the form with slack variables.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from measure import geometric_mean, seconds, timed
from problems import Case, large, middle, paper

import trasm_jax

ROOT = Path(__file__).parents[1]
WAYS = ("compiled", "jit=False", "IPOPT", "SLSQP")
TIMES, GRID = np.linspace(0, 4, 60), np.linspace(0, 1, 50)
READINGS = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).standard_t(2, 60)

Ours = Callable[..., Any]


def _decay(t: Any, p: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def _plain(case: Case, **options: bool) -> tuple[Ours, Case]:
    return partial(trasm_jax.solve, **case.arguments, **options), case


def _fit() -> tuple[Ours, Case]:
    case = Case("fit", np.array([1.0, 1, 0]), c=lambda p: _decay(TIMES, p) - READINGS)
    return partial(trasm_jax.fit, _decay, TIMES, READINGS, [1, 1, 0]), case


def _readme() -> tuple[Ours, Case]:
    def error(p: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(p[1] * GRID) + p[2] - 1 / (1 + GRID)

    def eq(p: jax.Array) -> jax.Array:
        return p[0] + p[2] - 1

    def by_hand(z: jax.Array) -> jax.Array:
        p, sizes, worst = z[:3], z[3:6], z[6]
        rows = error(p) - worst, -error(p) - worst, p - sizes, -p - sizes, sizes.sum() - 2
        return jnp.hstack(rows)

    written = dict(f=lambda p: jnp.abs(error(p)).max(), ineq=lambda p: jnp.abs(p).sum() - 2, eq=eq)
    case = Case("README", np.array([1.0, -1, 0, 1, 1, 0, 1]), lambda z: z[6], eq=eq, ineq=by_hand)
    return partial(trasm_jax.solve, **written, x0=[1, -1, 0]), case


PROBLEMS = {
    "HS71": lambda: _plain(paper.HS71),
    "fit": _fit,
    "portfolio": lambda: _plain(middle.portfolio(60)),
    "sparse": lambda: _plain(large.build("control", 1000), sparse=True),
    "README": _readme,
}


def _times(name: str, way: str) -> list[float]:
    """Of the first call and a warm one. They are infinite without a success."""
    ours, case = PROBLEMS[name]()
    if way not in peers.PEERS:
        options = {} if way == "compiled" else {"jit": False}
        result, first = timed(lambda: ours(**options))
        warm = seconds(lambda: jax.tree.leaves(ours(**options))[0], 1)
        return [first, warm] if result.success else [np.inf] * 2
    if name == "sparse" and way == "SLSQP":  # It has only dense matrices.
        return [np.inf] * 2
    peer, building = timed(
        lambda: (
            peers.sparse_ipopt(case) if name == "sparse" else peers.PEERS[way](peers.Smooth(case))
        )
    )
    result, first = timed(lambda: peer(case.x0))
    return [building + first, seconds(lambda: peer(case.x0), 1)] if result.claimed else [np.inf] * 2


def _in_fresh_process(name: str, way: str, package: Path | str) -> list[float]:
    env = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    output = subprocess.check_output([sys.executable, __file__, "--one", name, way], env=env)
    return json.loads(output.splitlines()[-1])


def _compare(names: list[str], runs: dict[str, tuple[str, Path | str]], repeats: int) -> None:
    """The runs take turns, so that all meet the same load, and each one's best counts."""
    firsts = []
    for name in names:
        times = [[_in_fresh_process(name, *run) for run in runs.values()] for _ in range(repeats)]
        best = np.min(times, axis=0)
        cells = (f"{k} {a:.2f} s, {1e3 * b:.2f} ms" for k, (a, b) in zip(runs, best, strict=True))
        print(f"{name}, first and warm: {'; '.join(cells)}", flush=True)
        firsts.append(best[0, 0] / best[:, 0])
    for label, ratios in [*zip(runs, np.transpose(firsts), strict=True)][1:]:
        mean = geometric_mean(ratios[ratios > 0])
        print(f"JAX {jax.__version__}: the default's first call takes {mean:.2f} times {label}'s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*PROBLEMS], help="problems; all by default")
    parser.add_argument("--ways", nargs="*", choices=WAYS[1:], default=WAYS[1:])
    parser.add_argument("--against", help="a git revision, whose default is timed too")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each time")
    parser.add_argument("--one", nargs=2, help="time one problem one way, in this process")
    options = parser.parse_args()
    if options.one:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(_times(*options.one)))
        return
    runs: dict[str, tuple[str, Path | str]] = {k: (k, ROOT) for k in (WAYS[0], *options.ways)}
    with tempfile.TemporaryDirectory() as other:
        if options.against:
            command = ["git", "archive", options.against, "trasm_jax"]
            with tarfile.open(
                fileobj=io.BytesIO(subprocess.check_output(command, cwd=ROOT))
            ) as tar:
                tar.extractall(other, filter="data")
            runs[options.against] = WAYS[0], other
        _compare(options.names, runs, options.repeats)


if __name__ == "__main__":
    main()

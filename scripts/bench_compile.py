"""The first call of a fresh process: by default, with `jit=False`, and under `jit` of a `vmap`.

The peers, IPOPT and SLSQP, have jitted JAX derivatives, and get kinks in the form with slack
variables. XLA takes about as long for each fusion, so their count is a measure that has no noise.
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
from typing import Any, NamedTuple

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import peers
from measure import geometric_mean, peak_gib, seconds, timed
from problems import Case, dense, models, paper, registry

import trasm_jax

ROOT = Path(__file__).parents[1]
OURS = {"default": {}, "jit=False": {"jit": False}, "jit=True": {"jit": True}, "vmap": {}}
BATCH = 4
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


def _model(name: str) -> tuple[Ours, None]:
    return partial(trasm_jax.solve, **models.BUILDERS[name]()), None


def _sparse(name: str) -> tuple[Ours, Case]:
    return _plain(registry.sparse_case(name), sparse=True)


SMALL = {
    "HS71": lambda: _plain(paper.HS71),
    "fit": _fit,
    "portfolio": lambda: _plain(dense.portfolio(60)),
    "sparse": lambda: _plain(registry.sparse_case("control", 1000), sparse=True),
    "README": _readme,
}
MODELS = {name: partial(_model, name) for name in models.BUILDERS}
SPARSE = {name: partial(_sparse, name) for name in registry.REFERENCE}
PROBLEMS = SMALL | MODELS | SPARSE
# Each set of problems, and the ways in which it is run.
SETS = {
    "small": (SMALL, ("default", "jit=False", "IPOPT", "SLSQP")),
    "models": (MODELS, ("default", "jit=False", "vmap")),
    "sparse": (SPARSE, ("default",)),
}


class Figures(NamedTuple):
    """The measurements of one run, which are infinite without a success."""

    first: float = np.inf
    warm: float = np.inf
    fusions: float = np.inf
    gib: float = np.inf

    def __str__(self) -> str:
        times = f"first {self.first:6.2f} s, warm {1e3 * self.warm:8.2f} ms"
        return f"{times}, {self.fusions:4.0f} fusions, {self.gib:.2f} GiB"


def _our_call(ours: Any, way: str) -> Callable[[], Any]:
    if way != "vmap":
        return partial(ours, **OURS[way])
    name = "args" if "args" in ours.keywords else "x0"
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * BATCH).astype(float), ours.keywords[name])
    return partial(jax.jit(jax.vmap(lambda member: ours(**{name: member}))), batch)


def _measured(name: str, way: str) -> Figures:
    ours, case = PROBLEMS[name]()
    before, building = _fusions(), 0.0
    if way in OURS:
        call = _our_call(ours, way)
    elif name == "sparse" and way == "SLSQP":  # SLSQP has only dense matrices.
        return Figures()
    else:
        peer, building = timed(
            lambda: (
                peers.sparse_ipopt(case)
                if name == "sparse"
                else peers.PEERS[way](peers.Smooth(case))
            )
        )
        call = partial(peer, case.x0)
    result, first = timed(call)
    gib, warm = peak_gib(), seconds(lambda: jax.tree.leaves(call())[0], 1)
    solved = np.all(result.success) if way in OURS else result.claimed
    return Figures(building + first, warm, _fusions() - before, gib) if solved else Figures()


def _fusions() -> int:
    executables = jax.extend.backend.get_backend().live_executables()
    return sum(m.to_string().count(" fusion(") for e in executables for m in e.hlo_modules())


def _in_fresh_process(name: str, way: str, package: Path | str) -> list[float]:
    env = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    output = subprocess.check_output([sys.executable, __file__, "--one", name, way], env=env)
    return json.loads(output.splitlines()[-1])


def _compare(names: list[str], ways: list[str], other: str | None, repeats: int) -> None:
    """The runs take turns, so that all meet the same load, and each one's best counts.

    `other` is the folder of another version of the package.
    """
    packages = {"": ROOT} | ({" before": other} if other else {})
    runs = {
        way + label: (way, package)
        for way in ways
        for label, package in packages.items()
        if way in OURS or not label
    }
    table = {label: [] for label in runs}
    for name in names:
        found = [[_in_fresh_process(name, *run) for run in runs.values()] for _ in range(repeats)]
        for label, best in zip(runs, np.min(found, axis=0), strict=True):
            table[label].append(best)
            print(f"{name:12}{label:17}{Figures(*best)}", flush=True)
    pairs = [(f"{way} before", way) for way in ways if f"{way} before" in table]
    for top, bottom in pairs or [(ways[0], way) for way in ways[1:]]:
        ratios = np.divide(table[top], table[bottom]).T
        means = [geometric_mean(row[(row > 0) & np.isfinite(row)]) for row in ratios]
        cells = ", ".join(f"{k} {mean:.2f}" for k, mean in zip(Figures._fields, means, strict=True))
        print(f"JAX {jax.__version__}, {top} over {bottom} (geometric mean): {cells}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems; all of each set by default")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--ways", nargs="+", choices=[*OURS, "IPOPT", "SLSQP"])
    parser.add_argument("--against", help="a git revision, which is timed too")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each time")
    parser.add_argument("--one", nargs=2, help="time one problem one way, in this process")
    options = parser.parse_args()
    if options.one:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(_measured(*options.one)))
        return
    with tempfile.TemporaryDirectory() as folder:
        if options.against:
            command = ["git", "archive", options.against, "trasm_jax"]
            with tarfile.open(
                fileobj=io.BytesIO(subprocess.check_output(command, cwd=ROOT))
            ) as tar:
                tar.extractall(folder, filter="data")
        for problems, ways in map(SETS.get, options.sets):
            if names := [name for name in problems if name in (options.names or problems)]:
                _compare(names, options.ways or ways, options.against and folder, options.repeats)


if __name__ == "__main__":
    main()

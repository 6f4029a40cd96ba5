"""Switch off each safeguard of our own in turn, and list the runs whose answers change.

The solves are uncompiled, so a changed constant costs no compilation. Most safeguards act on few
problems, so they are switched off in groups, and only a group that changes a run is divided.
"""

import argparse
import contextlib
import functools
import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from judge import TOLERANCE
from measure import geometric_mean, isolated
from problems import awkward, cones, dense, registry, reliability

import trasm_jax

NEVER = 10**9
MAX_STEPS = 200  # A longer run is left out, since any change of rounding alters it.


def _false(*_: Any) -> np.bool_:
    return np.False_


# Each is a name under `trasm_jax._iteration`, and the value that switches its safeguard off.
SAFEGUARDS: dict[str, Any] = {
    "acceptance.steering.GIVING_WAY": np.inf,
    "acceptance.steering.GRAZE": 0,
    "acceptance.steering.LEAP": 1e30,
    "acceptance.steering.MODERATE": 1e30,
    "acceptance.steering.NEARLY": -1,
    "acceptance.steering.SMALL_RADIUS": 0,
    "acceptance.trust_region.LOST_SLOPE": 0,
    "steps.boxed.FORCE_ROUNDING": 0,
    "steps.boxed.FREEING_LANDINGS": NEVER,
    "steps.boxed.SLACK": 0,
    "steps.boxed.TILT": 0,
    "steps.rules.EARLY": 0,
    "termination.optimality.ALLOWANCE_GROWTH": 1.0,
    "termination.plateau.FULL": 1e30,
    "termination.plateau.SUSTAINED": NEVER,
    "units.SHRINK_MARGIN": 1e30,
    "steps.centred.barrier.ON_CONES": 0,
    "steps.centred.first.LARGE_SLACK": 1e30,
    "steps.centred.first.MIN_GRADIENT": 0,
    "steps.centred.line_search.PENALTY": 0,
    "steps.centred.line_search.RELAXED": 0,
    "steps.centred.line_search._strays": _false,
    "steps.centred.newton.BLOCKED": 0,
    "steps.centred.newton.FRACTION_FOR_FACTORS": 0.99,
    "steps.centred.newton.SHORT_STEP_LENGTH": 0,
    "steps.centred.restoration.MAX_IDLE_STEPS": NEVER,
    "steps.centred.restoration.has_run_away": _false,
    "steps.centred.stopping.FAR_STATIONARITY": np.inf,
}
SETS = ("reliability", "centred", "float32", "awkward", "cones", "dense", "sparse")


class Run(NamedTuple):
    status: str
    objective: float
    steps: int

    def differs(self, other: "Run") -> bool:
        """Whether two runs differ in their answer, or by half in their steps."""
        moved = abs(self.objective - other.objective) > TOLERANCE * max(1, abs(self.objective))
        fewer, more = sorted([self.steps, other.steps])
        return moved or self.status != other.status or more > 1.5 * fewer + 3


def catalogue(sets: list[str]) -> list[tuple[str, str]]:
    """The kind and the name of each problem."""
    small = [(entry["kind"], entry["name"]) for entry in reliability.catalogue()]
    others = {
        "awkward": awkward.CASES,
        "cones": cones.CASES,
        "dense": dense.SIZES,
        "sparse": registry.SPARSE,
    }
    problems = [(kind, name) for kind, names in others.items() for name in names if kind in sets]
    return problems + small * bool({*sets} - {*others})


def _calls(kind: str, name: str, sets: list[str]) -> dict[str, dict[str, Any]]:
    """The arguments of each run of a problem, by its label."""
    if kind == "sparse":
        return {kind: registry.sparse_case(name).arguments | {"sparse": True}}
    if kind == "dense":
        return {kind: dense.FAMILIES[name](dense.SIZES[name][0]).arguments}
    if kind == "cones":
        return {
            f"seed {k}": cones.CASES[name](np.random.default_rng(k)).arguments for k in range(4)
        }
    if kind == "awkward":
        return {kind: awkward.CASES[name].arguments}
    (entry,) = (e for e in reliability.catalogue() if (e["kind"], e["name"]) == (kind, name))
    case, starts = reliability.load(entry)
    own = {f"reliability {k}": {"x0": x0} for k, x0 in enumerate(starts)}
    if kind in ("nlp", "l1"):
        own |= {"centred": {"method": "centred"}, "float32": {"x0": starts[0].astype("f4")}}
    return {label: case.arguments | own[label] for label in own if label.split()[0] in sets}


def _changed(run: Callable, base: Run, names: list[str]) -> Iterator[tuple[str, Run]]:
    if names and (found := run(names)).differs(base):
        if len(names) == 1:
            yield names[0], found
        for part in (names[: len(names) // 2], names[len(names) // 2 :]) if names[1:] else ():
            yield from _changed(run, base, part)


def _run(arguments: dict[str, Any], double: bool, max_steps: int, off: list[str]) -> Run:
    with contextlib.ExitStack() as stack, jax.enable_x64(double):
        for name in off:
            stack.enter_context(mock.patch(f"trasm_jax._iteration.{name}", SAFEGUARDS[name]))
        found = trasm_jax.solve(**arguments, max_steps=max_steps, jit=False)
    status = trasm_jax.Status(int(found.status)).name
    return Run(status, float(np.nan_to_num(found.objective)), int(found.steps))


def runs(
    kind: str, name: str, sets: list[str], off: list[str]
) -> Iterator[tuple[str, str, Run, Run]]:
    """Each safeguard that changes a run, that run's label, and the run with and without it."""
    for label, arguments in _calls(kind, name, sets).items():
        run = functools.partial(_run, arguments, label != "float32")
        base = run(MAX_STEPS, [])
        if base.status != "MAX_STEPS":
            for safeguard, found in _changed(
                functools.partial(run, 2 * base.steps + 60), base, off
            ):
                yield safeguard, f"{name} ({kind}, {label})", base, found


def report(name: str, results: list[tuple[str, str, Run, Run]]) -> None:
    pairs = {label: (old, new) for safeguard, label, old, new in results if safeguard == name}
    ratios = [new.steps / max(old.steps, 1) for old, new in pairs.values() if new.steps]
    print(f"{name}: changes {len(pairs)} runs, whose steps it multiplies by", end=" ")
    print(f"{geometric_mean(ratios or [1]):.2f}")
    for key, (old, new) in pairs.items():
        higher = new.objective - old.objective > TOLERANCE * max(1, abs(old.objective))
        if new.status != old.status or higher:
            print(f"    {key}: {old.status} at {old.objective:.7g},", end=" ")
            print(f"and without it {new.status} at {new.objective:.7g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems; all by default")
    parser.add_argument("--off", nargs="*", choices=SAFEGUARDS, default=[*SAFEGUARDS])
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--json", type=Path, help="write every run here")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    problems = [p for p in catalogue(options.sets) if p[1] in options.names or not options.names]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = pool.map(lambda p: isolated(runs, *p, options.sets, options.off), problems)
        results = [row for part in parts for row in part]
    if options.json:
        options.json.write_text(json.dumps(results))
    for name in options.off:
        report(name, results)


if __name__ == "__main__":
    main()

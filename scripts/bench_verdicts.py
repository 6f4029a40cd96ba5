"""Verdicts on convex problems whose answers are planted.

A verdict is wrong if it is CONVERGED, INFEASIBLE or UNBOUNDED and that is untrue. It is missed if
the solve ends as an honest failure.
"""

import argparse
from collections import Counter

import jax
import numpy as np
from problems import planted

SCALES = 10.0 ** np.arange(-8, 9, 2)
STARTS = 6


def report(title: str, verdicts: dict[object, str]) -> None:
    counts = Counter(verdicts.values())
    print(f"{title}: " + ", ".join(f"{counts[v]} {v}" for v in ("right", "missed", "wrong")))
    for kind in ("missed", "wrong"):
        if runs := [run for run, verdict in verdicts.items() if verdict == kind]:
            print(f"    {kind}:", *runs, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=["programs", "families"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 1200], help="first and end")
    parser.add_argument("--variables", type=int, default=8, help="of each program")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    for method in ("boxed", "centred") if "programs" in options.sets else ():
        seeds, n = range(*options.seeds), options.variables
        verdicts = {seed: planted.program_verdict(n, seed, method=method) for seed in seeds}
        report(f"Programs, {method}", verdicts)
    for name in planted.FAMILIES if "families" in options.sets else ():
        runs = [(float(scale), seed) for scale in SCALES for seed in range(STARTS)]
        report(name, {run: planted.family_verdict(name, *run) for run in runs})


if __name__ == "__main__":
    main()

"""Reliability on 250 small CUTEst problems, NIST's fits and degenerate problems.

We run beside IPOPT, Uno and SLSQP. Every solver runs from the standard starts, and we and IPOPT
also run the programs from three perturbed ones. A crash, or a run that passes the time limit,
counts as a failure. The solver "float32" is ours in JAX's default precision, judged in float64.
It runs on CUTEst alone. The solver "uncompiled" is ours with `jit=False`, and "products" the same
with `hessian="products"`.
"""

import argparse
import json
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import peers
from judge import TOLERANCE, Judge
from measure import geometric_mean, isolated
from problems import Case, reliability

import trasm_jax

US = "trasm_jax"
SOLVERS = (US, *peers.PEERS)
SINGLE, SINGLE_TOLERANCE, UNCOMPILED, PRODUCTS = "float32", 1e-3, "uncompiled", "products"
EVERYONE = (*SOLVERS, UNCOMPILED, PRODUCTS, SINGLE)
KINDS = {kind: reliability.SETS[kind] for kind in ("nlp", "l1")}


def _ours(case: Case, x0: np.ndarray, solver: str) -> tuple[peers.Outcome, str]:
    own = {"x0": x0.astype("f4" if solver == SINGLE else "f8"), "jit": solver in (US, SINGLE)}
    own |= {"hessian": "products"} if solver == PRODUCTS else {}
    with jax.enable_x64(solver != SINGLE):
        solution = trasm_jax.solve(**case.arguments | own)
    x, status = np.asarray(solution.x, float), trasm_jax.Status(int(solution.status))
    return peers.Outcome(x, status == status.CONVERGED, int(solution.evaluations)), status.name


def runs(entry: dict[str, str], solvers: list[str]) -> Iterator[dict[str, Any]]:
    case, starts = reliability.load(entry)
    judge, smooth = Judge(case), peers.Smooth(case)  # Shared, so that each compiles once.
    for solver in solvers:
        judge.tolerance = SINGLE_TOLERANCE if solver == SINGLE else TOLERANCE
        peer = peers.PEERS[solver](smooth) if solver in peers.PEERS else None
        every = entry["kind"] != "nlp" or solver in (US, UNCOMPILED, "IPOPT")
        for seed, x0 in enumerate(starts if every else starts[:1]):
            outcome, status = (peer(x0), "") if peer else _ours(case, x0, solver)
            verdict = judge(outcome.x)
            fault = judge.fault(outcome.x) if status == "FLAT" else verdict.fault
            yield entry | {
                "solver": solver, "seed": seed, "status": status, "claimed": outcome.claimed,
                "evaluations": outcome.evaluations, "solved": bool(verdict.solved), "fault": fault,
                "objective": verdict.objective, "x": outcome.x.tolist(),
            }  # fmt: skip


def _all_runs(entry: dict[str, str], solvers: list[str], limit: float) -> list[dict[str, Any]]:
    results, solvers = [], [s for s in solvers if s != SINGLE or entry["kind"] in KINDS]
    while solvers:
        results += isolated(runs, entry, solvers, limit=limit)
        solvers = [s for s in solvers if all(row["solver"] != s for row in results)][1:]
    return results


def report(results: list[dict[str, Any]]) -> None:
    def is_perturbed(row: dict[str, Any]) -> bool:
        return row["kind"] == "nlp" and row["seed"] > 0

    for kind, perturbed in [*((kind, False) for kind in reliability.SETS), ("nlp", True)]:
        rows = [r for r in results if r["kind"] == kind and is_perturbed(r) == perturbed]
        total = len({(r["name"], r["seed"]) for r in rows})
        print(f"\n{total} runs of {reliability.SETS[kind]}{' from perturbed starts' * perturbed}")
        ipopt = {(r["name"], r["seed"]): r for r in rows if r["solver"] == "IPOPT" and r["solved"]}
        for solver in EVERYONE:
            if own := [r for r in rows if r["solver"] == solver]:
                _report_solver(solver, own, ipopt)


def _report_solver(solver: str, own: list[dict[str, Any]], ipopt: dict[tuple, Any]) -> None:
    pairs = [(r, ipopt.get((r["name"], r["seed"]))) for r in own if r["solved"]]
    ratios = [max(1, r["evaluations"]) / p["evaluations"] for r, p in pairs if p]
    others = [r for r in own if r["status"] != "FLAT"]
    faults = {
        "false successes": [r for r in own if r["claimed"] and not r["solved"]],
        "right but unclaimed": [r for r in others if r["solved"] and not r["claimed"]],
        "FLAT": [r for r in own if r["status"] == "FLAT"],
    }
    counts = ", ".join(f"{len(rows)} {label}" for label, rows in faults.items())
    share = f"{geometric_mean(ratios):.2f}" if ratios else "-"
    print(f"  {solver:10} {len(pairs)} solved, {counts}, {share} of IPOPT's evaluations")
    if own[0]["kind"] == "symmetric":
        medians = [
            np.median([r["evaluations"] for r in own if r["name"] == name])
            for name in dict.fromkeys(r["name"] for r in own)
        ]
        print(f"    median evaluations {np.array(medians)}, mean {geometric_mean(medians):.1f}")
    if solver not in peers.PEERS:
        for label, rows in (faults | {"failed": [r for r in others if not r["solved"]]}).items():
            names = [r["name"] + f" ({r['fault']})" * bool(r["fault"]) for r in rows]
            print(*[f"    {label}: {', '.join(names)}\n"] * bool(rows), end="")


def draw_profiles(results: list[dict[str, Any]], file: Path) -> None:
    """Dolan and Moré's performance profiles, by evaluations."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    factors = np.geomspace(1, 64, 200)
    for ax, (kind, title) in zip(axes, KINDS.items(), strict=True):
        rows = [r for r in results if r["kind"] == kind and not r["seed"]]
        rows = [r for r in rows if r["solver"] in SOLVERS]
        names = sorted({r["name"] for r in rows})
        cost = np.full((len(SOLVERS), len(names)), np.nan)
        for r in filter(lambda r: r["solved"], rows):
            cost[SOLVERS.index(r["solver"]), names.index(r["name"])] = max(1, r["evaluations"])
        for solver, ratio in zip(SOLVERS, cost / np.fmin.reduce(cost), strict=True):
            ax.semilogx(factors, (ratio <= factors[:, None]).mean(1), label=solver, base=2)
        ax.set(title=f"{len(names)} {title}", xlabel="evaluations, relative to the best solver")
    axes[0].set(ylabel="share solved", ylim=(0, 1.02))
    axes[1].legend(loc="lower right")
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to run; all by default")
    parser.add_argument("--solvers", nargs="+", choices=EVERYONE, default=EVERYONE)
    parser.add_argument("--sets", nargs="+", choices=reliability.SETS, default=reliability.SETS)
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run")
    parser.add_argument("--json", type=Path, help="write every run here")
    parser.add_argument("--plot", type=Path, help="draw the performance profiles here")
    options = parser.parse_args()
    # Workers that share the cores are many times slower when each spins BLAS threads of its own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    entries = [e for e in reliability.catalogue() if e["kind"] in options.sets]
    entries = [e for e in entries if e["name"] in options.names or not options.names]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = pool.map(lambda e: _all_runs(e, list(options.solvers), options.limit), entries)
        results = [row for part in parts for row in part]
    if options.json:
        options.json.write_text(json.dumps(results))
    report(results)
    if options.plot:
        draw_profiles(results, options.plot)


if __name__ == "__main__":
    main()

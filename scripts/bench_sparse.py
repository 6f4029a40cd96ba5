"""The sparse path: beside IPOPT on large problems, and beside the dense path on small ones."""

import argparse
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import peers
from judge import Judge, lagrangian_gradient
from measure import geometric_mean, in_turns, isolated, peak_gib, timed
from problems import awkward, cutest, paper
from problems.registry import INFEASIBLE, NOT_TUNED_ON, REFERENCE, SPARSE, sparse_case
from problems.sparse.algebra import Algebra

import trasm_jax

GROUPS = {
    "reference": [*REFERENCE],
    "tuned": [name for name in SPARSE if name not in {*REFERENCE, *NOT_TUNED_ON, *INFEASIBLE}],
    "untuned": [name for name in SPARSE if name in NOT_TUNED_ON],
}
COMPILED = {"sparse": True, "jit": True}  # `bench_compile.py` times the default, from Python.

Run = tuple[Callable[[], Any], dict[str, Any]]  # A solve, and what its first call showed.


def ours(family: str, size: int) -> Run:
    case = sparse_case(family, size)
    run = functools.partial(trasm_jax.solve, **case.arguments, **COMPILED)
    solution, first = timed(run)
    objective, violation = Judge(case).measure(solution.x)
    return run, {
        "first": first,
        "steps": int(solution.steps),
        "GiB": peak_gib(),
        "objective": objective,
        "violation": violation,
        "claimed": bool(solution.success),
        "status": trasm_jax.Status(int(solution.status)).name,
    }


def casadi_ipopt(family: str, size: int) -> Run:
    import casadi

    algebra = Algebra(casadi, lambda parts: casadi.vertcat(*parts), casadi.sum1)
    warnings.simplefilter("ignore", FutureWarning)  # casadi's, about its NumPy functions
    case = SPARSE[family].build(size, algebra)
    solver, building = timed(lambda: peers.casadi_ipopt(case))
    run = functools.partial(solver, case.x0)
    outcome, first = timed(run)
    objective, violation = Judge(sparse_case(family, size)).measure(outcome.x)
    row = {"first": building + first, "objective": objective, "violation": violation}
    return run, row | {"claimed": outcome.claimed}


def _warm(*runs: Run) -> Iterator[dict[str, Any]]:
    for (_, row), time in zip(runs, in_turns([run for run, _ in runs]), strict=True):
        yield {"warm": time} | row


def side_by_side(family: str, size: int) -> Iterator[dict[str, Any]]:
    return _warm(ours(family, size), casadi_ipopt(family, size))


def tenfold(family: str, size: int) -> Iterator[dict[str, Any]]:
    return _warm(ours(family, size), ours(family, 10 * size))


def on_cutest(name: str, solver: str) -> Iterator[dict[str, Any]]:
    case = cutest.load_large(name)
    arguments, peer = case.arguments, functools.cache(lambda: peers.sparse_ipopt(case))

    def run() -> Any:
        return peer()(case.x0) if solver == "IPOPT" else trasm_jax.solve(**arguments, **COMPILED)

    try:
        found, time = timed(run)
    except ValueError as error:
        yield {"refused": str(error).split(".")[0]}
        return
    x, claimed = found.x, found.claimed if solver == "IPOPT" else found.success
    objective, violation = Judge(case).measure(x)
    row = {
        "n": case.x0.size, "objective": objective, "violation": violation,
        "claimed": bool(claimed), "evaluations": int(found.evaluations), "first": time,
        "warm": timed(run)[1],
    }  # fmt: skip
    if solver != "IPOPT":
        gradient = lagrangian_gradient(case, found)
        row["gradient"] = np.abs(gradient).max() / max(1, np.abs(jax.grad(case.f)(x)).max())
    yield row


def both_paths(entry: dict[str, str]) -> Iterator[tuple[str, float]]:
    own = paper.CASES | awkward.CASES
    case = cutest.load(**entry) if "module" in entry else own[entry["name"]]
    for sparse in (False, True):
        solution = trasm_jax.solve(**case.arguments, sparse=sparse)
        yield trasm_jax.Status(int(solution.status)).name, Judge(case).measure(solution.x)[0]


def _text(row: dict[str, Any]) -> str:
    digits = {"objective": ".9g", "violation": ".0e", "gradient": ".0e", "warm": ".3f"}
    cells = (
        f"{k} {v:{digits.get(k, '.2f' if isinstance(v, float) else '')}}" for k, v in row.items()
    )
    return ", ".join(cells) or "no result"


def _compared(family: str) -> tuple[dict[str, Any], dict[str, Any]]:
    own, peer = isolated(side_by_side, family, SPARSE[family].size)
    print(f"{family}\n  trasm_jax: {_text(own)}\n  IPOPT:     {_text(peer)}", flush=True)
    return own, peer


def families(names: Iterable[str]) -> None:
    ratios = []
    for family in names:
        own, peer = _compared(family)
        excess = (own["objective"] - peer["objective"]) / abs(peer["objective"])
        if own["violation"] > 1e-6 or not own["claimed"] or excess > 1e-4:
            print(f"  not counted: our value is {excess:.1e} above IPOPT's, or is not claimed")
        else:
            ratios.append(peer["warm"] / own["warm"])
    mean, least = geometric_mean(ratios), min(ratios)
    print(f"warm, {mean:.2f} times as fast as IPOPT (geometric mean), and at least {least:.2f}")


def infeasible() -> None:
    for family in INFEASIBLE:
        _compared(family)


def growth() -> None:
    for family in ("control", "smoother", "rocket", "trend"):
        small, big = isolated(tenfold, family, SPARSE[family].size)
        print(f"{family}: {big['warm'] / small['warm']:.1f} times as long at ten times the size")
        print(f"  {_text(small)}\n  {_text(big)}", flush=True)


def large_cutest(names: list[str], limit: float) -> None:
    solvers, ratios = ("trasm_jax", "IPOPT"), []
    for name in names:
        rows = [(isolated(on_cutest, name, solver, limit=limit) or [{}])[0] for solver in solvers]
        feasible = [row.get("violation", np.inf) <= 1e-6 for row in rows]
        best = min((r["objective"] for r, ok in zip(rows, feasible, strict=True) if ok), default=0)
        print(name)
        for solver, row, ok in zip(solvers, rows, feasible, strict=True):
            lowest = ok and row["objective"] <= best + 1e-6 * max(1, abs(best))
            verdict = "lowest" if lowest else "higher" if ok else "failed"
            print(f"  {solver:9} {verdict}: {_text(row)}", flush=True)
        if all(feasible) and all(row["claimed"] for row in rows):
            ratios.append(rows[1]["warm"] / rows[0]["warm"])
    print(f"warm, on the {len(ratios)} that both solve: {geometric_mean(ratios):.2f} times as fast")


def small(stride: int) -> None:
    def same(runs: list[tuple[str, float]]) -> bool:
        if len(runs) < 2 or runs[0][0] != runs[1][0]:
            return False
        return runs[0][0] != "CONVERGED" or np.isclose(runs[0][1], runs[1][1], 1e-6, 1e-6)

    entries = [{"name": name} for name in paper.CASES | awkward.CASES]
    entries += cutest.catalogue()[::stride]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(lambda entry: isolated(both_paths, entry), entries))
    print(f"{sum(map(same, results))} of {len(entries)} have the dense path's status and value")
    for entry, runs in zip(entries, results, strict=True):
        if not same(runs):
            print(f"  {entry['name']}, dense and sparse: {runs}")


def main() -> None:
    parts = [*GROUPS, "infeasible", "growth", "cutest", "small"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--names", nargs="+", default=cutest.LARGE, help="CUTEst problems")
    parser.add_argument("--limit", type=float, default=120, help="seconds for one CUTEst run")
    parser.add_argument("--stride", type=int, default=5, help="between small CUTEst problems")
    options = parser.parse_args()
    for name, group in GROUPS.items():
        if name in options.parts:
            families(group)
    if "infeasible" in options.parts:
        infeasible()
    if "growth" in options.parts:
        growth()
    if "cutest" in options.parts:
        large_cutest(options.names, options.limit)
    if "small" in options.parts:
        small(options.stride)


if __name__ == "__main__":
    main()

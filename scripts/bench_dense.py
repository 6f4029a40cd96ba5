"""Warm dense solves with tens to hundreds of variables, beside the fastest peer that is right."""

import argparse
from collections.abc import Iterator

import peers
from judge import Judge
from measure import geometric_mean, isolated, seconds
from problems import dense

import trasm_jax

US = "trasm_jax"
AGREEMENT = 1e-6


def run(family: str, size: int, solver: str) -> Iterator[tuple[float, float, float]]:
    """The objective, the violation and the time."""
    case = dense.FAMILIES[family](size)
    arguments = case.arguments
    peer = None if solver == US else peers.PEERS[solver](peers.Smooth(case))

    def solve() -> object:
        return peer(case.x0).x if peer else trasm_jax.solve(**arguments).x

    yield *Judge(case).measure(solve()), seconds(solve, least=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=30, help="seconds for a peer's two solves")
    limit, ratios = parser.parse_args().limit, []
    for family, sizes in dense.SIZES.items():
        for size in sizes:
            runs = {US: isolated(run, family, size, US)}
            runs |= {name: isolated(run, family, size, name, limit=limit) for name in peers.PEERS}
            feasible = {
                name: row[0] for name, row in runs.items() if row and row[0][1] <= AGREEMENT
            }
            best = min(row[0] for row in feasible.values())
            slack = AGREEMENT * max(1, abs(best))
            times = {name: row[2] for name, row in feasible.items() if row[0] <= best + slack}
            if US not in times:
                raise RuntimeError(f"wrong answer on {family}({size})")
            cells = ", ".join(f"{name} {1e3 * time:.1f}" for name, time in times.items())
            ours = times.pop(US)
            ratios += [min(times.values()) / ours] if times else []
            verdict = f"{ratios[-1]:.1f} times the fastest peer" if times else "no peer is right"
            print(f"{family}({size}): {verdict}; ms: {cells}", flush=True)
    mean, least = geometric_mean(ratios), min(ratios)
    print(f"{mean:.1f} times as fast (geometric mean), and at least {least:.1f}")


if __name__ == "__main__":
    main()

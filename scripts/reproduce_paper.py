"""Table 1, Fig. 7 and (3.17) of Li's paper, beside both of our methods."""

import jax
from judge import Judge
from problems.paper import CASES, FIGURE_7, TABLE_1

import trasm_jax

METHODS = ("li1994", "boxed")


def solve(name: str, method: str) -> trasm_jax.Solution:
    solution = trasm_jax.solve(**CASES[name].arguments, method=method, jit=False)
    if not Judge(CASES[name])(solution.x).solved:
        raise RuntimeError(f"{method} did not solve {name}: {solution}")
    return solution


def table(title: str, printed: dict[str, int], count: str) -> dict[str, list[int]]:
    """Print and return the paper's count and ours, for each problem."""
    rows = {
        name: [theirs, *(int(getattr(solve(name, method), count)) for method in METHODS)]
        for name, theirs in printed.items()
    }
    totals = [sum(column) for column in zip(*rows.values(), strict=True)]
    for label, cells in {f"\n{title}": ("paper", *METHODS), **rows, "in all": totals}.items():
        print(f"{label:{24 + label.count(chr(10))}}", *(f"{cell:>7}" for cell in cells))
    return rows


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    table("Table 1, steps", TABLE_1, "steps")
    table("Fig. 7, evaluations", FIGURE_7, "evaluations")
    print("\n(3.17), steps. The paper takes 7, and 25 with D alone.")
    for method in (*METHODS, "li1994-d"):
        print(f"{method:24} {solve('modified_rosenbrock', method).steps:7}")


if __name__ == "__main__":
    main()

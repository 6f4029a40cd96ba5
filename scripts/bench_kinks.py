"""Kinks as written, beside CVXPY, and beside IPOPT on the form that one would make by hand.

Each problem has a weight. It is solved once, warm, and then along a path of 1000 weights: by `vmap`
here, and by a loop for the peers. CVXPY's problem has the weight as a Parameter, so that it is
reformulated only once. Only right answers count. The norms, eigenvalues and sorts of
`problems/cones.py` run beside CVXPY alone.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi
import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
from measure import isolated, seconds, timed
from problems import cones

import trasm_jax

PATH = 1000
AGREEMENT = 1e-5

rng = np.random.default_rng(1)
A = rng.normal(size=(100, 20))
b = A @ np.r_[3, -2, 1, 0.5, np.zeros(16)] + 0.5 * rng.normal(size=100)
labels = np.sign(b + rng.normal(size=100))
grid = np.linspace(-1, 1, 101)
BASIS, TARGET = np.polynomial.chebyshev.chebvander(grid, 7), np.exp(grid) * np.sin(3 * grid)


class Problem(NamedTuple):
    """`by_hand(x, t, k)` gives a smooth objective and rows <= 0, with `added` variables t."""

    n: int
    weights: tuple[float, float]
    written: Callable
    convex: Callable
    added: int
    by_hand: Callable


PROBLEMS = {
    "lasso": Problem(
        20, (0.1, 100),
        lambda x, k: ((A @ x - b) ** 2).sum() / 2 + k * jnp.abs(x).sum(),
        lambda x, k: cvxpy.sum_squares(A @ x - b) / 2 + k * cvxpy.norm1(x),
        20,
        lambda x, t, k: (casadi.sumsqr(A @ x - b) / 2 + k * casadi.sum1(t), [x - t, -x - t]),
    ),
    "hinge": Problem(
        20, (0.1, 100),
        lambda x, k: k * x @ x + jax.nn.relu(1 - labels * (A @ x)).sum(),
        lambda x, k: k * cvxpy.sum_squares(x) + cvxpy.sum(cvxpy.pos(1 - (labels * A.T).T @ x)),
        100,
        lambda x, t, k: (k * casadi.sumsqr(x) + casadi.sum1(t), [1 - (labels * A.T).T @ x - t, -t]),
    ),
    "minimax": Problem(
        8, (1e-3, 1),
        lambda x, k: jnp.abs(BASIS @ x - TARGET).max() + k * x @ x,
        lambda x, k: cvxpy.norm_inf(BASIS @ x - TARGET) + k * cvxpy.sum_squares(x),
        1,
        lambda x, t, k: (
            t + k * casadi.sumsqr(x), [BASIS @ x - TARGET - t, TARGET - BASIS @ x - t]
        ),
    ),
}  # fmt: skip


def _cvxpy(problem: Problem) -> Callable[[float], np.ndarray]:
    x, k = cvxpy.Variable(problem.n), cvxpy.Parameter(nonneg=True)
    program = cvxpy.Problem(cvxpy.Minimize(problem.convex(x, k)))

    def run(weight: float) -> Any:
        k.value = weight
        program.solve(cvxpy.CLARABEL)
        return x.value

    return run


def _ipopt(problem: Problem) -> Callable[[float], np.ndarray]:
    x, t, k = casadi.SX.sym("x", problem.n), casadi.SX.sym("t", problem.added), casadi.SX.sym("k")
    f, rows = problem.by_hand(x, t, k)
    program = {"x": casadi.vertcat(x, t), "p": k, "f": f, "g": casadi.vertcat(*rows)}
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("solver", "ipopt", program, quiet)
    return lambda weight: np.ravel(solver(x0=0, p=weight, ubg=0)["x"])[: problem.n]


def compare(name: str) -> Iterator[tuple[str, float, float, float]]:
    problem = PROBLEMS[name]
    weights, x0 = np.geomspace(*problem.weights, PATH), np.zeros(problem.n)

    def ours(weight: Any) -> jax.Array:
        return trasm_jax.solve(problem.written, x0=x0, args=(weight,)).x

    results = {}
    solvers = {"trasm_jax": ours, "CVXPY": _cvxpy(problem), "IPOPT": _ipopt(problem)}
    for solver, run in solvers.items():
        path = jax.vmap(ours) if run is ours else lambda ks, run=run: np.array([*map(run, ks)])
        run(weights[PATH // 2])
        if run is ours:
            jax.block_until_ready(path(weights))
        once = seconds(lambda run=run: run(weights[PATH // 2]))
        points, time = timed(lambda path=path: path(weights))
        results[solver] = once, time, jax.vmap(problem.written)(points, weights)
    best = np.min([values for *_, values in results.values()], axis=0)
    for solver, (once, time, values) in results.items():
        yield solver, once, time, float(np.mean(values <= best * (1 + AGREEMENT)))


def long_sum(rows: int = 100_000) -> Iterator[tuple[float, float]]:
    """A sum of absolute values in f, and the same terms in c."""
    t = np.linspace(0, 10, rows)
    y = 2 * np.exp(-0.3 * t) + 0.1 + 0.05 * np.random.default_rng(0).standard_t(2, rows)

    def residuals(p: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    forms = {"f": lambda p: jnp.abs(residuals(p)).sum()}, {"c": residuals}
    solves = [lambda form=form: trasm_jax.solve(**form, x0=[1.0, 1, 0]).objective for form in forms]
    np.testing.assert_allclose(*(solve() for solve in solves), rtol=1e-10)
    yield seconds(solves[0], 2), seconds(solves[1], 2)


def cone(name: str, *size: int) -> Iterator[str]:
    case = cones.CASES[name](np.random.default_rng(0), *size)
    objective, constraints = case.convex(cvxpy)
    program = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    runs = (
        lambda: trasm_jax.solve(**case.arguments, jit=True),
        lambda: program.solve(cvxpy.CLARABEL),
    )
    solution, best = (run() for run in runs)
    own, peer = (seconds(run, least=1) for run in runs)
    yield (
        f"{name:18} {size or ''} {1e3 * own:8.2f} ms, CVXPY {1e3 * peer:8.2f} ms ({peer / own:.2f} "
        f"times ours), {solution.steps} steps, success {solution.success}, "
        f"{solution.objective / best - 1:.0e} above"
    )


def group_path() -> Iterator[str]:
    case, weight = cones.group_lasso(np.random.default_rng(0)), cvxpy.Parameter(nonneg=True)
    program = cvxpy.Problem(cvxpy.Minimize(case.convex(cvxpy, weight)[0]))
    weights = np.geomspace(0.1, 200, PATH)
    ours = jax.vmap(lambda k: trasm_jax.solve(**case.arguments | {"args": (k,)}))

    def theirs(k: float) -> Any:
        weight.value = k
        return program.solve(cvxpy.CLARABEL)

    jax.block_until_ready((ours(weights), theirs(1.0)))
    (found, own), (best, peer) = (
        timed(lambda: ours(weights)),
        timed(lambda: [*map(theirs, weights)]),
    )
    right = found.success & (found.objective <= np.array(best) * (1 + AGREEMENT))
    yield f"a group-lasso path: {own:.2f} s, CVXPY {peer:.2f} s, {right.mean():.1%} right"


def main() -> None:
    parts = ["pieces", "cones", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sides", nargs="+", type=int, default=[16, 100, 200], help="in pixels")
    options = parser.parse_args()
    if "pieces" in options.parts:
        pieces()
    if "cones" in options.parts:
        for name in cones.CASES:
            print(*isolated(cone, name), flush=True)
        print(*isolated(group_path), flush=True)
    for side in options.sides * ("growth" in options.parts):
        print(*isolated(cone, "denoising", side, limit=120) or [f"{side}: no result"], flush=True)


def pieces() -> None:
    for name in PROBLEMS:
        rows = isolated(compare, name)
        for solver, once, path, right in rows:
            print(
                f"{name:8} {solver:10} one solve {1e3 * once:6.2f} ms ({once / rows[0][1]:4.1f} "
                f"times ours), the path {path:5.2f} s ({path / rows[0][2]:4.1f}), {right:.1%} right"
            )
    ((in_f, in_c),) = isolated(long_sum)
    print(f"100 000 terms: {in_f:.3f} s in f, {in_f / in_c:.2f} times the {in_c:.3f} s in c")


if __name__ == "__main__":
    main()

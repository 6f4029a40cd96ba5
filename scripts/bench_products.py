"""Problems with many variables and a dense Hessian, beside solvers that form no Hessian either.

Each solver runs in a fresh process. A peer has two times: until it stops by its own test, and until
it first evaluates a point that is right, which it has no way to know.
"""

import argparse
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from judge import lagrangian_gradient
from measure import geometric_mean, isolated, peak_gib, timed
from peers import IPYOPT_OPTIONS, _into
from problems import Case
from problems.registry import DENSE_HESSIAN, NOT_TUNED_ON
from scipy import optimize, sparse

import trasm_jax
from trasm_jax._program.prepare import prepare

ACCURACY = 1e-6
MANY = 10**6  # iterations, so that only the time limits a peer
TUNED_ON = [name for name in DENSE_HESSIAN if name not in NOT_TUNED_ON]
LIMITED_MEMORY = {"hessian_approximation": "limited-memory", "max_iter": MANY}


def built(name: str, *size: int) -> Case:
    if name == "bounds_alone":
        return dataclasses.replace(built("deblurring"), eq=None, best=-np.inf)
    return DENSE_HESSIAN[name](*size)


def measures(case: Case) -> Callable[[Any], tuple[float, float]]:
    """The objective and the violation, from the problem's own functions."""

    @jax.jit
    def both(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        c, eq, ineq = (jnp.ravel(fn(x)) if fn else x[:0] for fn in (case.c, case.eq, case.ineq))
        unmet = jnp.concatenate([jnp.abs(eq), ineq, case.box[0] - x, x - case.box[1]])
        return case.f(x) + jnp.abs(c).sum(), unmet.max(initial=0)

    return lambda x: tuple(map(float, both(x)))


def ours(name: str, size: tuple[int, ...], options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    case = built(name, *size)
    arguments = case.arguments | {"sparse": case.c is not None} | options
    (_, first), (found, warm) = (timed(lambda: trasm_jax.solve(**arguments)) for _ in range(2))
    value, violation = measures(case)(found.x)
    status = trasm_jax.Status(int(found.status)).name
    yield {
        "status": status, "steps": int(found.steps), "first": first, "warm": warm,
        "GiB": peak_gib(), "value": value, "violation": violation,
    }  # fmt: skip


class FirstOrder:
    """The case in z = (x, p, q), with c = p - q. Rows are c - p + q, eq, then ineq."""

    def __init__(self, case: Case) -> None:
        program, inputs = prepare(**case.arguments, hessian="products", sparse=case.c is not None)
        problem = program.problem(inputs.parameters, None)
        n, k, equalities, _ = problem.sizes[:4]
        self.n, self.m, m = n, problem.sizes.m, problem.sizes.m
        self.lower, self.upper = (
            np.r_[s, np.full(2 * k, v)] for s, v in zip(case.box, (0, np.inf), strict=True)
        )
        self.row_lower = np.where(np.arange(m) < k + equalities, 0, -np.inf)
        pattern = getattr(problem.blank(np.zeros(n)).jacobian, "pattern", None)
        column, row = (
            (pattern.columns, pattern.rows) if pattern else np.divmod(np.arange(n * m), m or 1)
        )
        self.index = np.r_[row, np.tile(np.arange(k), 2)], np.r_[column, n + np.arange(2 * k)]

        def objective(z: jax.Array) -> jax.Array:
            return case.f(z[:n]) + z[n:].sum()

        def rows(z: jax.Array) -> jax.Array:
            return problem.rows(z[:n]).at[:k].add(z[n + k :] - z[n : n + k])

        def entries(z: jax.Array) -> jax.Array:
            own = problem.evaluate(z[:n]).jacobian.values.ravel()
            return jnp.concatenate([own, -jnp.ones(k), jnp.ones(k)])

        def curved(function: Callable) -> Callable:
            return lambda z, v, *y: jax.jvp(lambda z: jax.grad(function)(z, *y), (z,), (v,))[1]

        self.objective, self.gradient = jax.jit(objective), jax.jit(jax.grad(objective))
        self.both = jax.jit(jax.value_and_grad(objective))
        self.rows, self.entries = jax.jit(rows), jax.jit(entries)
        self.hessp = jax.jit(curved(objective))
        self.rows_hessp = jax.jit(curved(lambda z, y: y @ rows(z)))
        z = np.r_[np.clip(case.x0, *case.box), np.zeros(2 * k)]
        c = np.asarray(self.rows(z))[:k]
        self.start = z = np.r_[z[:n], np.maximum(c, 0), np.maximum(-c, 0)]
        for function in (self.objective, self.gradient, self.both, self.entries):
            function(z)
        jax.block_until_ready((self.hessp(z, z), self.rows_hessp(z, z, np.zeros(m))))


def ipopt(p: FirstOrder, seen: Callable, late: Callable) -> Any:
    import ipyopt

    none = np.zeros(0, int), np.zeros(0, int)
    solver = ipyopt.Problem(
        len(p.start), p.lower, p.upper, p.m, p.row_lower, np.zeros(p.m), p.index, none,
        lambda z: float(p.objective(z)), _into(lambda z: p.gradient(seen(z))), _into(p.rows),
        _into(p.entries), intermediate_callback=lambda *_: not late(),
        ipopt_options=IPYOPT_OPTIONS | LIMITED_MEMORY,
    )  # fmt: skip
    return solver.solve(p.start.copy())[0]


def trust_constr(p: FirstOrder, seen: Callable, late: Callable) -> Any:
    def curvature(z: Any, y: Any) -> Any:
        times = lambda v: np.array(p.rows_hessp(z, np.ravel(v).astype(float), y))  # noqa: E731
        return sparse.linalg.LinearOperator((len(z),) * 2, times, dtype=float)

    def jacobian(z: Any) -> Any:
        return sparse.csr_array((np.array(p.entries(z)), p.index), (p.m, len(z)))

    rows = optimize.NonlinearConstraint(
        lambda z: np.array(p.rows(z)), p.row_lower, 0, jacobian, curvature
    )
    return optimize.minimize(
        lambda z: float(p.objective(z)), p.start, method="trust-constr",
        jac=lambda z: np.array(p.gradient(seen(z))),
        hessp=lambda z, v: np.array(p.hessp(z, v.astype(float))),
        bounds=optimize.Bounds(p.lower, p.upper), constraints=[rows] * bool(p.m),
        callback=lambda *_: late(), options={"maxiter": MANY},
    ).x  # fmt: skip


def lbfgsb(p: FirstOrder, seen: Callable, _: Callable) -> Any:
    return optimize.minimize(
        lambda z: jax.tree.map(np.array, p.both(seen(z))), p.start, method="L-BFGS-B", jac=True,
        bounds=optimize.Bounds(p.lower, p.upper),
    ).x  # fmt: skip


PEERS = {"IPOPT": ipopt, "trust-constr": trust_constr, "L-BFGS-B": lbfgsb}


def peer(name: str, solver: str, best: float, limit: float) -> Iterator[tuple[float, float, bool]]:
    """A peer's two times, which leave out the judging, and whether its answer is right."""
    case = built(name)
    problem, measure = FirstOrder(case), measures(case)

    def is_right(z: Any) -> bool:
        value, violation = measure(z[: problem.n])
        return abs(value - best) <= ACCURACY * abs(best) and violation <= ACCURACY

    is_right(problem.start)
    began, first_right = time.perf_counter(), np.inf

    def seen(z: Any) -> Any:
        nonlocal began, first_right
        now = time.perf_counter()
        if first_right == np.inf and is_right(z):
            first_right = now - began
        began += time.perf_counter() - now
        return z

    z = PEERS[solver](problem, seen, lambda: time.perf_counter() - began > limit)
    yield min(time.perf_counter() - began, limit), min(first_right, limit), is_right(z)


def shown(label: str, name: str, *size: int, **options: Any) -> dict[str, Any]:
    (row,) = isolated(ours, name, size, options)
    text = "{status}, {steps} steps, first {first:.1f} s, warm {warm:.2f} s, {GiB:.2f} GiB, "
    print(f"{label}: {text.format(**row)}{row['value']:.10g}, violation {row['violation']:.0e}")
    return row


def beside_peers(options: argparse.Namespace) -> None:
    ratios: dict[str, list[Any]] = {}
    for name in options.names:
        best = built(name).best
        shown(f"{name}, jit=False", name, hessian="products", jit=False)
        row = shown(name, name, hessian="products")
        known = np.isfinite(best)
        print(*[f"    error {abs(row['value'] / best - 1):.0e}\n"] * int(known), end="")
        solvers = [s for s in options.peers if known != (s == "L-BFGS-B") and name != "heat_sink"]
        for solver in solvers:
            arguments = name, solver, best if known else row["value"], options.limit
            runs = isolated(peer, *arguments, limit=2 * options.limit + 20)
            stop, first, right = runs[0] if runs else (options.limit, options.limit, False)
            print(f"    {solver}: stops at {stop:.2f} s, right {right}, first right at {first:.2f}")
            ratios.setdefault(solver, []).append((stop / row["warm"], first / row["warm"]))
    for solver, pairs in ratios.items():
        stop, first = map(geometric_mean, zip(*pairs, strict=True))
        print(f"{solver} takes at least {stop:.2f} times as long, and {first:.2f} to be right")


def first_try(name: str) -> Iterator[str]:
    """Solve with no option but `sparse` for l1 terms, and judge by JAX's derivatives."""
    case = built(name)
    found, seconds = timed(lambda: trasm_jax.solve(**case.arguments, sparse=case.c is not None))
    value, violation = measures(case)(found.x)
    left = np.abs(lagrangian_gradient(case, found)).max() / np.abs(jax.grad(case.f)(case.x0)).max()
    yield (
        f"{trasm_jax.Status(int(found.status)).name}, {found.steps} steps, {seconds:.0f} s, "
        f"{peak_gib():.2f} GiB, {value:.10g}, violation {violation:.0e}, gradient {left:.0e}"
    )


def untuned(options: argparse.Namespace) -> None:
    for name in sorted(NOT_TUNED_ON & DENSE_HESSIAN.keys()):
        lines = isolated(first_try, name, limit=5 * options.limit)
        print(f"{name}:", *lines or ["not done in time"], flush=True)


def growth(_: argparse.Namespace) -> None:
    small, large = (shown(f"{side}×{side} pixels", "deblurring", side) for side in (128, 512))
    print(f"16 times the variables take {large['warm'] / small['warm']:.1f} times as long")


def beside_the_matrix(_: argparse.Namespace) -> None:
    for name, size in (
        ("factor_portfolio", 1000),
        ("factor_portfolio", 5000),
        ("deblurring", 32),
        ("deblurring", 70),
    ):
        for hessian in ("exact", "products"):
            shown(f"{name}({size}), {hessian}", name, size, hessian=hessian, method="centred")


def main() -> None:
    parts = {
        "peers": beside_peers,
        "growth": growth,
        "matrix": beside_the_matrix,
        "untuned": untuned,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TUNED_ON, "bounds_alone"])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=[*PEERS])
    parser.add_argument("--limit", type=float, default=30, help="seconds for a peer")
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()

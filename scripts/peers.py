"""IPOPT, Uno's filterSQP and SciPy's SLSQP on a `Case`, with exact jitted JAX derivatives.

None of them takes l1 terms, so each is given c(x) = p - q with p, q >= 0 and the cost p + q.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from problems import Case
from scipy.optimize import Bounds, minimize

MAX_ITERATIONS = 1000
IPYOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": MAX_ITERATIONS,
    "check_derivatives_for_naninf": "yes",  # Without it, a NaN crashes the linear solver.
}


class Outcome(NamedTuple):
    """`evaluations` counts calls of the objective."""

    x: np.ndarray
    claimed: bool
    evaluations: int


class Smooth:
    """The case as a smooth program in z = (x, p, q). Rows are c - p + q, eq, then ineq."""

    def __init__(self, case: Case) -> None:
        n = self.n = np.size(case.x0)
        x0 = np.asarray(case.x0, float)
        kinds = (case.c, case.eq, case.ineq)
        k, equalities, inequalities = (jax.eval_shape(fn, x0).size if fn else 0 for fn in kinds)
        self.k, self.m, self.size = k, k + equalities + inequalities, n + 2 * k
        self.equalities = k + equalities
        self.row_lower = np.r_[np.zeros(self.equalities), np.full(inequalities, -np.inf)]
        self.lower = np.r_[case.box[0], np.zeros(2 * k)]
        self.upper = np.r_[case.box[1], np.full(2 * k, np.inf)]
        self.evaluations = 0

        def objective(z: jax.Array) -> jax.Array:
            return (case.f(z[:n]) if case.f else 0.0) + z[n:].sum()

        def stack(x: jax.Array) -> jax.Array:
            return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(fn(x)) for fn in kinds if fn)])

        def jacobian(z: jax.Array) -> jax.Array:
            dense = (jax.jacfwd if self.m >= n else jax.jacrev)(stack)(z[:n])
            return jnp.concatenate([dense.ravel(), -jnp.ones(k), jnp.ones(k)])

        def hessian(z: jax.Array, y: jax.Array, factor: jax.Array) -> jax.Array:
            full = jax.hessian(lambda x: factor * objective(x) + y @ stack(x))(z[:n])
            return full[self.hessian_index]

        row, column = np.divmod(np.arange(self.m * n), n)
        slack = np.arange(k)
        self.jacobian_index = (np.r_[row, slack, slack], np.r_[column, n + np.arange(2 * k)])
        self.hessian_index = np.tril_indices(n)
        self._objective = jax.jit(objective)
        self.gradient = jax.jit(jax.grad(objective))
        self.rows = jax.jit(lambda z: stack(z[:n]).at[:k].add(z[n + k :] - z[n : n + k]))
        self.jacobian = jax.jit(jacobian)
        self.hessian = jax.jit(hessian)

    def objective(self, z: np.ndarray) -> float:
        self.evaluations += 1
        return float(self._objective(z))

    def start(self, x0: Any) -> np.ndarray:
        self.evaluations = 0
        z = np.clip(np.r_[x0, np.zeros(2 * self.k)], self.lower, self.upper)
        c = np.asarray(self.rows(z))[: self.k] if self.k else np.zeros(0)
        return np.r_[z[: self.n], np.maximum(c, 0), np.maximum(-c, 0)]

    def outcome(self, z: Any, claimed: bool) -> Outcome:
        return Outcome(np.array(z)[: self.n], bool(claimed), self.evaluations)


def _into(function: Callable) -> Callable:
    """Adapt a function to a C-style callback, which fills its last argument."""

    def fill(*arguments: Any) -> None:
        arguments[-1][:] = function(*arguments[:-1])

    return fill


def ipopt(p: Smooth) -> Callable[[Any], Outcome]:
    import ipyopt

    solver = ipyopt.Problem(
        p.size, p.lower, p.upper, p.m, p.row_lower, np.zeros(p.m),
        p.jacobian_index, p.hessian_index,
        p.objective, _into(p.gradient), _into(p.rows), _into(p.jacobian), _into(p.hessian),
        ipopt_options=IPYOPT_OPTIONS,
    )  # fmt: skip

    def run(x0: Any) -> Outcome:
        z, _, status = solver.solve(p.start(x0))
        return p.outcome(z, status in (0, 1))

    return run


def uno(p: Smooth) -> Callable[[Any], Outcome]:
    unopy: Any = __import__("unopy")

    model = unopy.Model(unopy.PROBLEM_NONLINEAR, p.size, p.lower, p.upper, 0)
    model.set_objective(unopy.MINIMIZE, p.objective, _into(p.gradient))
    if p.m:
        model.set_constraints(
            p.m, _into(p.rows), p.row_lower, np.zeros(p.m),
            len(p.jacobian_index[0]), *p.jacobian_index, _into(p.jacobian),
        )  # fmt: skip
    hessian = _into(lambda z, factor, y: p.hessian(z, y, factor))
    entries = len(p.hessian_index[0])
    model.set_lagrangian_hessian(entries, unopy.LOWER_TRIANGLE, *p.hessian_index, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    solver.set_option("logger", "SILENT")
    solver.set_option("max_iterations", MAX_ITERATIONS)

    def run(x0: Any) -> Outcome:
        model.set_initial_primal_iterate(p.start(x0))
        result = solver.optimize(model)
        return p.outcome(
            result.primal_solution, result.solution_status.name == "FEASIBLE_KKT_POINT"
        )

    return run


def slsqp(p: Smooth) -> Callable[[Any], Outcome]:
    def jacobian(z: np.ndarray) -> np.ndarray:
        dense = np.zeros((p.m, p.size))
        dense[p.jacobian_index] = p.jacobian(z)
        return dense

    def constraint(kind: str, part: slice) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: -np.asarray(p.rows(z))[part],
            "jac": lambda z: -jacobian(z)[part],
        }

    parts = {"eq": slice(0, p.equalities), "ineq": slice(p.equalities, p.m)}
    constraints = [constraint(kind, part) for kind, part in parts.items() if part.stop > part.start]

    def run(x0: Any) -> Outcome:
        result = minimize(
            p.objective,
            p.start(x0),
            jac=lambda z: np.array(p.gradient(z)),
            method="SLSQP",
            bounds=Bounds(p.lower, p.upper),  # pyright: ignore[reportArgumentType]
            constraints=constraints,
            options={"maxiter": MAX_ITERATIONS, "ftol": 1e-10},
        )
        return p.outcome(result.x, result.success)

    return run


PEERS = {"IPOPT": ipopt, "Uno": uno, "SLSQP": slsqp}


def casadi_ipopt(case: Case) -> Callable[[Any], Outcome]:
    """IPOPT with casadi's own sparse derivatives. The case's functions must accept its symbols."""
    import casadi

    n = np.size(case.x0)
    x = casadi.SX.sym("x", n)
    c, eq, ineq = (fn(x) if fn else casadi.SX(0, 1) for fn in (case.c, case.eq, case.ineq))
    k = c.numel()
    p, q = casadi.SX.sym("p", k), casadi.SX.sym("q", k)
    program = {
        "x": casadi.vertcat(x, p, q),
        "f": (case.f(x) if case.f else 0) + casadi.sum1(p + q),
        "g": casadi.vertcat(c - p + q, eq, ineq),
    }
    options = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": MAX_ITERATIONS},
    }
    solver, terms = casadi.nlpsol("peer", "ipopt", program, options), casadi.Function("c", [x], [c])
    limits = {
        "lbx": np.r_[case.box[0], np.zeros(2 * k)],
        "ubx": np.r_[case.box[1], np.full(2 * k, np.inf)],
        "lbg": np.r_[np.zeros(k + eq.numel()), np.full(ineq.numel(), -np.inf)],
        "ubg": 0,
    }

    def run(x0: Any) -> Outcome:
        first = np.ravel(terms(x0))
        z = solver(x0=np.r_[x0, np.maximum(first, 0), np.maximum(-first, 0)], **limits)["x"]
        return Outcome(np.ravel(z)[:n], solver.stats()["success"], solver.stats()["n_call_nlp_f"])

    return run


def sparse_ipopt(case: Case) -> Callable[[Any], Outcome]:
    """IPOPT on a program without l1 terms, with the same coloured derivatives that we use."""
    import ipyopt

    from trasm_jax._derivatives.matrix_free import ProductStorage
    from trasm_jax._program.prepare import prepare

    program, inputs = prepare(**case.arguments, sparse=True)
    problem, storage = program.problem(inputs.parameters, None), program.storage
    if isinstance(storage, ProductStorage):
        raise ValueError("The Hessian's pattern is too full for IPOPT to be given it.")
    jacobian, hessian, sizes = storage._jacobian, storage._hessian, problem.sizes
    triangle, calls = hessian.rows >= hessian.columns, []
    values = jax.jit(lambda x: problem.functions(x, problem.parameters))

    def objective(x: np.ndarray) -> float:
        calls.append(None)
        return float(values(x)[0])

    def second(x: jax.Array, y: jax.Array, factor: jax.Array) -> jax.Array:
        gradient = jax.grad(lambda x: factor * values(x)[0] + y @ values(x)[1])
        return storage.hessian(gradient, x, None).values[triangle]

    derivatives = (
        lambda x: problem.evaluate(x).gradient,
        problem.rows,
        lambda x: problem.evaluate(x).jacobian.values,
        second,
    )
    row_lower = np.r_[np.zeros(sizes.equalities), np.full(sizes.inequalities, -np.inf)]
    solver = ipyopt.Problem(
        sizes.n, *case.box, sizes.m, row_lower, np.zeros(sizes.m),
        (jacobian.rows, jacobian.columns), (hessian.rows[triangle], hessian.columns[triangle]),
        objective, *(_into(jax.jit(function)) for function in derivatives),
        ipopt_options=IPYOPT_OPTIONS,
    )  # fmt: skip

    def run(x0: Any) -> Outcome:
        calls.clear()
        x, _, status = solver.solve(np.array(x0, float))
        return Outcome(x, status in (0, 1), len(calls))

    return run

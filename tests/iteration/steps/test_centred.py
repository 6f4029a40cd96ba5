"""The centred step keeps the promises of the boxed one."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow, solve
from judge import Judge, lagrangian_gradient
from problems import awkward, dense, paper
from problems.registry import REFERENCE, sparse_case
from scipy.optimize import linprog

import trasm_jax
from trasm_jax import Status
from trasm_jax._iteration.steps.centred import turns
from trasm_jax._program.prepare import prepare

FURTHER = ["chain", "cam", "bearing", "robot", "battery", *sorted({*REFERENCE} - {"opf118"})]
RATIONAL = [
    (np.exp, 3, 3),
    (lambda t: np.log(1.5 + t), 3, 2),
    (lambda t: np.arctan(2 * t + 1), 3, 2),
]
N = 6
BOX = np.full(N, -2.0), np.full(N, 2.0)


def program(seed):
    rng = np.random.default_rng(seed)
    shapes = dict(g=N, C=(5, N), d=5, E=(2, N), G=(4, N))
    data = {key: rng.normal(size=shape) for key, shape in shapes.items()}
    inside = rng.uniform(-1, 1, N)
    return data | dict(e=data["E"] @ inside, h=data["G"] @ inside + 0.3, H=np.zeros((N, N)))


def objective(x, p):
    return p["g"] @ x + x @ p["H"] @ x / 2


FUNCTIONS = dict(
    f=objective,
    c=lambda x, p: p["C"] @ x - p["d"],
    eq=lambda x, p: p["E"] @ x - p["e"],
    ineq=lambda x, p: p["G"] @ x - p["h"],
)


def centred(p, bounds=BOX, **options):
    return solve(**FUNCTIONS, x0=np.zeros(N), bounds=bounds, args=(p,), method="centred", **options)


def only(**parts):
    """A program of the same shapes, with every other row void."""
    return jax.tree.map(np.zeros_like, program(0)) | {"h": np.ones(4)} | parts


def test_random_linear_programs_agree_with_linprog():
    for seed in range(30):
        p, t = program(seed), -np.eye(5)
        rows = np.block([[p["C"], t], [-p["C"], t], [p["G"], np.zeros((4, 5))]])
        known = linprog(
            np.r_[p["g"], np.ones(5)], rows, np.r_[p["d"], -p["d"], p["h"]],
            np.c_[p["E"], np.zeros((2, 5))], p["e"], [(-2, 2)] * N + [(0, None)] * 5,
        )  # fmt: skip
        found = centred(p)
        assert found.success and found.steps <= 25
        close((found.x, found.multipliers.ineq), (known.x[:N], -known.ineqlin.marginals[10:]))
        np.testing.assert_array_equal(np.abs(found.x) == 2, np.abs(known.x[:N]) == 2)
        assert (found.multipliers.ineq[known.ineqlin.residual[10:] > 1e-4] == 0).all()


def test_a_saddle_is_left():
    found = centred(only(H=np.diag([1.0, 1, 1, 1, 1, -1])))
    assert found.success
    close(found.objective, -2)


def test_a_saddle_behind_barely_active_bounds_is_left():
    """Gould and Toint's example, in which the central path leads to the saddle at zero."""
    z = np.eye(N)[0] - 1 / N
    hessian = np.eye(N) - 1.5 * np.outer(z, z) / (z @ z)
    found = centred(only(H=hessian), bounds=(0 * BOX[0], BOX[1]))
    assert found.success and objective(np.asarray(found.x), only(H=hessian)) < -0.4


def test_infeasible_and_unbounded_problems_are_named():
    wall = np.eye(N)[:1] * [[1], [-1], [0], [0]]
    found = centred(only(G=wall, h=np.array([-1.0, -1, 1, 1])))
    assert found.status == Status.INFEASIBLE and found.steps < 60
    assert centred(only(g=-np.ones(N)), (BOX[0], np.inf + BOX[1])).status == Status.UNBOUNDED


def test_a_variable_that_nothing_holds_does_not_run_away():
    found = centred(only(g=np.eye(N)[0]), (0 * BOX[0], np.inf + BOX[1]))
    assert found.success and found.x[0] == 0 and found.x.max() < 100


def test_a_row_that_is_level_at_the_start_is_not_scaled_up():
    x0 = np.full(N, 1e-30)
    options = dict(ineq=lambda x: x**2 - 1, method="centred")
    found = solve(lambda x: jnp.sum((x - 2) ** 2), x0=x0, **options)
    assert found.success and found.steps <= 25
    close(found.x, np.ones(N))


@pytest.mark.parametrize("start", [0.3, 0.3 + 1e-12])
def test_a_start_at_the_objectives_own_minimum_is_not_scaled_up(start):
    """Find the distribution of most entropy, among those with enough weight in one place."""
    found = solve(
        lambda x: jnp.sum(x * jnp.log(x / 0.3) - x), x0=np.full(N, start), bounds=(1e-9, None),
        ineq=lambda x: (x[0] - 3) ** 2 - 1, method="centred",
    )  # fmt: skip
    assert found.success and found.steps <= 15
    close(found.x, [2] + [0.3] * (N - 1))


def test_a_warm_start_is_cheap():
    p = program(1) | {"H": np.eye(N)}
    moved = p | {"g": p["g"] + 1e-3}
    first, cold = centred(p), centred(moved)
    again, warm = centred(p, warm_start=first), centred(moved, warm_start=first)
    close((again.x, warm.x), (first.x, cold.x))
    assert again.steps <= 1 and warm.success and warm.steps < 0.7 * cold.steps


@pytest.mark.parametrize("change", [1e-6, 1e-4, 1e-2])
def test_a_warm_start_on_its_bounds_is_not_given_up(change):
    problem = dense.portfolio(60).arguments
    cost = problem["f"]
    problem |= {"f": lambda x, shift: cost(x + shift), "eq": lambda x, _: x.sum() - 1}
    first = solve(**problem, args=(np.zeros(60),))
    assert (first.x == 0).sum() > 5
    shift = change * np.random.default_rng(0).normal(size=60) / 60
    cold, warm = (solve(**problem, args=(shift,), warm_start=start) for start in (None, first))
    close(warm.objective, cold.objective)
    assert warm.success and warm.steps <= cold.steps / 2


@pytest.mark.slow
def test_derivatives_and_batches():
    p = program(2) | {"H": np.eye(N)}

    def answer(k):
        return centred(p | {"g": k * p["g"]}).x

    ahead, behind = jax.vmap(answer)(jnp.array([1 + 1e-5, 1 - 1e-5]))
    close(jax.jacfwd(answer)(1.0), (ahead - behind) / 2e-5, 1e-5)


@pytest.mark.slow
def test_nothing_is_evaluated_outside_the_bounds_and_the_history_is_the_users_own():
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return jnp.max(jnp.abs(x - jnp.arange(4.0))) + jnp.sqrt(x).sum() / 10

    found = solve(f, x0=np.full(4, 5.0), bounds=(0.5, 2), method="centred", history=True)
    assert found.success and np.min(seen) >= 0.5 and np.max(seen) <= 2
    path = found.history.x[: found.steps + 1]
    close(found.history.objective[: found.steps + 1], np.array([f(x) for x in path]))
    close(found.x, [0.5, 0.5, 1, 2])


@pytest.mark.parametrize("name", slow("bard", "rosenbrock_10", *list(awkward.CASES)[::3]))
def test_small_problems_end_as_with_the_boxed_step(name):
    case = (paper.CASES | awkward.CASES)[name]
    boxed, found = (solve(**case.arguments, method=method) for method in ("boxed", "centred"))
    assert found.status == boxed.status
    assert not found.success or Judge(case)(found.x).solved


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["trend", "opf118", *slow("rocket", "rocket 10000", "picture", *FURTHER)]
)
def test_large_problems_take_few_steps_and_few_callbacks(name, monkeypatch):
    """The rocket's equalities hold variables on their bounds, which tells on a fine grid."""
    family, _, size = name.partition(" ")
    ldl = pytest.importorskip("trasm_jax._kernels.ldl")
    calls, on_host = [], ldl.SaddleSystem.solve
    monkeypatch.setattr(ldl.SaddleSystem, "solve", lambda *a: calls.append(0) or on_host(*a))
    case = sparse_case(family, None if family in REFERENCE else int(size or 900))
    found = solve(**case.arguments, sparse=True)
    assert found.success and found.steps <= 70 and len(calls) <= 4 * found.steps + 10
    assert Judge(case).measure(found.x)[1] < 1e-8
    slope = max(1, np.abs(jax.grad(case.f)(found.x)).max()) if case.f else 1
    assert np.abs(lagrangian_gradient(case, found)).max() < 1e-6 * slope
    if family in REFERENCE:
        np.testing.assert_allclose(found.objective, case.best, rtol=1e-4)


@pytest.mark.thorough
def test_a_step_that_raises_the_barrier_function_is_no_progress_without_constraints():
    pytest.importorskip("qdldl")
    case = sparse_case("obstacle", 10_000)
    found = solve(**case.arguments, sparse=True)
    assert found.success and found.steps <= 30
    assert np.abs(lagrangian_gradient(case, found)).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "best"),
    [
        ("beam", 1000, 63665.1),  # Its rows integrate twice.
        ("climate", 1200, 1.668508),  # A state grazes its bound.
        # Its Hessian vanishes with its multipliers.
        pytest.param("orbit", 600, -1.52527, marks=pytest.mark.slow),
        # Long steps raise the violation near the end.
        pytest.param("fermenter", 800, -254.6587, marks=pytest.mark.slow),
    ],
)
def test_a_badly_conditioned_model_does_not_end_in_a_crawl(name, size, best):
    pytest.importorskip("qdldl")
    case = sparse_case(name, size)
    found = solve(**case.arguments, sparse=True)
    assert found.success and found.steps <= 300 and Judge(case).measure(found.x)[1] < 1e-6
    np.testing.assert_allclose(case.f(found.x), best, rtol=1e-5)


@pytest.mark.slow
def test_restoration_finds_that_a_network_cannot_meet_its_demand():
    pytest.importorskip("qdldl")
    case = sparse_case("overloaded")
    found = solve(**case.arguments, sparse=True)
    assert found.status == Status.INFEASIBLE and Judge(case).measure(found.x)[1] > 0.1


@pytest.mark.slow
def test_restoration_finds_that_curved_inequalities_cannot_be_met():
    pytest.importorskip("qdldl")
    case = sparse_case("radio")
    found = solve(**case.arguments, sparse=True)
    assert found.status == Status.INFEASIBLE and Judge(case).measure(found.x)[1] > 0.1


def test_the_boxed_step_of_a_large_problem_has_a_budget(monkeypatch):
    """The central path leads to a saddle, which only the boxed step can leave."""
    pytest.importorskip("qdldl")

    def run():
        return solve(lambda x: jnp.sum((x**2 - 1) ** 2), x0=np.zeros(600), sparse=True, jit=False)

    close(np.abs(run().x), np.ones(600))
    monkeypatch.setattr(turns, "MAX_BOXED_FACTORISATIONS", 1)
    found = run()
    assert found.status == Status.STALLED and found.steps < 10 and found.objective <= 600


def test_a_spent_budget_does_not_lose_the_point_that_centring_found(monkeypatch):
    """The boxed step leaves the saddle at the top of each circle along its tangent."""
    pytest.importorskip("qdldl")
    monkeypatch.setattr(turns, "MAX_BOXED_FACTORISATIONS", 1)
    x0, circles = np.tile([0.0, 1], (300, 1)), lambda x: (x**2).sum(1) - 1
    found = solve(lambda x: x[:, 1].sum(), x0=x0, eq=circles, sparse=True, jit=False)
    assert found.status == Status.STALLED and np.abs(circles(found.x)).max() < 1e-7


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("curve", "top", "bottom"),
    [(np.exp, 2, 2), *(pytest.param(*case, marks=pytest.mark.slow) for case in RATIONAL)],
)
def test_a_rational_minimax_fit_does_not_cross_a_pole(curve, top, bottom):
    """The best fit is the one whose error alternates once more than it has coefficients."""
    t = np.linspace(-1, 1, 301)

    def error(x):
        return jnp.polyval(x[:top][::-1], t) / (1 + t * jnp.polyval(x[top:][::-1], t)) - curve(t)

    found = solve(lambda x: jnp.abs(error(x)).max(), x0=np.eye(top + bottom)[0])
    errors = np.asarray(error(found.x))
    signs = np.sign(errors[np.abs(errors) > (1 - 1e-6) * np.abs(errors).max()])
    assert found.success and np.count_nonzero(np.diff(signs)) >= top + bottom


def test_the_rule_is_chosen_by_size_and_shape():
    def is_centred(case, **options):
        program, inputs = prepare(**case.arguments, **options)
        return jax.eval_shape(program.started, inputs).centre is not None

    assert is_centred(dense.portfolio(60)) and is_centred(dense.chebyshev(8))
    assert not is_centred(paper.HS71) and not is_centred(dense.portfolio(60), method="boxed")
    assert not is_centred(dense.portfolio(60), hessian="quasi-newton")


def test_a_slow_dense_solve_points_to_sparse_only_if_it_is(monkeypatch):
    monkeypatch.setattr(trasm_jax._front.solve, "run", lambda *_: None)
    with pytest.warns(UserWarning, match="sparse=True"):
        solve(**sparse_case("control", 400).arguments)
    with warnings.catch_warnings(action="error"):
        solve(lambda x: jnp.sum(x) ** 4 + x @ x, x0=np.zeros(1200))


@pytest.mark.parametrize("name", ["cumsum", "scan"])
def test_a_running_total_gets_its_cure(name):
    def totals(x):
        return (
            jnp.cumsum(x)
            if name == "cumsum"
            else jax.lax.scan(lambda s, v: (s + v,) * 2, 0.0, x)[1]
        )

    pytest.importorskip("qdldl")
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=rf"{name}.*s\[1:\]"),
    ):
        prepare(c=totals, x0=np.zeros(600), sparse=True)

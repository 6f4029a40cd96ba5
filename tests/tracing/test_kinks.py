"""abs, max and min as people write them."""

import pickle

import everyday
import jax
import jax.numpy as jnp
import minimax
import numpy as np
import optax
import pytest
from everyday import A, b, squares
from helpers import close, run, slow, solve
from scipy import optimize

from trasm_jax import Status, init, multistart, plot, scipy_method, step
from trasm_jax._program.prepare import prepare

LASSO = everyday.CASES["lasso"]


def form(f=None, n=12, **options):
    return prepare(f, x0=np.zeros(n), **options)[0].form


def others(names, *quick):
    return [*quick, *slow(*(name for name in names if name not in quick))]


@pytest.mark.parametrize("name", others(everyday.CASES, "lasso", "fuel_in_a_scan", "sign_changes"))
def test_everyday_problems(name):
    case = everyday.CASES[name]
    solution = solve(**case)
    assert solution.success and solution.steps <= 60
    value = case["f"](solution.x, *case.get("args", ()))
    close([value, solution.objective], [everyday.BEST[name]] * 2)
    assert case.get("ineq", lambda x: 0)(solution.x) < 1e-8


@pytest.mark.thorough
@pytest.mark.parametrize("name", others(minimax.PROBLEMS, "CB2", "Bard"))
def test_classic_minimax_problems(name):
    case = minimax.PROBLEMS[name]
    solution = solve(case["f"], x0=case["x0"], ineq=case.get("ineq"))
    assert solution.success
    assert case["pieces"](solution.x).max() == pytest.approx(case["best"], 1e-6, 1e-9)


@pytest.mark.parametrize("seed", [0, *slow(1, 2, 3)])
def test_a_minimax_whose_slopes_vanish_at_the_origin(seed):
    matrix = np.random.default_rng(seed).normal(size=(8, 5))
    solution = solve(lambda x, a: ((a @ x) ** 2).max(), x0=np.arange(1.0, 6), args=(matrix,))
    assert solution.success and solution.steps < 200
    assert np.abs(solution.x).max() < 1e-8


@pytest.mark.parametrize(
    "outer",
    [
        lambda v: jnp.maximum(v, 0) ** 2,
        *slow(
            lambda v: jnp.minimum(-v, 0) ** 2,
            lambda v: jnp.square(2 * jax.nn.relu(v)) / 4,
            lambda v: jnp.linalg.norm(jnp.maximum(jnp.stack([v, v - 9]), 0)) * 2.1,
        ),
    ],
)
def test_a_kink_inside_a_squared_one(outer):
    """Each outer function has the slope 2.1 at the minimum, where three entries are zero."""
    target = np.array([3.1, 0.5, -0.2, 0.1])
    solution = solve(
        lambda x: ((x - target) ** 2).sum() + outer(jnp.abs(x).sum() - 1), x0=np.ones(4)
    )
    assert solution.success and solution.steps < 30
    close(solution.x, [2.05, 0, 0, 0])


def summed_in_a_loop(x):
    return jax.lax.fori_loop(0, 12, lambda k, total: total + jnp.abs(x[k]), 0.0)


def drawdown(x):
    return jnp.max(jax.lax.cummax(x) - x)


@pytest.mark.parametrize(
    ("problem", "added"),
    [
        (dict(f=lambda x: jnp.linalg.norm(A @ x, 1)), (0, 40, 0)),
        (dict(f=lambda x: jax.vmap(jax.jit(jax.nn.relu))(x).mean()), (0, 12, 0)),
        (dict(f=jax.checkpoint(summed_in_a_loop)), (0, 12, 0)),
        (dict(f=lambda x: jnp.max(np.abs(b) * jnp.abs(A @ x))), (1, 0, 80)),
        (dict(f=lambda x: jnp.ptp(A @ x)), (2, 0, 80)),
        (dict(f=lambda x: jnp.max(x.reshape(3, 4), 1).sum()), (3, 0, 12)),
        (dict(f=lambda x: jnp.abs(x).sum() ** 2), (12, 0, 24)),
        (dict(f=lambda x: (jnp.maximum(x, 0) ** 2).sum()), (0, 0, 0)),
        (dict(f=lambda x: jax.nn.relu(jnp.abs(x).sum() - 1) ** 2), (12, 0, 24)),
        (dict(f=lambda x: (3 * jnp.minimum(1 - x.max(), 0)) ** 2), (1, 0, 12)),
        (dict(f=lambda x: jnp.maximum(jnp.abs(x).sum(), jnp.abs(b[0])) ** 2), (13, 0, 26)),
        (dict(f=lambda x: (jnp.maximum(jnp.abs(x), jnp.arange(12)) ** 2).sum()), (12, 0, 36)),
        (dict(f=lambda x: jax.nn.softplus(jnp.abs(x).sum())), (12, 0, 24)),
        (dict(f=drawdown), (13, 0, 35)),
        (dict(ineq=lambda x: jnp.abs(A @ x) - 1), (0, 0, 40)),
        (dict(f=lambda x: -jnp.abs(x).sum()), (0, 0, 0)),
        (dict(c=jnp.abs, eq=lambda x: jnp.sqrt(x.max())), (0, 0, 0)),
        (dict(eq=jnp.max), (1, 0, 14)),
    ],
)
def test_how_many_variables_terms_and_inequalities_are_added(problem, added):
    found = form(**problem)
    n, terms, _, inequalities = np.subtract(found.sizes[:4], found.user.sizes[:4])
    assert (n, terms, inequalities) == added


def test_a_long_sum_has_no_new_variables():
    t = np.linspace(0, 1, 100_000)
    assert form(lambda p: jnp.abs(p[0] + p[1] * t - t**2).mean(), 2).sizes[:4] == (
        2,
        len(t),
        0,
        0,
    )


def cross_entropy(z):
    return jnp.maximum(z, 0) - z * (b > 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


def own_logsumexp(z):
    return z.max() + jnp.log(jnp.exp(z - z.max()).sum())


@pytest.mark.parametrize(
    "smooth",
    [
        jax.nn.softplus,
        jax.nn.logsumexp,
        own_logsumexp,
        cross_entropy,
        optax.huber_loss,
        lambda r: jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5),
        lambda r: jnp.minimum(abs(r), 1) ** 2 / 2 + jnp.maximum(abs(r) - 1, 0),
        lambda r: jnp.abs(r + 1j),
        lambda r: jnp.hypot(r, 0.1),
        lambda r: jax.nn.relu(r) ** 2,
        lambda r: jnp.abs(r) ** 1.5,
    ],
)
def test_what_is_smooth_in_spite_of_a_kink_is_not_taken_apart(smooth):
    assert form(lambda x: (np.abs(b) * smooth(A @ x - b)).sum()).lifted is None


def test_a_problem_without_kinks_is_left_as_it_is():
    found = form(lambda x: jnp.exp(A @ x).sum() + jnp.abs(b).max(), ineq=lambda x: x @ x - 1)
    assert found.jaxpr is found.user.jaxpr and not found.has_remaining_kinks


@pytest.mark.slow
def test_a_weight_may_be_traced_zero_or_negative():
    target = np.array([2.0, 0.3, 0.0, -1.0])

    def x_of(k):
        def f(x, k):
            return ((x - target) ** 2).sum() / 2 + (k * jnp.abs(x)).sum()

        solution = solve(f, x0=np.zeros(4), args=(k,))
        return jnp.where(solution.success, solution.x, jnp.nan)

    weights = np.array([[0.5] * 4, [0.0] * 4, [-0.5] * 4, [3, 0, -1, 0.5]])
    close(abs(jax.vmap(x_of)(weights)), np.maximum(abs(target) - weights, 0))


@pytest.mark.slow
def test_the_derivatives_of_a_lasso_match_finite_differences():
    def of(k):
        solution = solve(**LASSO | {"args": (k,)})
        return jnp.append(solution.x, solution.objective)

    close(jax.jacfwd(of)(4.0), (of(4.0 + 1e-5) - of(4.0 - 1e-5)) / 2e-5, 1e-6)


def worst(x, limit):
    return jnp.max(jnp.abs(x - np.array([3.0, -2.0]))) + 0.1 * x @ x


def limits(x, limit):
    return {"ball": jnp.abs(x).sum() - limit, "each": jnp.abs(x) - np.array([1.2, 5])}


LIMITED = dict(f=worst, x0=np.zeros(2), ineq=limits, bounds=(-4, 4), args=(1.3,))


@pytest.mark.thorough
def test_the_user_sees_only_their_own_problem():
    solution = solve(**LIMITED, history=True, max_steps=40)
    assert solution.success
    close([solution.x, solution.objective], [1.15, -0.15, worst(np.array([1.15, -0.15]), 0)])
    y = solution.multipliers
    close([y.ineq["ball"], y.ineq["each"], y.lower, y.upper], [0.37] + [0] * 6)
    visited = solution.history.x[: solution.steps + 1]
    close(solution.history.objective[: len(visited)], [worst(x, 0) for x in visited])
    assert solution.history.unit.shape == (41, 2) and y.c.shape == (0,)
    assert plot.path(solution, worst, ineq=limits, args=(1.3,)).lines

    again = solve(**LIMITED, history=True, max_steps=40, warm_start=solution)
    assert again.success and again.steps <= 1
    wide = solve(**LIMITED | {"args": (9.0,)}, history=True, max_steps=40)
    close([wide.x, wide.multipliers.ineq["each"]], [1.2, -0.2, 0.72, 0])
    impossible = solve(**LIMITED | {"args": (-1.0,)}, history=True, max_steps=40)
    assert impossible.status == Status.INFEASIBLE
    close([impossible.x, impossible.violation], [0, 0, 1])


@pytest.mark.thorough
@pytest.mark.parametrize("door", ["grad", *slow("step", "sparse", "multistart", "scipy", "optax")])
def test_every_way_in(door):
    expected = [1.15, -0.15]
    if door == "grad":
        x, expected = jax.jacrev(lambda a: solve(**LIMITED | {"args": (a,)}).x)(1.3), [0.5, -0.5]
    elif door == "step":
        state = init(**LIMITED)
        while not state.done:
            state = step(state)
        x = state.x
    elif door == "sparse":
        x = solve(**LIMITED, sparse=True).x
    elif door == "multistart":
        starts = np.random.default_rng(0).normal(size=(20, 2))
        (found,) = multistart(worst, None, starts, ineq=limits, args=(1.3,)).minima
        x, expected = [found.x, found.count], [*expected, 20]
    elif door == "scipy":
        ball = {"type": "ineq", "fun": lambda x: 1.3 - jnp.abs(x).sum()}
        x = optimize.minimize(worst, [0, 0], (0,), method=scipy_method, constraints=ball).x
    else:
        from trasm_jax import as_optax

        optimiser, x = as_optax(worst, ineq=limits, args=(1.3,)), jnp.zeros(2)
        state = optimiser.init(x)
        for _ in range(20):
            change, state = optimiser.update(None, state, x)
            x += change
    close(x, expected)


@pytest.mark.slow
def test_float32():
    run(
        """
        sys.path.append("tests/tracing")
        import everyday, trasm_jax
        for name, case in everyday.CASES.items():
            solution = trasm_jax.solve(**case)
            error = abs(solution.objective - everyday.BEST[name])
            assert solution.success and error < 1e-4 * max(everyday.BEST[name], 0.1), name
        """,
        JAX_ENABLE_X64="0",
    )


@pytest.mark.slow
def test_more_kinks_than_a_dense_solve_has_room_for():
    losses = np.random.default_rng(0).normal(size=(3000, 2))

    def f(x):
        return jnp.maximum(jnp.abs(losses[:, 0] - x[0] - x[1] * losses[:, 1]) - 0.5, 0).mean()

    assert form(f, 2).sizes.n == 2 and "too many" in form(f, 2).remarks[0]
    solution = solve(f, x0=np.ones(2), sparse=True)
    assert solution.success
    assert f(solution.x) <= optimize.minimize(f, solution.x, method="Nelder-Mead").fun + 1e-10


@pytest.mark.parametrize("name", others(everyday.CASES, "chebyshev", "lasso"))
def test_a_warm_start_from_the_solution_takes_at_most_two_steps(name):
    case = everyday.CASES[name]
    again = solve(**case, warm_start=solve(**case))
    assert again.success and again.steps <= 2
    close(again.objective, everyday.BEST[name])


def test_a_tie_between_concave_kinks_is_no_minimum():
    solution = solve(lambda x: jnp.minimum(x, -x) + x**2, x0=0.0)
    assert solution.success
    close(abs(solution.x), 0.5)


@pytest.mark.slow
def test_a_jam_stops_early_and_names_its_line():
    """The variables are too many for the certificate, which would slide along the kink."""

    def f(x):
        harmless = jnp.abs(x[0] + 100) * x[1] / 1e4
        groups = jnp.linalg.norm(jnp.tile(x[:12].reshape(4, 3), 90), axis=1)
        return squares(x[:12]) + 3 * groups.sum() + harmless + x[12:] @ x[12:]

    solution = pickle.loads(pickle.dumps(jax.jit(lambda x0: solve(f, x0=x0))(np.ones(101))))
    assert solution.status == Status.STALLED and solution.steps < 200
    line = f.__code__.co_firstlineno + 2
    assert (
        f"norm at test_kinks.py:{line}, which has more entries than x, `groups = "
        in solution.message
    )


@pytest.mark.slow
def test_a_kink_in_c_stays():
    solution = solve(squares, x0=np.ones(12), c=lambda x: 100 * (jnp.abs(x).sum() - 4))
    assert solution.status == Status.STALLED and solution.steps < 300
    assert "the abs at test_kinks.py" in solution.message

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow, solve
from judge import Judge, lagrangian_gradient
from problems import awkward, registry
from problems.paper import HS71
from scipy.optimize import linprog, lsq_linear

from trasm_jax import Status
from trasm_jax._versions.names import enable_x64

both_methods = pytest.mark.parametrize("method", ["boxed", *slow("li1994")])


@pytest.mark.parametrize("options", [{}, *slow({"method": "li1994"}, {"sparse": True})], ids=str)
@pytest.mark.parametrize("name", awkward.CASES)
def test_awkward_problems(name, options):
    case = awkward.CASES[name]
    solution = solve(**case.arguments, **options)
    assert solution.evaluations <= 40
    if not np.isfinite(case.best):
        assert solution.status == (Status.INFEASIBLE if case.best > 0 else Status.UNBOUNDED)
        return
    verdict = Judge(case)(solution.x)
    assert solution.success and verdict.solved
    close(verdict.objective, case.best)
    if awkward.MINIMISERS[name] is not None:
        close(solution.x, awkward.MINIMISERS[name], 1e-6)


@both_methods
def test_it_leaves_a_saddle_a_maximum_and_a_kink(method):
    def f(x, bend, tilt):
        return bend @ x**2 + tilt @ x + (x**4).sum() / 4

    for bend, tilt, lowest in [
        ([1, -1], [0, 0], -1),
        ([-1, -1], [0, 0], -1),
        ([0, 0], [11, 0], -0.75),
    ]:
        args = (np.array(bend, float), np.array(tilt, float))
        solution = solve(f, lambda x, *_: 10 * x[0], [0.0, 0.0], args=args, method=method)
        assert solution.success
        close(f(solution.x, *args) + 10 * abs(solution.x[0]), lowest)


@pytest.mark.thorough
@pytest.mark.parametrize(("m", "n"), [(2, 5), (12, 3), (3000, 4)])
def test_linear_fits_match_a_linear_program(m, n):
    for seed in range(6 if m < 100 else 2):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(m, n)), rng.standard_t(2, m)
        if seed % 2:  # Repeated rows, and a repeated column.
            a[: m // 2], b[: m // 2], a[:, 0] = a[-(m // 2) :], b[-(m // 2) :], a[:, 1]
            a[:, 0] = a[:, 1]
        solution = solve(c=lambda x, a, b: a @ x - b, x0=np.zeros(n), args=(a, b))
        dual = linprog(b, A_eq=a.T, b_eq=np.zeros(n), bounds=(-1, 1))
        assert solution.success
        close(np.abs(a @ solution.x - b).sum(), -dual.fun, 1e-8)


@both_methods
def test_nan_and_inf_at_a_trial_point_are_rejected(method):
    def f(x, bad):
        return jnp.where(x < 0.9, bad, jnp.sqrt(1 + 100 * (x - 1) ** 2))

    for bad in (np.nan, np.inf, -np.inf):
        solution = solve(f, x0=5.0, args=(bad,), method=method, history=True)
        assert solution.success and not solution.history.accepted[: solution.steps].all()
        close(solution.x, 1)
        assert solve(f, x0=0.0, args=(bad,), method=method, history=True).status == Status.NONFINITE


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["boxed", "li1994"])
def test_hs71_and_its_multipliers(method):
    solution = solve(**HS71.arguments, method=method)
    assert solution.success and Judge(HS71)(solution.x).solved
    close(lagrangian_gradient(HS71, solution), np.zeros(4))
    close(solution.multipliers[1:], [0.16146857, 0.55229366, [1.08787123, 0, 0, 0], [0] * 4], 1e-6)


def test_units_do_not_matter():
    def scaled(function, k):
        return lambda x, factors, unit: factors[k] * function(x / unit)

    functions = {"f": scaled(HS71.f, 0), "eq": scaled(HS71.eq, 1), "ineq": scaled(HS71.ineq, 2)}
    for scales in [*(1e6 ** np.eye(7)), *(1e-6 ** np.eye(7)), np.full(7, 1e-9)]:
        factors, unit = scales[:3], scales[3:]
        solution = solve(
            **functions, x0=HS71.x0 * unit, bounds=(unit, 5 * unit), args=(factors, unit)
        )
        assert solution.success
        close(solution.x / unit, [1, 4.74299963, 3.82114998, 1.37940829])


def test_tiny_values_and_far_starts_give_no_early_success():
    def c(x, size):
        return size * jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    for size, x0 in [(1e-30, [-1.2, 1.0]), (1e30, [-1.2, 1.0]), (1.0, [1e6, -1e12])]:
        solution = solve(c=c, x0=x0, args=(size,))
        assert solution.success
        close(solution.x, [1, 1])


@both_methods
def test_no_function_is_evaluated_outside_the_bounds(method):
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sqrt(x[0] - 0.1) + (x[1] - 5) ** 2 + jnp.sqrt(x[2] - 0.3) + x[3] * jnp.log(x[3])

    lower, upper = np.array([0.1, -1, 0.3, 0]), np.array([np.inf, 1 / 3, 0.3, 2])
    for x0 in (lower, [9.0, 9.0, 9.0, 9.0]):
        solution = solve(
            f, x0=x0, ineq=lambda x: x.sum() - 20, bounds=(lower, upper), method=method
        )
        assert solution.success
        close(solution.x, [0.1, 1 / 3, 0.3, np.exp(-1)], 1e-6)
    assert seen and all((lower <= x).all() and (x <= upper).all() for x in seen)


@both_methods
def test_repeated_dependent_and_zero_constraints(method):
    def eq(x):
        circle, plane = x @ x - 2, x[0] - x[1]
        return [circle, circle, 0 * x[0], plane, circle + 3 * plane]

    solution = solve(jnp.sum, x0=[-2.0, -0.5], eq=eq, ineq=lambda x: 0 * x, method=method)
    assert solution.success
    close(solution.x, [-1, -1])


def test_infeasible_comes_with_the_least_violation():
    solution = solve(jnp.sum, x0=[3.0, 2.0], ineq=lambda x: [x @ x - 1, 3 - x[0]])
    assert solution.status == Status.INFEASIBLE and "local" in solution.message
    close((solution.x, solution.violation), ([1, 0], 2), 1e-4)


@both_methods
def test_an_unbounded_penalty_function_does_not_lead_away(method):
    def f(x, k):
        return -(x[0] ** 4) - k * x[0] * x[1] ** 2

    for x0, k in [([0.5, 0.5], 0.0), ([30.0, 1.0], 0.0), ([1.0, 2.0], 5.0), ([8.0, 9.0], 5.0)]:
        solution = solve(
            f, x0=x0, ineq=lambda x, k: jnp.r_[x - np.array([1, 2]), -x], args=(k,), method=method
        )
        assert solution.success
        close(f(solution.x, k), -1 - 4 * k)


def test_a_falling_objective_is_unbounded_only_if_it_is_feasible():
    def eq(x, bend, gap):
        return [x[1] - bend * x[0] ** 2, x[1] - bend * x[0] ** 2 - gap]

    for args, status in [
        ((1.0, 0.0), Status.UNBOUNDED),
        ((0.0, 1e-5), Status.INFEASIBLE),
        ((0.0, 3.0), Status.INFEASIBLE),
    ]:
        solution = solve(lambda x, *_: x[0], x0=[1.0, 0.5], eq=eq, args=args)
        assert solution.status == status, args


def test_a_contradiction_is_not_lost_in_the_size_of_x_or_of_its_rows():
    def f(x, far, size):
        return ((x[0] - far) / far**0.6) ** 2

    def eq(x, far, size):
        return size * jnp.array([x[0] - x[1] - 1, x[0] - x[1]])

    for args in [(1e17, 1.0), (3.0, 1e-16)]:
        assert solve(f, x0=[0.0, 0.0], eq=eq, args=args).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        dict(f=lambda x: -jnp.exp(x[0]), ineq=lambda x: jnp.array([x[1] + 1, 1 - x[1]])),
        dict(
            f=lambda x: 1 / x[0],
            eq=lambda x: jnp.array([x[0] - x[1] - 0.01, x[0] - x[1]]),
            bounds=(0.1, None),
        ),
    ],
)
def test_an_objective_that_leads_far_away_hides_no_contradiction_in_float32(problem):
    with enable_x64(False):
        assert solve(**problem, x0=[1.0, 1.0]).status == Status.INFEASIBLE


@pytest.mark.thorough
@pytest.mark.parametrize("dtype, fars", [("f4", [1e5, 1e6]), ("f8", [1e11, 1e13])])
def test_a_violation_that_is_only_rounding_is_no_contradiction(dtype, fars):
    def f(x, far):
        return (x[0] / far - 1) ** 2 + (x[2] - 1) ** 2

    def eq(x, far):
        return x[0] * x[2] - 1.3 * x[1] - 0.37

    for far in fars:
        with enable_x64(dtype == "f8"):
            solution = solve(f, x0=[1.0, 1.0, 1.0], eq=eq, args=(far,))
        assert solution.status in (Status.STALLED, Status.CONVERGED) and solution.steps < 100
        np.testing.assert_allclose(solution.x, [far, far / 1.3, 1], rtol=1e-3)


def test_kinks_in_f_that_meet_at_the_minimum():
    solution = solve(
        lambda x: jnp.abs(x[0] - 2 * x[1]) + 0.1 * jnp.abs(x[0] + x[1] - 3), x0=[0.3, -4.0]
    )
    assert solution.success
    close(solution.x, [2, 1])


@pytest.mark.parametrize(
    ("family", "size"), [pytest.param("control", 133, marks=pytest.mark.slow), ("obstacle", 400)]
)
def test_dense_problems_with_400_variables(family, size):
    case = registry.sparse_case(family, size)
    solution = solve(**case.arguments)
    assert solution.success and solution.steps <= 30 and Judge(case)(solution.x).solved


def test_a_start_where_twice_as_many_rows_meet_as_there_are_variables():
    def distance(x, a, g):
        return g @ x + x @ x / 2

    def cone(x, a, g):
        return a @ x

    for seed in range(20):
        rng = np.random.default_rng(seed)
        a, g = rng.normal(size=(48, 24)) * 10 ** rng.uniform(-1, 0, 24), 3 * rng.normal(size=24)
        solution = solve(distance, x0=np.zeros(24), ineq=cone, args=(a, g))
        assert solution.success
        np.testing.assert_allclose(
            solution.x, -g - lsq_linear(a.T, -g, (0, np.inf), "bvls").x @ a, atol=1e-6
        )

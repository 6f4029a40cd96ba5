"""Each status means what `judge.py` says, on problems whose answers are planted."""

import re
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, close, slow, solve
from problems import planted

from trasm_jax import Status
from trasm_jax._versions.names import enable_x64

pytestmark = pytest.mark.filterwarnings("ignore:trasm_jax was given float64")
both_rules = pytest.mark.parametrize("method", ["boxed", "centred"])


def test_no_other_part_of_the_iteration_gives_a_status():
    files = (ROOT / "trasm_jax" / "_iteration").rglob("*.py")
    writers = {path.name for path in files if re.search(r"(?<!== )Status\.", path.read_text())}
    assert writers == {"judge.py"}


@pytest.mark.thorough
@both_rules
def test_linear_and_quadratic_programs(method):
    """A seed's last digit gives the kind. The last three lose their digits on an unbounded ray."""
    for seed in [*range(10), 13, 16, 18, 317, 447, 887]:
        assert planted.program_verdict(8, seed, method=method, jit=False) == "right", seed


@pytest.mark.slow
@both_rules
def test_further_programs(method):
    verdicts = [planted.program_verdict(8, seed, method=method) for seed in range(20, 600)]
    assert "wrong" not in verdicts and verdicts.count("missed") <= 2


@pytest.mark.thorough
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    "name", ["nuclear norm", *slow(*sorted({*planted.FAMILIES} - {"nuclear norm"}))]
)
def test_no_false_success_at_any_scale(name, double):
    with enable_x64(double):
        runs = [(1e-6, 0), (1e-6, 1), (1.0, 0), (1e6, 1), (1e-8, 3)]
        verdicts = [planted.family_verdict(name, *run, jit=False, max_steps=150) for run in runs]
    assert "wrong" not in verdicts and verdicts[2] == "right"


@pytest.mark.parametrize("name", ["simplex", *slow("ball", "l1 norm")])
def test_an_answer_far_smaller_than_the_start_is_found(name):
    for seed in (0, 2):
        assert planted.family_verdict(name, 1e-8, seed, jit=False) == "right"


@pytest.mark.parametrize(
    "name, scale", [("maximum", 1e8), pytest.param("2-norms", 1e4, marks=pytest.mark.slow)]
)
def test_what_stands_for_a_kink_may_be_large_in_float32(name, scale):
    """Its variable is no sign of divergence, and its row is no violation of the user's."""
    with enable_x64(False):
        assert planted.family_verdict(name, scale, 2, jit=False) == "right"


def test_success_does_not_come_from_patience():
    """The stopping test must hold at the end of a long solve as it would at a fresh start."""

    def f(x):
        return ((x - 1e-6) ** 2).sum() ** 2

    for x0 in (1.0, 1e3, 1e6):
        solution = solve(f, x0=np.full(2, x0))
        assert solution.success and f(solution.x) < 1e-13


@pytest.mark.parametrize("constants", [(1e-14, 1.77e-5), *slow((1e-14, 1e-9), (1e-20, 1e-3))])
def test_a_trace_amount_in_float32_is_no_excuse_for_a_violation(constants):
    reactions, initial = np.array([[1, 1, 0, 0], [0, 1, -1, 1]]), np.array([0, 0, 0.1, 0])

    def balance(z, logs):
        return reactions.T @ z["extent"] + initial - z["amount"], reactions @ jnp.log(
            z["amount"]
        ) - logs

    with enable_x64(False):
        solution = solve(
            x0=dict(extent=np.zeros(2), amount=initial), eq=balance, args=(np.log(constants),),
            bounds=(dict(extent=None, amount=0), None),
        )  # fmt: skip
    amounts = np.array(solution.x["amount"], float)
    error = np.abs(reactions @ np.log(amounts) - np.log(constants)).max()
    allowed = 1e-5 * 2 * np.abs(np.log(constants)).max()  # `tol` times the terms of a row
    assert error < allowed if solution.success else "violates eq" in solution.message


def test_no_size_of_a_row_excuses_a_large_violation():
    def eq(x, size):
        return size * (x @ x - 3.3)

    with enable_x64(False):
        for size in (1.0, 1e4, 1e7):
            solution = solve(lambda x, _: x[0] + 2 * x[1], x0=[1.0, -1], eq=eq, args=(size,))
            close(solution.x, -np.sqrt(3.3 / 5) * np.array([1, 2]), 1e-3)
            assert solution.success == (solution.violation <= 1e-3)


@pytest.mark.thorough
@both_rules
def test_a_ray_that_ends_far_away_is_not_unbounded(method):
    def f(x, bend, lean):
        return bend * x[0] ** 2 - x[0] + (x[1] - 1) ** 2

    def ineq(x, bend, lean):
        return [lean * x[0] + x[1] - 2, -x[1], 0.3 * x[0] - 0.7 * x[2]]

    for args, end in [((1e-12, 0.0), 5e11), ((0.0, 1e-12), 2e12), ((0.0, 0.0), None)]:
        solution = solve(f, x0=np.ones(3), ineq=ineq, args=args, method=method)
        assert (solution.status == Status.UNBOUNDED) == (end is None)
        assert end is None or solution.x[0] == pytest.approx(end, 1e-4)


def test_a_solve_that_has_been_feasible_is_never_infeasible():
    """The objective lures it over a ridge of the violation, into a pit that is not feasible."""

    def ineq(x, pull):
        return 1 - 2 * jnp.exp(-(x**2)) - 0.5 * jnp.exp(-((x - 3) ** 2))

    for pull in (1.0, 1e2, 1e4):
        solution = solve(
            lambda x, pull: -jnp.exp(pull**0.25 * jnp.tanh(x)) * x, x0=0.0, ineq=ineq, args=(pull,)
        )
        assert solution.status != Status.INFEASIBLE and ineq(solution.x, pull) <= 1e-8
    assert solve(x0=3.0, ineq=ineq, args=(0.0,)).status == Status.INFEASIBLE


def test_huge_multipliers_on_dependent_rows_excuse_no_slope():
    """The balances of a network add up to zero, so any constant may be added to their prices."""
    rng, nodes = np.random.default_rng(0), np.eye(5)
    arcs, costs = nodes - np.roll(nodes, 1, 0), rng.uniform(1, 2, 5)
    supply = arcs @ rng.normal(size=5)
    problem = dict(
        f=lambda x, k: (costs * jnp.cosh(x - k)).sum(), eq=lambda x, _: arcs @ x - supply
    )
    last, best = (solve(**problem, x0=np.zeros(5), args=(k,)) for k in (0.0, 0.5))
    prices = last.multipliers._replace(eq=last.multipliers.eq + 1e14)
    memory = last._memory.at[6].mul(1e15)  # the penalty parameter
    again = solve(
        **problem, args=(0.5,), warm_start=replace(last, multipliers=prices, _memory=memory)
    )
    assert not again.success or again.objective < best.objective + 1e-6

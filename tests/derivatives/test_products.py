"""Hessians by their products. Each answer is judged by a known value or by the formed Hessian."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow, solve
from jax import lax
from judge import lagrangian_gradient
from problems.registry import DENSE_HESSIAN

from trasm_jax import Status
from trasm_jax._jaxprs.read import equations
from trasm_jax._program.execution import advice
from trasm_jax._versions.names import enable_x64

# This size is large enough to be centred again after a saddle, and no other size equals it.
N = 601
RNG = np.random.default_rng(0)
TARGET, MIX = RNG.normal(size=N), RNG.normal(size=(5, N)) / N**0.5


def products(*arguments, **options):
    return solve(*arguments, hessian="products", **options)


def rotated(x):
    return jax.scipy.fft.dct(x, norm="ortho")


def misfit(x, target):
    return jnp.sum(np.linspace(1, 20, N) * rotated(x - target) ** 2) / 2 + jnp.sum(x**4) / 40


def balance(x, target):
    return MIX[:2] @ x - 0.1 * target[0]


def ball(x, target):
    return jnp.mean(x**2) - 0.2


PROBLEM = {"f": misfit, "x0": np.zeros(N), "eq": balance, "ineq": ball, "bounds": (-0.5, 1)}


@pytest.fixture(scope="module")
def formed():
    solution = solve(**PROBLEM, args=(TARGET,))
    assert solution.success
    return solution


@pytest.mark.parametrize("jit", [False, True])
def test_the_answer_and_the_multipliers_are_those_of_the_formed_hessian(formed, jit):
    found = products(**PROBLEM, args=(TARGET,), jit=jit)
    assert found.success
    close((found.x, found.multipliers), (formed.x, formed.multipliers), 1e-5)
    again = products(**PROBLEM, args=(TARGET * 1.001,), jit=jit, warm_start=found)
    assert again.success and again.steps < found.steps


def test_float32(formed):
    with enable_x64(False):
        found = products(**PROBLEM | {"x0": np.zeros(N, "f4")}, args=(TARGET.astype("f4"),))
    assert found.success and found.x.dtype == np.float32
    close(found.x, formed.x, 3e-3)


@pytest.mark.thorough
def test_no_stage_has_a_square_matrix_or_a_callback():
    def slope(target):
        return jax.grad(lambda t: products(**PROBLEM, args=(t,)).x[7])(target)

    found = [*equations(jax.make_jaxpr(slope)(TARGET))]
    assert max(var.aval.size for equation in found for var in equation.outvars) < N * N / 10
    assert not [equation for equation in found if "callback" in equation.primitive.name]


@pytest.mark.slow
def test_vmap_of_grad_agrees_with_differences():
    def value(scale):
        return jnp.sum(jnp.sin(products(**PROBLEM, args=(scale * TARGET,)).x))

    scales, h = np.array([0.7, 1.1]), 1e-5
    expected = [(value(s + h) - value(s - h)) / (2 * h) for s in scales]
    close(jax.vmap(jax.grad(value))(scales), np.array(expected), 1e-3)


SMALL = {"factor_portfolio": 600, "fair_classifier": 300, "compressed_sensing": 256, "heat_sink": 8}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "deblurring",
        "compressed_sensing",
        *slow("factor_portfolio", "condensate", "heating", "fair_classifier", "sharp_edges"),
    ],
)
def test_a_small_model_has_the_value_of_the_formed_hessian(name):
    case = DENSE_HESSIAN[name](SMALL.get(name, 16))
    found = products(**case.arguments, sparse=case.c is not None)
    assert found.success
    close(found.objective, solve(**case.arguments).objective, 1e-7)
    assert np.abs(lagrangian_gradient(case, found)).max() < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("sparse", [False, True])
def test_a_large_dense_hessian_goes_to_products_by_default(sparse, capsys):
    n = 40_000 if not sparse else 4000
    target = np.sin(np.arange(n))

    def f(x):
        return jnp.sum((x - target) ** 2) + (x.sum() - target.sum()) ** 2

    found = solve(f, x0=np.ones(n), sparse=sparse, verbose=True)
    assert found.success
    close(found.x, target)
    heading, _, first, *_ = capsys.readouterr().out.splitlines()
    assert heading.split()[-1] == "products" and int(first.split()[-1]) > 1


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "boxed"])
@pytest.mark.parametrize("depth", [1, 1e-2])
def test_a_saddle_is_left_along_its_one_negative_curvature(method, depth):
    def f(x, depth):
        z = rotated(x)
        return jnp.sum(np.linspace(0.1, 9, N - 1) * z[1:] ** 2) + depth * (z[0] ** 2 - 1) ** 2

    found = products(f, x0=np.zeros(N), args=(float(depth),), method=method)
    assert found.success and found.objective < 1e-10


@pytest.mark.thorough
def test_a_saddle_on_a_constraint_is_left():
    spectrum = np.r_[1, 2, np.linspace(3, 9, N - 2)]
    start = np.asarray(jax.scipy.fft.idct(np.eye(N)[1], norm="ortho"))
    found = products(lambda x: spectrum @ rotated(x) ** 2, x0=start, eq=lambda x: x @ x - 1)
    assert found.success
    close(found.objective, 1.0)


def test_dependent_rows_and_fixed_variables():
    lower, upper = np.full(N, -np.inf), np.full(N, np.inf)
    lower[:5] = upper[:5] = 0.5
    rows = np.vstack([MIX, MIX[:2].sum(0), MIX[0]])
    found = products(
        lambda x: jnp.sum((x - TARGET) ** 2),
        x0=TARGET,
        eq=lambda x: rows @ x,
        bounds=(lower, upper),
    )
    start = np.r_[lower[:5], TARGET[5:]]
    assert found.success
    close(found.x[5:], TARGET[5:] - np.linalg.lstsq(MIX[:, 5:], MIX @ start)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "problem"),
    [
        (Status.INFEASIBLE, {"f": lambda x: x @ x, "eq": lambda x: x.mean() - 2, "bounds": (0, 1)}),
        (Status.UNBOUNDED, {"f": lambda x: jnp.var(x) - x.mean(), "bounds": (0, None)}),
        (Status.UNBOUNDED, {"f": lambda x: x @ x - 2 * x.sum() ** 2 / N}),
        (Status.NONFINITE, {"f": lambda x: jnp.log(-x).sum()}),
        (Status.MAX_STEPS, {"f": lambda x: misfit(x, TARGET), "max_steps": 1}),
        (Status.FLAT, {"f": lambda x: jnp.sum((x[1:] - 1) ** 2) + jnp.exp(-x[0])}),
    ],
)
def test_each_failure_has_its_status(status, problem):
    assert products(**problem, x0=np.full(N, 0.5)).status == status


def entropy_with_first_derivatives(seen):
    """Its callback has no derivative, and sees each point that is evaluated."""

    def slope(x):
        seen.append(np.array(x))
        return np.log(x) + 1

    @jax.custom_vjp
    def entropy(x):
        return jnp.sum(x * jnp.log(x))

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(slope, x, x, vmap_method="sequential"),)

    entropy.defvjp(lambda x: (entropy(x), x), backward)
    return entropy


def test_differences_of_gradients_stay_inside_the_bounds():
    seen, cost = [], 2 * TARGET
    entropy = entropy_with_first_derivatives(seen)
    found = products(
        lambda x: entropy(x) + cost @ x,
        x0=np.ones(N) / N,
        eq=lambda x: x.sum() - 1,
        bounds=(0, 0.02),
    )
    assert found.success and np.min(seen) >= 0 and np.max(seen) <= 0.02
    free = np.asarray(found.x) < 0.02
    assert not free.all() and np.ptp(np.log(found.x[free]) + cost[free]) < 1e-6


def test_quasi_newton_with_sparse_rows_takes_differences():
    found = solve(
        lambda x: jnp.sum(rotated(x - TARGET) ** 2) / 2,
        lambda x: x,
        np.zeros(N),
        sparse=True,
        hessian="quasi-newton",
    )
    assert found.success
    close(found.x, TARGET - np.clip(TARGET, -1, 1), 1e-6)


@pytest.mark.thorough
def test_products_are_named_once_where_forming_the_hessian_takes_the_time(monkeypatch):
    monkeypatch.setattr(advice, "LONG_SOLVE", 0)
    inputs = RNG.normal(size=(1000, 10))

    def network(weights):
        return jnp.mean((jnp.tanh(inputs @ weights).sum(1) - inputs[:, 0]) ** 2)

    start = {"x0": RNG.normal(size=(10, 12)), "max_steps": 1}
    with pytest.warns(UserWarning, match='120 passes.*hessian="products"'):
        solve(network, **start)
    with warnings.catch_warnings(action="error"):
        solve(network, **start)
        solve(lambda weights: jnp.sum(weights**4), **start)


def test_what_cannot_do_without_a_matrix_is_refused():
    with pytest.raises(ValueError, match="forms the Hessian"):
        products(lambda x: x @ x, x0=np.ones(3), method="li1994")

    def looped(x):
        return lax.while_loop(lambda v: v > 1, lambda v: v / 2, x @ x)

    with pytest.raises(ValueError, match=re.escape("needs jax.grad")):
        products(looped, x0=np.ones(3))

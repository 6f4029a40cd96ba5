import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import slow, solve
from problems.paper import CASES, FIGURE_7, TABLE_1

from trasm_jax import init, step
from trasm_jax._iteration.model import linearise
from trasm_jax._iteration.steps import li1994
from trasm_jax._iteration.steps.rules import find_step


@functools.cache
def solved(name, method="boxed"):
    return solve(**CASES[name].arguments, method=method)


def assert_minimum(name, solution, tol=1e-8):
    case = CASES[name]
    value = float(jnp.abs(case.c(solution.x)).sum())
    assert any(abs(value - v) <= tol * (abs(v) or 1) for v in (case.best, *case.other_minima))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "boxed") for name in CASES]
    + [
        pytest.param(name, "li1994", marks=[pytest.mark.slow] if k % 3 else [])
        for k, name in enumerate(CASES)
    ],
)
def test_the_minimum_is_reached_to_eight_digits(name, method):
    assert_minimum(name, solved(name, method))
    assert solved(name, method).success


def test_figure_7_takes_at_most_290_evaluations():
    assert sum(solved(name, "boxed").evaluations for name in FIGURE_7) <= 290


@pytest.mark.parametrize(("name", "steps"), TABLE_1.items())
def test_table_1(name, steps):
    assert solved(name, "boxed").steps <= steps
    assert solved(name, "li1994").steps <= 1.5 * steps


def test_the_second_scaling_leaves_the_kink_of_3_17():
    name = "modified_rosenbrock"
    assert max(solved(name, "boxed").steps, solved(name, "li1994").steps) <= 7
    assert solved(name, "li1994-d").steps >= 15


@pytest.mark.parametrize("name", ["rosenbrock_10", *slow("rosenbrock_100", "bard", "el_attar_5_2")])
def test_quasi_newton_reaches_the_minimum(name):
    solution = solve(**CASES[name].arguments, hessian="quasi-newton")
    assert_minimum(name, solution)
    assert solution.success


@pytest.mark.parametrize("method", ["boxed", "li1994"])
def test_local_convergence_is_quadratic(method):
    """The minimum (-0.6, -0.8) lies on a curved kink, and is no vertex."""
    solution = solve(
        lambda x: 0.6 * x[0] + 0.8 * x[1], lambda x: x @ x - 1, [-0.3, -1.1],
        method=method, history=True, tol=1e-13,
    )  # fmt: skip
    points = solution.history.x[np.asarray(solution.history.accepted)]
    errors = np.linalg.norm(points - np.array([-0.6, -0.8]), axis=1)
    assert errors[-1] < 1e-12
    near = np.flatnonzero(errors[:-1] < 0.1)
    assert len(near) >= 2
    assert (errors[near + 1] <= 10 * errors[near] ** 2 + 1e-15).all()


@jax.jit
def model_and_step(state):
    program, inputs = state._program, state._inputs
    problem = program.problem(inputs.parameters, None)
    model = linearise(problem, state._state, normalise_terms=False)
    return model, find_step(problem, program.options, state._state, model)


def benchmarks(a, c, weight, hessian, radius):
    """Ψ* of (3.30) along the projected gradient and along the solution of (3.25), and λ.

    They come from the paper's own equations, an eigendecomposition and a fine grid.
    """
    sign = np.where(c >= 0, 1, -1)
    change = -np.linalg.solve(a @ a.T + np.diag(1 / weight), a @ a.T @ sign)
    bend = hessian(sign + change) + a.T * (np.abs(change) * weight) @ a
    metric = np.eye(a.shape[1]) + a.T * weight @ a

    def lowest(d):
        v = a @ d
        knots = np.sort((-c / v)[c * v < 0])
        limit = min(radius / np.sqrt(d @ metric @ d), *knots[1:2], np.inf)
        t = np.r_[np.linspace(0, limit, 4000), knots[knots < limit]]
        return (np.abs(c + t[:, None] * v).sum(1) - np.abs(c).sum() + d @ bend @ d * t**2 / 2).min()

    spectrum, vectors = scipy.linalg.eigh(bend, metric)
    shifts = max(0, -spectrum[0]) + np.geomspace(1e-14, 1e8, 5000)
    z = -(vectors.T @ a.T @ sign) / (spectrum + shifts[:, None])
    newton = vectors @ z[np.argmax(np.linalg.norm(z, axis=1) <= radius)]
    return lowest(-a.T @ (sign + change)), lowest(newton), change


@pytest.mark.slow
@pytest.mark.parametrize("name", ["el_attar_5_2", *slow("rosenbrock_10", "modified_rosenbrock")])
def test_li1994_steps_meet_the_decrease_conditions(name):
    case, checked = CASES[name], 0
    second = jax.jit(jax.hessian(case.c))
    state = init(**case.arguments, method="li1994")
    while not state.done:
        model, found = jax.tree.map(np.asarray, model_and_step(state))
        a, c, radius = model.rows.matrix.values.T, model.value, float(state._state.region.radius)
        unit = np.asarray(state._state.units.x)
        tensor = np.asarray(second(state.x)) * unit * unit[:, None]
        state = step(state)
        assert found.length <= radius * (1 + 1e-12)
        if np.abs(c).min() < 1e-15 or found.predicted_reduction < 1e-12:
            continue  # The conditions are stated for differentiable points.

        def hessian(y, tensor=tensor):
            return np.tensordot(y, tensor, 1)

        weight = 1 / np.abs(c)
        with_d, newton, change = benchmarks(a, c, weight, hessian, radius)
        wrong = np.abs(np.sign(c) + change) - 1
        freed = np.flatnonzero(np.abs(c) < li1994.EPSILON * wrong)
        if len(freed):
            weight[freed[np.abs(c[freed]).argmin()]] = 1
        with_second, freed_newton, _ = benchmarks(a, c, weight, hessian, radius)
        beta = li1994.BETA_1 * li1994.BETA_2
        assert -found.predicted_reduction <= beta * with_d  # (AC.1)
        assert -found.predicted_reduction <= beta * with_second  # (AC.2)
        assert -found.predicted_reduction <= beta * max(newton, freed_newton)  # (AC.3)
        if found.weight.any():  # A corrected step stays in the sign region, where Γ is ψ.
            s, after = found.step, c + a @ found.step
            assert (after * np.sign(c) >= -1e-12).all()
            psi = np.sign(c) @ a @ s + s @ found.hessian.values @ s / 2
            assert psi == pytest.approx(-found.predicted_reduction, rel=1e-6)
        checked += 1
    assert checked >= 1

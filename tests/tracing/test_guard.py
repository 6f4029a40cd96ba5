"""A finite value is not lost to a NaN derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow, solve
from problems import fits, models

from trasm_jax._jaxprs.read import equations
from trasm_jax._program.prepare import prepare

T = np.array([0.0, 0.5, 2.0])
FAR = np.array([-2000.0, -709.0, -400.0, 0.3, 400.0, 2000.0])


@pytest.mark.parametrize(
    ("model", "safe"),
    [
        (lambda p: jnp.exp(-((T / p[0]) ** (p[1] / 2))), None),
        (lambda p: 1 / (1 + (p[0] / T) ** p[1]), None),
        (lambda p: 1 / (1 + jnp.exp(p[1] * jnp.log(T / p[0]))), None),
        (lambda p: jnp.sqrt(p[0] * T + p[1] * T**2), None),
        (lambda p: jnp.arccos(1 - T * p[0] * p[1] / 4), None),
        (lambda p: jnp.where(T > 0, jnp.log(p[0] * T) * p[1], 0), None),
        (
            lambda p: 1 / (1 + p[0] * jnp.exp(-p[1] * FAR)),
            lambda p: jax.nn.sigmoid(p[1] * FAR - jnp.log(p[0])),
        ),
    ],
)
def test_the_derivatives_are_those_of_the_values(model, safe):
    program, inputs = prepare(c=model, x0=np.ones(2))
    problem, p = program.problem(inputs.parameters, None), jnp.array([1.3, 1.0])
    safe, nudges = safe or model, 1e-5 * np.eye(2)
    expected = np.array([(safe(p + h) - safe(p - h)) / 2e-5 for h in nudges]).T
    assert not np.isfinite(jax.jacfwd(model)(p) + jax.jacrev(model)(p)).all()
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(problem.rows)(p), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["zero_row_stretched", *slow("zero_row_4pl_good_start")])
def test_data_with_a_zero_row(name):
    case = fits.HARD[name]
    for start in (case.x0, 0.5 * case.x0, 2 * case.x0):
        solution = solve(c=case.c, x0=start)
        assert solution.success
        close(abs(case.c(solution.x)).sum(), case.best, 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, *slow(np.float32)])
def test_a_logistic_whose_exp_overflows(dtype):
    t = np.r_[-1500:-10:7, -5:6].astype(dtype)
    y = 3 * jax.nn.sigmoid(0.8 * (t - 1))
    solution = solve(c=lambda p: p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))) - y, x0=dtype([2, 1, 0]))
    assert solution.success
    close(solution.x, [3, 0.8, 1], 1e-4)


def test_a_start_at_the_tip_of_a_norm():
    def ineq(x, side):
        return side * (jnp.linalg.norm(x) - 1)

    def f(x, side):
        return ((x - np.array([0.3, 0.4]) * 10**side) ** 2).sum()

    for side in (1.0, -1.0):
        solution = solve(f, x0=np.zeros(2), ineq=ineq, args=(side,))
        assert solution.success
        close(solution.x, [0.6, 0.8])


def test_a_slope_that_the_guard_hides_is_no_minimum():
    solution = solve(lambda x: jnp.where(x == 0, 1, jnp.expm1(x) / x) + x**2, x0=0.0)
    assert solution.success and solution.objective < 0.95


def pendulum(state, force):
    return jnp.array([state[1], force - jnp.sin(state[0]) / (1 + state[1] ** 2) / state[0]])


def reaction(state, heat):
    rate = jnp.exp(-1 / state[1]) * state[0]
    return jnp.array([-rate, rate + heat])


def rolled_out(rates, duration=lambda u: 1.0):
    return lambda u: models.runge_kutta(rates, jnp.ones(2), u, duration(u) / len(u))[-1, 0]


@pytest.mark.parametrize(
    "arguments",
    [
        models.cartpole,
        models.fermenter,
        lambda: dict(f=rolled_out(pendulum), x0=np.ones(3)),
        lambda: dict(f=rolled_out(pendulum, lambda u: u[0]), x0=np.ones(3)),
    ],
)
def test_a_rollout_with_divisions_needs_neither_guard_nor_certificate(arguments):
    form = prepare(**arguments())[0].form
    assert not (form.guarded or form.has_remaining_kinks)


def test_only_the_way_from_a_division_to_its_exp_is_held():
    form = prepare(rolled_out(reaction), x0=np.ones(3))[0].form
    held = [e for e in equations(form.jaxpr) if e.primitive.name == "is_finite"]
    # In each of four stages, the division has two operands and a result, and exp has one of each.
    assert len(held) == 4 * 5


def looped(step, start, after=lambda s: s):
    return lambda p: after(jax.lax.scan(lambda s, t: (step(s, t, p), None), start, T)[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        # The sink is inside the loop, after it, and behind a branch.
        looped(lambda s, t, p: s + 1 / (1 + (p[0] / t) ** p[1]), 0.0),
        looped(lambda s, t, p: s + p[1] * jnp.log(p[0] * t), 0.0, lambda s: jnp.exp(s) + 1),
        lambda p: jax.lax.cond(p[0] > 0, lambda v: 1 / (1 + v), jnp.sin, p[0] / T) * p[1],
        # One exp is also a factor, and that does not expose it.
        lambda p: (e := jnp.exp(p[0] * FAR[2:5])) * (p[1] / (1 + e)),
    ],
)
def test_a_value_that_a_sink_hides_is_held_wherever_the_sink_is(model):
    program, inputs = prepare(c=model, x0=np.ones(2))
    problem, p = program.problem(inputs.parameters, None), jnp.array([1.3, 1.0])
    expected = np.array([np.ravel(model(p + h) - model(p - h)) / 2e-5 for h in 1e-5 * np.eye(2)]).T
    assert program.form.guarded
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(problem.rows)(p), expected)

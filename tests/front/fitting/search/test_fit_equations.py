"""The search on models that solve a differential equation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, fit, slow
from jax.experimental.ode import odeint

from trasm_jax._tracing.metered import metered, passes

T = np.linspace(0, 10, 40)


def by_odeint(rates, start, t):
    return odeint(lambda y, _: rates(y), jnp.array(start), t)


def by_diffrax(rates, start, t):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, y, __: rates(y)), diffrax.Tsit5(), t[0], t[-1], None,
        jnp.array(start), saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
    ).ys  # fmt: skip


def oscillator(solver):
    def model(t, pitch, damping):
        return solver(lambda y: jnp.array([y[1], -(pitch**2) * y[0] - damping * y[1]]), [1.0, 0], t)

    return lambda t, pitch, damping: model(t, pitch, damping)[:, 0], np.array([3, 0.3])


def predators(solver):
    def model(t, a, b, c, d):
        return solver(lambda y: y * jnp.array([a - b * y[1], d * y[0] - c]), [10.0, 5], t)

    return model, np.array([1.1, 0.4, 0.4, 0.1])


@pytest.mark.parametrize("solver", [by_odeint, *slow(by_diffrax)])
def test_wild_parameters_give_nan_within_the_limit(solver):
    model, (pitch, damping) = oscillator(solver)
    value = jax.jit(lambda pitch: metered(lambda: model(T, pitch, damping), 5000.0))
    close(value(pitch), model(T, pitch, damping))
    assert np.isnan(value(1e9)).all()
    assert passes(lambda: model(T, 1e9, damping), 5000.0) > 5000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "solver", "factors"),
    [(oscillator, by_odeint, 3), (oscillator, by_diffrax, 1 / 3), (predators, by_odeint, 3)],
)
def test_a_start_that_is_wrong_by_a_factor_of_three(problem, solver, factors):
    model, true = problem(solver)
    y = np.asarray(model(T, *true))
    y = y + 0.01 * np.random.default_rng(0).normal(size=y.shape)
    result = fit(model, T, y, [*true * factors], loss="squares", search=True)
    np.testing.assert_allclose([*result.params.values()], true, 0.02)


def test_a_model_that_raises_in_the_search_keeps_the_first_answer():
    def checked(rate):
        if abs(rate) > 5:
            raise ValueError("The rate is absurd.")
        return rate

    @jax.custom_jvp
    def outside(rate):
        return jax.pure_callback(checked, rate, rate, vmap_method="sequential")

    outside.defjvp(lambda primals, tangents: (outside(*primals), tangents[0]))
    with pytest.warns(UserWarning, match="search ended early"):
        result = fit(lambda t, rate: jnp.exp(-outside(rate) * t), T, np.exp(-T / 2), search=True)
    assert result.success
    close(result.params["rate"], 0.5)

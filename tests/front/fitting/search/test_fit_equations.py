"""Fits and their search, on models that solve a differential equation."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, fit, slow
from jax.experimental.ode import odeint

from trasm_jax._tracing.metered import limited, metered, passes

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


@pytest.mark.thorough
@pytest.mark.parametrize("within", [metered, limited])
@pytest.mark.parametrize("solver", [by_odeint, *slow(by_diffrax)])
def test_wild_parameters_give_nan_within_the_limit(solver, within):
    model, (pitch, damping) = oscillator(solver)
    value = jax.jit(lambda pitch: within(lambda: model(T, pitch, damping), 5000.0))
    close(value(pitch), model(T, pitch, damping))
    assert np.isnan(value(1e9)).all()
    assert passes(lambda: model(T, 1e9, damping), 5000.0) > 5000


@pytest.mark.parametrize("solver", [by_odeint, *slow(by_diffrax)])
def test_the_search_differentiates_forwards_with_traced_times(solver):
    model, (pitch, damping) = oscillator(solver)
    slopes = jax.jit(jax.jacfwd(lambda pitch, t: metered(lambda: model(t, pitch, damping), 5e3)))
    turn = np.sqrt(pitch**2 - damping**2 / 4)
    sine, cosine, ratio = np.sin(turn * T), np.cos(turn * T), damping / 2 / turn
    exact = (
        (ratio * (T * cosine - sine / turn) - T * sine) * np.exp(-damping * T / 2) * pitch / turn
    )
    close(slopes(pitch, T), exact, 1e-4)


@pytest.mark.thorough
def test_a_limited_odeint_keeps_its_derivatives_and_limits_their_cost():
    def end(rate, t):
        """At rest, so that it takes few steps. Its adjoint takes more as the rate grows."""
        return odeint(lambda y, _: rate * (np.ones(1) - y), jnp.ones(1) + 1e-3 * (rate < 10), t)[
            1, 0
        ]

    def slope(rate, t):
        return jax.grad(lambda rate: limited(lambda: end(rate, t), 200.0))(rate)

    both = partial(jax.jit(jax.value_and_grad(slope)), t=T[:2])
    decay = np.exp(-2 * T[1])
    close(1e3 * np.array(both(2.0)), [-T[1] * decay, T[1] ** 2 * decay], 1e-4)
    assert passes(lambda: end(1e4, T[:2]), np.inf) < 200
    assert np.isnan(both(1e4)[0])


def test_a_limited_loop_keeps_its_own_rule():
    @jax.custom_jvp
    def root(a):
        """By counting, whose passes have no derivative."""
        return jax.lax.while_loop(lambda r: r * r < a, lambda r: r + 1, 0.0)

    root.defjvp(lambda primals, tangents: (root(*primals), tangents[0] / (2 * root(*primals))))
    both = jax.jit(jax.value_and_grad(lambda a: limited(lambda: root(a), 100.0)))
    close(both(25.0), (5, 0.1))
    assert np.isnan(both(1e40)[0])


@pytest.mark.thorough
def test_a_trial_point_of_the_first_descent_has_the_limit_too():
    def model(t, rate):
        length = jnp.where(rate > 0.9, 50.0, 1e6)
        return t / rate**3 * jax.lax.while_loop(lambda k: k < length, lambda k: k + 1, 0.0) / length

    def fitted(rate):
        return fit(model, T, T / rate**3, {"rate": 3}, loss="squares", search=False)

    overshot, beyond = fitted(1.0), fitted(0.5)
    assert overshot.success and not beyond.success
    close([overshot.params["rate"], beyond.params["rate"]], [1, 0.9], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "solver", "factors"),
    [
        (oscillator, by_odeint, 3),
        (oscillator, by_diffrax, 1 / 3),
        (predators, by_odeint, 3),
        (predators, by_odeint, np.array([3, 1 / 3, 3, 1 / 3])),
        (predators, by_diffrax, np.array([1 / 3, 3, 3, 1 / 3])),
    ],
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

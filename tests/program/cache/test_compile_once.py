"""Problems that differ only in their numbers or their length share one compilation."""

import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow
from jax import lax
from scipy.optimize import minimize

import trasm_jax
from trasm_jax import fit, solve
from trasm_jax._front.fitting.data.calling import Calling
from trasm_jax._front.fitting.data.rowwise import is_rowwise
from trasm_jax._program.execution import notice
from trasm_jax._program.execution.slices import run_and_linearise
from trasm_jax._program.prepare import prepare


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


def test_a_number_in_a_closure_is_a_parameter(compilations):
    solve(lambda x: (x - 5.0) ** 2, x0=0.0)
    assert compilations
    compilations.clear()
    for k in (0, 1, -2.5, np.float64(7)):
        assert float(solve(lambda x, k=k: (x - k) ** 2, x0=0.0).x) == pytest.approx(k)
    assert not compilations


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["plain", "uncompiled", *slow("stepped")])
def test_a_warm_start_compiles_nothing_new(way, compilations):
    def solved(**start):
        problem = dict(f=lambda p: jnp.abs(p["a"] - 2).max() + p["b"] ** 2, bounds=(-1, 1), **start)
        if way != "stepped":
            return solve(**problem, jit=way == "plain")
        state = trasm_jax.init(**problem)
        while not state.done:
            state = trasm_jax.step(state)
        return state.solution

    first = solved(x0={"a": [0, 0], "b": 0.5})
    assert compilations
    compilations.clear()
    again = solved(warm_start=first)
    assert not compilations and again.success and again.steps < first.steps
    close(again.x, {"a": [1, 1], "b": 0})


@pytest.mark.thorough
def test_what_only_a_failure_needs_is_compiled_at_the_first_failure(compilations):
    def outcome(least):
        compilations.clear()
        status = solve(
            lambda x: x @ x, x0=np.zeros(2), ineq=lambda x, least=least: least - x.sum(),
            bounds=(-1, 1), method="centred",
        ).status  # fmt: skip
        return trasm_jax.Status(int(status)).name, bool(compilations)

    assert outcome(1.25) == ("CONVERGED", True)
    assert outcome(3.0) == ("INFEASIBLE", True)
    assert outcome(4.5) == ("INFEASIBLE", False)
    assert outcome(1.75) == ("CONVERGED", False)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, *slow(np.float64)])
def test_a_solve_leaves_the_jacobian_of_its_terms_for_fit_to_read(dtype):
    t = np.linspace(0, 2, 7, dtype=dtype)

    def c(p):
        return p[0] * jnp.exp(p[1] * t) - 1 - t

    problem = prepare(c=c, x0=np.ones(2, dtype), ineq=lambda p: p.sum() - 1.5, bounds=(0, 9))
    solution, columns = run_and_linearise(*problem)
    close(columns, jax.jacfwd(c)(solution.x).T, 1e-5)


@pytest.mark.thorough
def test_a_number_in_scipys_args_is_a_parameter(compilations):
    for k in (1.5, 2.5, -3.0):
        compilations.clear()
        found = minimize(lambda x, k: (x[0] - k) ** 2, [0], (k,), trasm_jax.scipy_method)
        assert found.x[0] == pytest.approx(k)
    assert not compilations


FORMS = {
    "scan": lambda x, k: lax.scan(lambda s, v: (k * s + v, None), 0.0, x)[0] ** 2,
    "cond": lambda x, k: lax.cond(x[0] > k, lambda: x[0] / k, lambda: x[1] ** k),
    "while": lambda x, k: lax.while_loop(lambda s: s < 9 * k, lambda s: k * s + 1, x[0] ** 2),
    "kinks": lambda x, k: k * jnp.abs(x).sum() - jnp.minimum(x / k, -k).sum(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_nested_programs_share_a_compilation_and_keep_their_values(form):
    x, programs = np.array([2.0, 0.7]), set()
    for k in (1.1, 2.3, 3.7):
        program, inputs = prepare(lambda x, k=k: form(x, k), x0=x)
        close(program.functions(x, inputs.parameters)[0], form(x, k), 1e-14)
        programs.add(program)
    assert len(programs) == 1


def test_a_zero_keeps_its_place_in_a_sparsity_pattern():
    pytest.importorskip("qdldl")

    def program(k):
        return prepare(c=lambda x: x[1:] + k * x[:-1], x0=np.ones(9), sparse=True)[0]

    assert program(0.5) is program(-2.0) is not program(0.0)


def line(x, p):
    return p[0] + p[1] * x


@pytest.mark.slow
def test_fits_of_different_lengths_share_a_compilation(compilations):
    rng = np.random.default_rng(0)
    for rows in (33, 41, 64, 50):
        x, y = rng.normal(size=(2, rows))
        compilations.clear()
        result = fit(line, x, y, [0, 0])
        slopes = np.asarray(result.solution.multipliers.c)
        left = y - line(x, np.asarray(result.params))
        close(np.array([slopes.sum(), slopes @ x, slopes @ left - np.abs(left).sum()]), [0] * 3)
        assert rows == 33 or len(compilations) == 0


TABLE = np.arange(7.0)


@pytest.mark.parametrize(
    ("model", "alone"),
    [
        (lambda x, p: jnp.where(x[:, 0] > 0, jax.nn.softplus(x @ p), jnp.ones_like(x[:, 1])), True),
        (lambda x, p: (p * jnp.exp(-x)).sum(axis=1), True),
        (lambda x, p: (x - x.mean(axis=0)) @ p, False),
        (lambda x, p: x @ p / len(x), False),
        (lambda x, p: x @ p / x.shape[0], False),
        (lambda x, p: x @ p + TABLE, False),
        (lambda x, p: x @ p - x[0, 0], False),
        (lambda x, p: (x @ p)[::-1], False),
        (lambda x, p: jnp.cumsum(x @ p), False),
        (lambda x, p: jnp.roll(x @ p, 1), False),
        (lambda x, p: jnp.sort(x @ p), False),
        (lambda x, p: x @ p + jnp.arange(x.shape[0]), False),
        (lambda x, p: x @ (x.T @ x[:, 0]) * p[0], False),
        (lambda x, p: x.reshape(2, -1).T @ p, False),
    ],
)
def test_rows_are_added_only_if_the_model_treats_each_alone(model, alone):
    assert is_rowwise(model, Calling(), np.ones((7, 2)), np.ones(2)) == alone


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_compilation_shows_a_line_at_a_terminal_and_removes_it(terminal, monkeypatch):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(notice, "NOTICE_SECONDS", 0)
    with notice.while_compiling():
        for _ in range(500 if terminal else 5):
            time.sleep(0.01 * (not screen.getvalue()))
    blank = f"\r{' ' * len(notice.TEXT)}\r"
    assert screen.getvalue() == (notice.TEXT + blank) * terminal

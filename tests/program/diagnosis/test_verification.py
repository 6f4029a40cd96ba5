"""A wrong rule in a pass gives the right answer or an honest failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, fit, solve

from trasm_jax import Status, init, multistart, step
from trasm_jax._program import prepare
from trasm_jax._program.cache.recent import Recent
from trasm_jax._tracing import guard
from trasm_jax._tracing.kinks import facts


@pytest.fixture(autouse=True, scope="module")
def _wrong_rules():
    """Everything is taken to be positive, so an abs is dropped. And a guarded root is doubled."""
    steep = guard._steep

    def doubled(equation, operands):
        return steep(equation, operands) * (2 if equation.primitive.name == "cbrt" else 1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(facts, "_sign", lambda name, *_: int(name in ("sub", "mul", "max")))
        patch.setattr(guard, "_steep", doubled)
        patch.setattr(prepare, "_programs", Recent(64))
        patch.setattr(prepare, "_calls", Recent(2**30))
        yield


def f(x):
    return ((x - np.array([1.0, 5.0])) ** 2).sum()


def gap(x):
    return jnp.abs(jax.nn.relu(x[0]) - jax.nn.relu(x[1])) - 1


def test_a_plain_call_solves_again_as_written():
    solution = solve(f, x0=[1.0, 2.0], ineq=gap)
    assert solution.success and solution.evaluations > solution.steps + 5
    close([solution.x, solution.objective, solution.violation], [2.5, 3.5, 4.5, 0])


@pytest.mark.thorough
def test_under_a_transformation_there_is_no_success_and_the_line_is_named():
    batch = jax.jit(jax.vmap(lambda x0: solve(f, x0=x0, ineq=gap)))(np.array([[1.0, 2], [2, 3]]))
    assert (batch.status == Status.STALLED).all()
    close(batch.violation, jax.vmap(gap)(batch.x))
    assert batch.violation.min() > 1
    assert "form of ineq disagrees" in batch.message and "`return jnp.abs(jax.nn" in batch.message


@pytest.mark.slow
def test_every_other_way_in():
    state = init(f, x0=[1.0, 2.0], ineq=gap)
    while not state.done:
        state = step(state)
    assert state.solution.status == Status.STALLED
    assert np.isnan(jax.grad(lambda k: solve(lambda x: k * f(x), x0=[1, 2], ineq=gap).x[0])(1.0))
    (found,) = multistart(f, None, np.array([[1.0, 2], [2, 3]]), ineq=gap).minima
    close([found.x, found.count], [2.5, 3.5, 2])


@pytest.mark.thorough
def test_a_wrong_value_in_a_term_is_caught():
    t = np.arange(1.0, 5)
    result = fit(lambda t, a: jnp.cbrt(a * t), t, 2 * np.cbrt(t), [3.0])
    assert result.success
    close(result.params, 8)

"""A failure's message names its cause in the user's terms."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import solve
from jax.scipy.interpolate import RegularGridInterpolator

from trasm_jax import Status
from trasm_jax._program.prepare import prepare
from trasm_jax._versions.names import enable_x64

START = {"rate": 1.0, "w": np.ones((2, 2))}


def f(x, k):
    return k["slope"] * x["rate"] + k["stiffness"] * jnp.cosh(x["w"] - 3).sum() + k["offset"]


def ineq(x, k):
    return {"caps": x["w"].ravel() - k["caps"], "floor": k["floor"] - x["w"][1, 0]}


def eq(x, k):
    return 0 * jnp.sqrt(x["rate"] ** 2 + 1) + k["root"] * jnp.sqrt(jnp.abs(x["w"][0, 0] - k["at"]))


@functools.cache
def compiled():
    def go(x0, lower, max_steps, k):
        bounds = ({"rate": lower, "w": None}, {"rate": 5.0, "w": None})
        return solve(f, x0=x0, eq=eq, ineq=ineq, bounds=bounds, args=(k,), max_steps=max_steps)

    return jax.jit(go)


def solved(x0=START, lower=0.0, max_steps=1000, **changes):
    k = dict(
        slope=1.0, stiffness=1.0, offset=0.0, caps=np.full(4, 9.0), floor=0.0, root=0.0, at=-99.0
    )
    return pickle.loads(pickle.dumps(compiled()(x0, lower, max_steps, k | changes)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("changes", "status", "text"),
    [
        ({}, Status.CONVERGED, "Converged"),
        ({"x0": START | {"rate": np.nan}}, Status.NONFINITE, 'NaN or infinite in x["rate"].'),
        ({"lower": np.nan}, Status.NONFINITE, 'bounds of x["rate"] hold NaN'),
        ({"lower": 6.0}, Status.INFEASIBLE, 'bounds of x["rate"] are crossed'),
        ({"offset": np.inf}, Status.NONFINITE, "value of f is"),
        ({"caps": np.array([9, 9, np.nan, 9])}, Status.NONFINITE, 'value of ineq["caps"][2] is'),
        ({"root": 1.0, "at": 1.0}, Status.NONFINITE, "derivative of eq is"),
        ({"floor": 11.0}, Status.INFEASIBLE, 'ineq["'),
        ({"lower": -np.inf}, Status.UNBOUNDED, 'with x["rate"] growing'),
        ({"max_steps": 1}, Status.MAX_STEPS, "still falling. Raise max_steps"),
    ],
)
def test_the_cause_survives_jit_and_a_pickle(changes, status, text):
    solution = solved(**changes)
    assert solution.status == status and text in solution.message


def test_the_most_violated_rows_come_first():
    limits = np.array([1.0, 7, -1, 3, 2, 4, 5, 6])
    solution = solve(ineq=lambda x: limits + x**2, x0=1.0)
    assert "ineq[1] by 7, ineq[7] by 6, ineq[6] by 5, ineq[5] by 4, ineq[3] by 3 and 2 more" in (
        solution.message
    )


def test_more_steps_are_not_advised_when_the_objective_has_stopped_falling():
    solution = solve(lambda x: jnp.where(x > 0, 1 + x, 2 - x), x0=1.0, max_steps=60)
    assert not solution.success and "Raise max_steps" not in solution.message
    assert solution.objective < 1 + 1e-5


def test_a_failure_at_an_infeasible_point_gives_the_violation():
    solution = solve(jnp.sum, x0=[30.0, 40], eq=lambda x: {"circle": x @ x - 1}, max_steps=1)
    assert f'violates eq["circle"] by {solution.violation:.3g}' in solution.message
    assert "violates" not in solved(max_steps=1).message


def test_a_kink_is_named_by_the_function_that_the_user_called():
    grid, table = (np.arange(3.0),), np.array([0.0, 1, 0])

    def f(x):
        look_up = RegularGridInterpolator(grid, table)
        return look_up(x)[0] + jnp.interp(x[0], *grid, table) + jnp.where(x[0] == 9, 1, 0)

    program, inputs = prepare(f, x0=np.ones(1))[:2]
    places = inputs.places[: len(program.form.remaining)]
    names = {
        np.asarray(text).tobytes().decode().split(" at test_messages.py")[0] for text in places
    }
    assert names == {"the look_up", "the interp", "the comparison"}


def test_float64_is_suggested_where_float32_underflows():
    def f(x):
        return -jnp.log(jnp.exp(-((x - 12) ** 2)))

    with enable_x64(False):
        solution = solve(f, x0=0.0)
    assert solution.status == Status.NONFINITE and "float64" in solution.message
    assert "float64" not in solved(offset=np.inf).message


def test_a_batch_gives_an_example_of_each_status():
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), solved(), solved(offset=np.nan))
    assert "1 of 2, such as [1]: The value of f" in batch.message

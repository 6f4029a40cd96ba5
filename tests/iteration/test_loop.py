"""There is one loop, and the user's model stands in it once for each kind of derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax

from trasm_jax import Status, init, solve, step
from trasm_jax._jaxprs.read import equations, nested
from trasm_jax._versions.devices import as_accelerator


def copies(jaxpr):
    """Each copy of the model has one asinh, and no derivative adds another."""
    return sum(equation.primitive.name == "asinh" for equation in equations(jaxpr))


def loops_with_the_model(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield from [equation.params["body_jaxpr"]] * bool(copies(equation.params["body_jaxpr"]))
        else:
            yield from (loop for part in nested(equation) for loop in loops_with_the_model(part))


def problem(friction):
    def rollout(u):
        def advance(s, push):
            s = s + 0.1 * (push - jnp.arcsinh(s) * np.array([1.0, 2]) - friction(s)) / (1 + s**2)
            return s, s

        return lax.scan(advance, jnp.ones(2), u)[1]

    return dict(
        f=lambda u: (rollout(u) ** 2).sum(), c=lambda u: rollout(u)[0],
        eq=lambda u: rollout(u)[-1, 0], ineq=lambda u: rollout(u)[:, 1] - 2, bounds=(-9, 9),
    )  # fmt: skip


def kinked(s):
    return s * jnp.sqrt(s @ s)


@pytest.mark.parametrize(
    ("friction", "options", "inside", "outside"),
    [
        # Inside: the first derivatives, the Hessian and the curvature. Outside: the diagnosis.
        (jnp.sin, {}, 3, 1),
        # With every stage. The check of a rewrite and the search for a kink each run the four
        # functions as the user wrote them, without derivatives.
        (kinked, {"method": "centred"}, 3, 8),
        # The test for a plateau has a gradient of its own.
        (jnp.tanh, {}, 4, 1),
        (jnp.sin, {"method": "li1994"}, 3, 1),
    ],
)
def test_the_copies_of_a_model_are_counted(friction, options, inside, outside):
    batch = jax.vmap(lambda x0: solve(x0=x0, **problem(friction), **options))
    whole = jax.make_jaxpr(batch)(np.zeros((2, 5)))
    (loop,) = loops_with_the_model(whole)
    assert (copies(loop), copies(whole)) == (inside, inside + outside)


@pytest.mark.thorough
def test_a_step_runs_the_same_loop():
    state = jax.eval_shape(lambda x0: init(x0=x0, **problem(kinked)), np.zeros(5))
    (loop,) = loops_with_the_model(jax.make_jaxpr(step)(state))
    assert copies(loop) == 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["boxed", "centred"])
def test_the_members_of_a_vectorised_batch_may_be_in_different_stages(method):
    """The members end on the tip of a norm, off it, or infeasible.

    One start must be moved inside.
    """

    def solved(x0, weight, limit):
        def f(x):
            distance = lax.cond(x[0] < 9, jnp.linalg.norm, jnp.sum, x - 1)
            return weight * distance + x @ x - 0.1 * jnp.log(x[0])

        return solve(
            f, x0=x0, ineq=lambda x: jnp.r_[-x[0], limit - x[1]], bounds=(-3, 3), method=method
        )

    starts = np.array([[2.0, 2], [-1, 0], [2, 0], [1, 2]])
    weights, limits = np.array([9.0, 9, 0, 0]), np.array([-2.0, -2, -2, 5])
    with as_accelerator(True):
        batch = jax.jit(jax.vmap(solved))(starts, weights, limits)
    assert batch.success[:3].all() and batch.status[3] == Status.INFEASIBLE
    close(batch.x[:3], np.array([[1, 1], [1, 1], [0.05**0.5, 0]]), 1e-6)


@pytest.mark.slow
def test_a_plain_call_compiles_the_rarer_stages_when_it_comes_to_them():
    def f(x, weight, rate):
        distance = lax.cond(x[0] < 9, jnp.linalg.norm, jnp.sum, x[:2] - 1)
        return weight * distance + x[:2] @ x[:2] + jnp.exp(-rate * x[2]) + (1 - rate) * x[2] ** 2

    smooth, on_the_tip, saturated = (
        solve(f, x0=[2.0, 3, 900], args=args) for args in [(0.0, 0.0), (9.0, 0.0), (0.0, 1.0)]
    )
    assert smooth.success and on_the_tip.success and saturated.status == Status.FLAT
    close([smooth.x, on_the_tip.x], [0, 0, 0, 1, 1, 0], 1e-6)

"""Equal work in f, c, eq and ineq is done once, and work that only looks equal is not merged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, solve
from jax import lax

from trasm_jax._jaxprs.read import equations
from trasm_jax._program.prepare import prepare

X = np.array([0.3, -0.8, 1.1])


def rollout(u, decay=0.9, gains=(1.0, 2.0), reverse=False, bend=jnp.sin):
    def advance(s, push):
        s = decay * bend(s) + np.array(gains) * push
        return s, s

    return lax.scan(advance, jnp.ones(2), u, reverse=reverse)[1]


def count(name, first, second):
    """How often an operation is in the solver's program, whose values must be the user's own."""
    program, inputs = prepare(lambda x: (first(x) ** 2).sum(), x0=X, eq=second)
    f, rows = program.form(X, inputs.parameters)
    close([f, program.form.narrow_values(rows)], [(first(X) ** 2).sum(), second(X)], 1e-14)
    return sum(equation.primitive.name == name for equation in equations(program.form.jaxpr))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("scan", rollout),
        ("scan", lambda u: rollout(2 * jnp.sin(u), bend=lambda s: s * jnp.abs(s))),
        ("scan", lambda u: rollout(u, bend=jax.nn.softplus)),
        ("while", lambda u: lax.while_loop(lambda s: s @ s < 50, lambda s: 1.5 * s, u)),
        ("cholesky", lambda u: jnp.linalg.cholesky(jnp.outer(u, u) + 2 * np.eye(3))),
    ],
)
def test_equal_work_is_done_once(name, model):
    assert count(name, model, model) == 1


@pytest.mark.parametrize(
    "change", [{"decay": 0.8}, {"gains": (1.0, 3.0)}, {"reverse": True}, {"bend": jnp.cos}]
)
def test_loops_that_differ_both_stay_even_after_equal_ones_were_seen(change):
    assert count("scan", rollout, rollout) == 1
    assert count("scan", rollout, lambda u: rollout(u, **change)) == 2


def test_equal_data_may_come_to_differ():
    own, other = np.ones(3), np.ones(3)
    problem = dict(f=lambda x: (rollout(x - own) ** 2).sum(), c=lambda x: rollout(x - other))
    for other[0] in (1.0, 4.0):
        program, inputs = prepare(**problem, x0=X)
        close(program.form(X, inputs.parameters), [problem["f"](X), problem["c"](X)], 1e-14)


def test_an_operation_with_an_effect_stays():
    def logged(s):
        jax.debug.callback(lambda _: None, s)
        return s

    def model(u):
        return rollout(u, bend=logged)

    assert count("scan", model, model) == 2


def test_equal_values_with_different_derivative_rules_both_stay():
    def with_slope(slope):
        same = jax.custom_jvp(lambda v: v + 0.0)
        same.defjvp(lambda v, dv: (same(*v), slope * dv[0]))
        return same

    program, inputs = prepare(c=with_slope(2.0), eq=with_slope(3.0), x0=1.0)
    close(jax.jacfwd(lambda x: program.form(x, inputs.parameters)[1])(jnp.ones(1)), [2, 3])


def test_a_kink_is_lifted_though_an_equal_one_cannot_be():
    problem = dict(
        f=lambda v: jnp.abs(v).sum() + ((v - np.array([0.2, 3])) ** 2).sum(),
        ineq=lambda v: v * jnp.abs(v) - 4,
    )
    assert prepare(**problem, x0=np.ones(2))[0].form.sizes.terms == 2
    close(solve(**problem, x0=np.ones(2)).x, [0, 2])

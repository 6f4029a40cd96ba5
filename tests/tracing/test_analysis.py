"""The passes keep the user's problem, whatever its dtypes, masks and weights.

The properties are checked on the rewritten program itself, since the check against the user's own
trace would hide a wrong rule from a solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, slow, solve
from jax import lax

from trasm_jax import Sparsity, Status
from trasm_jax._iteration.units import term_costs
from trasm_jax._program.prepare import prepare
from trasm_jax._versions.names import enable_x64

N = 4
KINKS = [
    jnp.abs,
    jax.nn.relu,
    lambda v: jnp.minimum(v, 0.3),
    lambda v: jnp.maximum(v, v[::-1] / 2),
    lambda v: jnp.broadcast_to(v.max(), N),
    lax.cummax,
]


def awkward(rng):
    """An operation on a vector that a rule could misread."""
    signs, mask = rng.integers(-1, 2, (N, N)), np.arange(N) != rng.integers(N)
    bad, index = np.where(mask, 0.5, rng.choice([np.nan, np.inf, -np.inf])), np.array([0, 9, 2, -7])
    kink, fill = KINKS[rng.integers(3)], float(rng.choice([-2, 0, 2]))
    operations = [
        lambda v: jnp.asarray(signs) @ v,
        lambda v: lax.dot(jnp.asarray(signs, np.int8), v, preferred_element_type=v.dtype),
        lambda v: jnp.asarray(signs > 0) @ v,
        lambda v: jnp.abs(jnp.full(N, -128, np.int8)) * v / 100,
        lambda v: jnp.asarray(signs[0] > 0, np.uint8) * v,
        lambda v: signs[0] * 1.0 * v,
        lambda v: 0.0 * v + v[::-1],
        lambda v: (-1.0) ** jnp.arange(N) * v,
        lambda v: (-1.5) ** jnp.arange(N, dtype=float) * v,
        lambda v: (-1 - jnp.abs(v)) ** jnp.arange(N),
        lambda v: jnp.where(mask, kink(v - bad), 0),
        lambda v: jnp.maximum(v, np.where(mask, 0.1, -np.inf)),
        lambda v: jnp.where(mask, lax.cummax(jnp.where(mask, v - 3, -np.inf)), 0),
        lambda v: v.at[index].get(mode="fill", fill_value=fill),
        lambda v: jnp.pad(v[1:], (0, 1), constant_values=fill),
        lambda v: jnp.exp(1j * v).real,
        lambda v: v.astype(np.float32).astype(v.dtype),
    ]
    return operations[rng.integers(len(operations))]


def chain(rng):
    matrix, links = rng.normal(size=(N, N)), []
    for _ in range(3):
        links += [KINKS[rng.integers(len(KINKS))], awkward(rng)]

    def function(x):
        v = matrix @ x
        for link in links:
            v = link(v)
        return v

    return function


@pytest.mark.parametrize("seed", [*range(12), *slow(*range(12, 80))])
def test_the_rewritten_functions_equal_the_users_and_no_added_variable_can_lower_them(seed):
    rng = np.random.default_rng(seed)
    g, h = chain(rng), chain(rng)
    program, inputs = prepare(lambda x: g(x).sum(), x0=np.zeros(N), ineq=h)
    form, sizes = program.form, program.form.sizes

    def rewritten(z):
        f, rows = form(z, inputs.parameters)
        values = jnp.hstack([f + term_costs(sizes, rows).sum(), form.narrow_values(rows)])
        return values, rows[sizes.m - sizes.epigraph :].max(initial=0)

    def both(x, change):
        z = form.tightened(form.widen(x), inputs.parameters)
        return jnp.hstack([g(x).sum(), h(x)]), rewritten(z), rewritten(z.at[N:].add(change))

    changes = 1e-3 * rng.normal(size=(60, sizes.n - N)) * (rng.random((60, sizes.n - N)) < 0.1)
    own, (tight, unmet), (moved, broken) = jax.jit(jax.vmap(both))(
        rng.normal(size=(60, N)), changes
    )
    close(tight, own, 1e-5)
    # XLA may round the two computations of a kink differently, by fusing a product with a sum.
    assert (unmet <= 1e-13).all()
    assert (moved >= own - 1e-5 * (1 + abs(own)))[broken <= unmet].all()


def distance(target):
    return lambda x, *_: ((x - np.array(target)) ** 2).sum()


Y = np.array([1, np.nan, 2, np.inf])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("problem", "x"),
    [
        pytest.param(
            dict(
                f=distance([1, 5]),
                ineq=lambda x: jnp.abs(jnp.array([[1, -1]]) @ jax.nn.relu(x)) - 1,
            ),
            [2.5, 3.5],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            dict(f=distance([3, 3]), ineq=lambda x: -((-1.0) ** jnp.arange(2)) * abs(x) - 1),
            [3, 1],
            marks=pytest.mark.slow,
        ),
        (
            dict(
                f=lambda x: distance([5, 0])(x) + jnp.where(np.isfinite(Y), abs(x[0] - Y), 0).sum()
            ),
            [4, 0],
        ),
    ],
)
def test_a_solve_needs_no_second_try(problem, x):
    solution = jax.jit(lambda x0: solve(**problem, x0=x0))(np.full(2, 0.5))
    assert solution.success
    close(solution.x, x)


@pytest.mark.parametrize(
    "weighed",
    [
        lambda x, k: k * jnp.abs(x).sum(),
        *slow(
            lambda x, k: jnp.full(2, k) @ jnp.abs(x),
            lambda x, k: k * jnp.abs(x[0]),
            lambda x, k: k * jnp.abs(x).max(),
        ),
    ],
)
@pytest.mark.parametrize("place", slow("ineq", "f"))
def test_the_derivative_of_a_solution_by_a_weight_of_zero(weighed, place):
    def x(k):
        def f(x):
            return distance([4, -1.5])(x) + (weighed(x, k) if place == "f" else 0)

        def ineq(x):
            return 2 * x[0] + x[1] - 2 + (weighed(x, k) if place == "ineq" else 0)

        return solve(f, x0=np.array([0.3, 0.2]), ineq=ineq).x

    both = jax.jit(lambda k: (x(k), jax.jacrev(x)(k)))
    close(both(0.0)[1], (both(1e-5)[0] - both(0.0)[0]) / 1e-5, 1e-3)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def plus(kink, **options):
    return dict(f=lambda x, w: rosenbrock(x) + w * kink(x), **options)


@pytest.mark.parametrize(
    "problem",
    [
        plus(lambda x: jnp.maximum(x.sum() - 10, 0)),
        *slow(
            plus(lambda x: jnp.maximum(x.sum() - 10, 0), method="centred"),
            plus(lambda x: -jnp.minimum(0, 10 - x.sum())),
            plus(lambda x: jnp.maximum(x.sum(), 10) - 10),
            plus(lambda x: x.sum() - jnp.minimum(x.sum(), 10)),
            plus(lambda x: jnp.max(jnp.array([0, x.sum() - 10, x[0] - 7]))),
            plus(lambda x: jax.nn.relu(jnp.abs(x).sum() - 10)),
            dict(f=lambda x, w: jnp.maximum(rosenbrock(x), w * (x.sum() - 10))),
            dict(f=lambda x, w: rosenbrock(x), ineq=lambda x, w: w * jax.nn.relu(x[1] - 9) - 1),
        ),
    ],
)
def test_an_inactive_kink_changes_nothing_however_heavy(problem):
    with enable_x64(False):
        for weight in (1.0, 1e6, 1e12, 1e18):
            solution = solve(**problem, x0=[-1.2, 1.0], args=(weight,))
            assert solution.success and np.abs(np.asarray(solution.x) - 1).max() < 1e-4, weight


FIRST = np.array([[1, 0, 0]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (dict(f=lambda x: distance(3)(x) + jnp.abs(x).sum()), [2, 2.5, 2.5]),
        *[
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                (dict(f=lambda x: distance([3, 4, 1])(x) + jnp.max(x)), [2, 3.5, 1]),
                (dict(f=distance(3), ineq=lambda x: jnp.abs(x[1:]).sum() - 2), [2, 1, 1]),
                (dict(f=distance(-3), ineq=lambda x: jnp.abs(x[1:2]) - 1), [2, -1, -3]),
            )
        ],
    ],
)
def test_a_given_pattern_describes_the_users_own_rows(problem, x):
    def with_pattern(first):
        jacobian = np.vstack([first, [[0, 1, 1]]]) if "ineq" in problem else first
        pattern = Sparsity(jacobian=jacobian, hessian=np.eye(3))
        return solve(**problem, x0=np.ones(3), eq=lambda x: x[:1] - 2, sparse=pattern)

    solution = with_pattern(FIRST)
    assert solution.success
    close(solution.x, x)
    assert with_pattern(FIRST[:, ::-1]).status == Status.NONFINITE
    with pytest.raises(ValueError, match=r"must have shape \([12], 3\)"):
        with_pattern(np.ones((17, 3)))

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, run, slow, solve
from judge import Judge
from problems import paper, registry

from trasm_jax import Sparsity, Status
from trasm_jax._program.prepare import prepare


@pytest.mark.parametrize("family", ["control", *slow("smoother", "obstacle", "blurred_times")])
def test_the_large_families(family):
    case = registry.sparse_case(family, 1000)
    solution = solve(**case.arguments, sparse=True)
    verdict = Judge(case)(solution.x)
    assert solution.success and solution.steps <= 60 and verdict.violation < 1e-8
    assert verdict.objective == pytest.approx(case.best, 1e-4 if family == "smoother" else 1e-7)


@pytest.mark.parametrize(
    "name", ["bard", *slow("rosenbrock_1000", "osborne_2", "powell_singular_40", "hs71")]
)
def test_small_problems_get_the_dense_answer(name):
    case = paper.CASES.get(name, paper.HS71)
    solution = solve(**case.arguments, sparse=True)
    assert solution.success
    close(Judge(case)(solution.x).objective, case.best, 1e-8)


@pytest.mark.thorough
def test_dense_rows_and_columns_cost_few_products_and_the_pattern_holds_everywhere():
    def c(x, switch):
        local = jnp.where(x[1:-1] > 1, x[1:-1] * x[2:], 0) * switch + x[0] * jnp.sin(x[1:-1])
        return jnp.append(local, (x**2).sum())

    n = 200
    program, _ = prepare(c=c, x0=np.zeros(n), args=(0.0,), sparse=True)
    storage, problem = program.storage, program.problem([2.0], None)
    assert (
        max(storage._column_colours) + max(storage._row_colours) + max(storage._hessian_colours)
        < 10
    )
    x, y, v = jnp.array(2 * np.random.default_rng(0).normal(size=(3, n)))
    close(jax.jit(problem.evaluate)(x).jacobian.dot(v), jax.jacobian(c)(x, 2.0) @ v)
    hessian = jax.hessian(lambda x: y[1:] @ c(x, 2.0))(x)
    close(jax.jit(problem.hessian)(x, y[1:]).dot(v), hessian @ v)


@pytest.mark.thorough
def test_a_given_pattern_is_used_and_a_wrong_one_is_no_success():
    def c(x):
        return x**3 + 0.5 * jnp.roll(x, 1) - 1.5

    right = scipy.sparse.csr_array(np.eye(8) + np.roll(np.eye(8), 1, axis=0))
    close(solve(c=c, x0=np.full(8, 2.0), sparse=Sparsity(right, np.eye(8))).x, np.ones(8))
    assert solve(c=c, x0=np.full(8, 2.0), sparse=Sparsity(np.eye(8))).status == Status.NONFINITE
    with pytest.raises(ValueError, match=r"sparse.jacobian must have shape \(8, 8\)"):
        solve(c=c, x0=np.ones(8), sparse=Sparsity(np.eye(3)))


@pytest.mark.thorough
def test_a_gradient_stays_sparse_and_batches():
    n = 20_000

    def first(target):
        f, eq = lambda x: ((x - target) ** 2).sum(), lambda x: x[::2] - x[1::2]
        return solve(f, x0=np.zeros(n), eq=eq, sparse=True).x[0]

    gradients = jax.jit(jax.vmap(jax.grad(first))).lower(np.ones((2, n))).compile()
    close(gradients(np.ones((2, n))), np.tile(np.r_[0.5, 0.5, np.zeros(n - 2)], (2, 1)))
    assert gradients.memory_analysis().temp_size_in_bytes < 8 * n * 1000


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "n"), [(np.sqrt, 2000), (lambda t: t, 10_000)])
def test_a_long_chain_of_second_differences(shape, n):
    """The nearest convex sequence to a concave one with ripples, checked by its multipliers."""
    target = shape(np.linspace(0, 1, n)) + 0.1 * np.sin(np.arange(n))
    f, ineq = lambda x: 0.5 * ((x - target) ** 2).sum(), lambda x: -jnp.diff(x, 2)
    solution = solve(f, x0=np.zeros(n), ineq=ineq, sparse=True)
    assert solution.success and solution.steps <= 40 and ineq(solution.x).max() < 1e-12
    y = np.maximum(solution.multipliers.ineq, 0)
    pull = np.diff(np.pad(y, 2), 2)
    close(f(solution.x), -0.5 * pull @ pull - pull @ target, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("c", "n"), [(lambda x: x - x.sum(), 50_000), (jnp.cumsum, 5000)])
def test_a_dense_jacobian_is_refused(c, n):
    with pytest.raises(ValueError, match="jacobian looks dense"):
        solve(c=c, x0=np.ones(n), sparse=True)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install.*\[sparse\]"):
        solve(jnp.sum, x0=[1.0], sparse=True)


@pytest.mark.slow
def test_two_calls_of_one_shape_keep_their_own_entries():
    mask = np.arange(6) < 2

    def x_of(a):
        def f(x):
            first = jnp.where(mask, x, 0.0)
            second = jnp.where(x > -10, jnp.roll(x, 1), 0.0)
            return ((first - 1) ** 2 + (x + 0.5 * second - a * np.arange(6)) ** 2).sum()

        return lambda sparse: solve(f, x0=np.zeros(6), sparse=sparse).x

    close(*(jax.jacobian(lambda a, s=sparse: x_of(a)(s))(1.0) for sparse in (True, False)))


def test_a_wrong_hessian_pattern_hides_no_saddle():
    solution = solve(lambda x: x[0] * x[1] - x[1] * x[2] + (x**4).sum(), x0=np.zeros(3),
                     sparse=Sparsity(hessian=np.eye(3)))  # fmt: skip
    assert solution.status == Status.NONFINITE and "pattern" in solution.message


def test_random_keys_in_args_and_closed_over():
    key = jax.random.key(0)

    def f(x, other):
        return ((x - jax.random.normal(key, (5,)) - jax.random.uniform(other, (5,))) ** 2).sum()

    other = jax.random.key(1)
    close(f(solve(f, x0=np.zeros(5), args=(other,), sparse=True).x, other), 0)


@pytest.mark.slow
def test_the_persistent_cache_tells_two_patterns_of_one_shape_apart(tmp_path):
    """Before JAX 0.11 it does not store a program with a callback."""
    code = """
        import trasm_jax
        hits = []
        jax.monitoring.register_event_listener(lambda name, **_: hits.append("cache_hits" in name))
        target = np.arange(6.0)
        for shift in map(int, sys.argv[1:]):
            def c(x):
                return (x - target) ** 3 + 2 * (x - target) + (x - target)[np.arange(6) - shift]

            hits.clear()
            found = trasm_jax.solve(c=c, x0=np.ones(6), sparse=True, jit=True)
            assert found.success and np.abs(found.x - target).max() < 1e-7
            print(sum(hits))
    """
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    run(code, 1, **env)
    other, same = map(int, run(code, 2, 1, **env).split())
    assert (same > other) == (jax.__version_info__ >= (0, 11))


def _rounded(kind):
    """Its body has no derivative, and its rule has that of a square."""
    function = kind(lambda x: jnp.round(x**2, 12))
    if kind is jax.custom_jvp:
        function.defjvp(lambda x, dx: (function(*x), 2 * x[0] * dx[0]))
    else:
        function.defvjp(lambda x: (function(x), x), lambda x, dy: (2 * x * dy,))
    return lambda x: function(x) * x[::-1]


def _printing(x):
    jax.debug.callback(lambda _: None, x.sum())
    return x * x[::-1]


MASK, TIMES = np.array([1.0, 0, 0, 1]), jax.checkpoint(lambda x, w: w * x)
BRANCH = jax.jit(lambda x, w: jax.lax.cond(x[0] > 0, jnp.multiply, lambda x, w: w * x**2, x, w))
TRAPS = {
    "a checkpoint called twice": lambda x: TIMES(x, MASK) + TIMES(x, x[::-1]),
    "a branch called twice": lambda x: BRANCH(x, MASK) + BRANCH(x, x[::-1]),
    "a scan over a mask": lambda x: jax.lax.scan(lambda s, w: (s, w * x), 0, MASK[::-1] - 1)[1][1],
    "a mask in a carry": lambda x: jax.lax.scan(lambda w, _: (w[::-1] + 1, w * x), MASK, length=2)[
        1
    ][1],
    "custom_jvp": _rounded(jax.custom_jvp),
    "custom_vjp": _rounded(jax.custom_vjp),
    "a print": _printing,
    "a slice past the end": lambda x: jax.lax.dynamic_slice(x**2, (3,), (3,)),
    "an update past the end": lambda x: jax.lax.dynamic_update_slice(x, x[:2] ** 2, (3,)),
    "a gather past the end": lambda x: (x**2)[np.array([0, 7, -9])],
    "a clipped scatter": lambda x: x.at[np.array([0, 9])].add(x[1:3] ** 2, mode="clip"),
    "a dropped scatter": lambda x: x.at[np.array([0, 9])].set(x[1:3] ** 2),
}


@pytest.mark.parametrize("name", TRAPS)
def test_the_patterns_hold_every_entry(name):
    rows, x = TRAPS[name], np.array([1.0, 2, 0.7, 1.5])
    storage = prepare(x0=x, eq=rows, sparse=True)[0].storage
    hessian = jax.jacrev(jax.grad(lambda x: rows(x) @ (1.0 + np.arange(len(rows(x))))))
    exact = jax.jit(lambda x: (jax.jacrev(rows)(x), hessian(x)))(x)
    for pattern, matrix in zip(
        (storage._jacobian, storage._hessian), map(np.array, exact), strict=True
    ):
        matrix[pattern.rows, pattern.columns] = 0
        assert not matrix.any()

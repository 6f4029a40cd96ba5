import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, run
from scipy import optimize, sparse

from trasm_jax import scipy_method
from trasm_jax._versions.names import enable_x64

ROWS, LIMITS = np.array([[1, -2], [-1, -2], [-1, 2]]), np.array([-2, -6, -2])
OTHER_FORMS = [
    (optimize.LinearConstraint(sparse.csr_array(ROWS), LIMITS), optimize.Bounds(0, np.inf)),
    ([optimize.NonlinearConstraint(lambda x: ROWS @ x, LIMITS, [-2, 9, np.inf])], None),
    (({"type": "eq", "fun": lambda x: ROWS[0] @ x + 2},), np.array([[0, 9], [0, 9]])),
]


def fun(x, a):
    return (x[0] - 1) ** 2 + (x[1] - a) ** 2


def minimize(fun=fun, **options):
    return optimize.minimize(fun, [2, 0], args=(2.5,), method=scipy_method, **options)


@pytest.mark.parametrize(
    ("constraints", "bounds"),
    [
        ({"type": "ineq", "fun": lambda x, b: ROWS @ x - b, "args": (LIMITS,)}, [(0, None)] * 2),
        *[pytest.param(*form, marks=pytest.mark.thorough) for form in OTHER_FORMS],
    ],
)
def test_constraints_in_every_form_and_always_float64(constraints, bounds):
    with enable_x64(False):
        result = minimize(constraints=constraints, bounds=bounds, tol=1e-10)
    assert isinstance(result, optimize.OptimizeResult) and result.success is True
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    close((result.x, result.fun, result.jac), ([1.4, 1.7], 0.8, [0.8, -1.6]), 1e-9)


def valley(x, a):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - a) ** 2


@pytest.mark.slow
def test_callbacks_and_maxiter():
    seen = []
    result = minimize(valley, callback=seen.append)
    assert len(seen) == result.nit
    close(seen[-1], [2.5, 6.25])

    def stop(intermediate_result):
        assert intermediate_result.fun == pytest.approx(valley(intermediate_result.x, 2.5))
        raise StopIteration

    stopped = minimize(valley, callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 1)
    short = minimize(valley, options={"maxiter": 2})
    assert (short.success, short.nit) == (False, 2)


@pytest.mark.thorough
def test_jac_true_and_unknown_options():
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        result = minimize(lambda x, a: (fun(x, a), jnp.zeros(2)), jac=True, options={"ftol": 1})
    close(result.x, [1, 2.5])


def test_a_numpy_function_is_told_how_to_port():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        minimize(lambda x, a: optimize.rosen(np.asarray(x)))


@pytest.mark.slow
def test_what_scipy_also_accepts():
    on_line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 3}
    result = optimize.minimize(
        lambda x: 0, [0, 0], method=scipy_method, constraints=iter([on_line]),
        bounds=zip([0, 0], [1, 2], strict=True),
    )  # fmt: skip
    assert result.success
    close([result.x, result.jac], [[1, 2], [0, 0]])

    def f(x):
        return jnp.cosh(x - np.array([0.3, 0.7])).sum()

    unmoved = optimize.minimize(f, [2, 2], method=scipy_method, options={"maxiter": 0})
    assert not unmoved.success and unmoved.nit == 0
    close([unmoved.x, unmoved.fun], [2, 2, f(2.0)])
    exact = optimize.minimize(f, [2, 2], method=scipy_method, tol=0)
    assert exact.success
    close(exact.x, [0.3, 0.7], 1e-14)


@pytest.mark.slow
def test_a_sparse_constraint_stays_sparse_in_the_default_precision():
    pytest.importorskip("qdldl")
    run(
        """
        import resource, scipy.sparse, trasm_jax
        from scipy.optimize import LinearConstraint, minimize
        n = 10_000
        target = np.linspace(0, 2, n)
        peak = lambda: 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        before = peak()
        result = minimize(
            lambda x: ((x - target) ** 2).sum(), np.zeros(n), method=trasm_jax.scipy_method,
            constraints=LinearConstraint(scipy.sparse.eye_array(n), ub=1),
        )
        assert not (sys.platform == "linux" and peak() - before > n * n * 8)
        assert result.success and np.abs(result.x - np.minimum(target, 1)).max() < 1e-9
        """,
        JAX_ENABLE_X64="0",
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "unused", [lambda x: jnp.where(x > 5, jnp.sqrt(x - 5), 0), lambda x: 1 / (1 + jnp.exp(500 * x))]
)
def test_jac_is_finite_where_the_objective_is_smooth(unused):
    def f(x):
        return ((x - 2) ** 2).sum() + unused(x[0])

    limits, options = [(None, None), (None, 1)], {"jit": False}
    result = optimize.minimize(f, [1.9, 0.0], method=scipy_method, bounds=limits, options=options)
    assert result.success
    np.testing.assert_allclose(result.jac, [0, -2], atol=1e-6)

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from problems.paper import HS71

from trasm_jax import solve


def project(a, **options):
    return solve(lambda x: (x[0] - a) ** 2 + x[1] ** 2, x0=[0.0, 0.0], **options)


def on_line(a):
    return project(a, eq=lambda x: x.sum() - 1)


def test_an_active_equality_in_every_mode():
    def outputs(a):
        solution = on_line(a)
        return solution.x, solution.objective, solution.multipliers.eq

    for derivative in (jax.jacrev(outputs), jax.jit(jax.jacfwd(outputs))):
        close(derivative(3.0), ([0.5, -0.5], 2, 1))
    close(jax.hessian(lambda a: on_line(a).objective)(3.0), 1)


@pytest.mark.slow
def test_an_inequality_and_a_bound_composed_with_vmap_and_jit():
    def x(p):
        return project(
            p[0], ineq=lambda x: x.sum() - 1, bounds=(jnp.array([p[1], -jnp.inf]), None)
        ).x

    points = np.array([[3.0, 0.0], [0.5, 0.0], [-2.0, 0.0]])
    expected = np.array([[[0.5, 0], [-0.5, 0]], [[1, 0], [0, 0]], [[0, 1], [0, 0]]])
    close(jax.jit(jax.vmap(jax.jacrev(x)))(points), expected)
    close(jax.grad(lambda p: jax.vmap(jax.jit(x))(p)[:, 0].sum())(points), expected[:, 0])


@pytest.mark.thorough
def test_the_median_follows_its_middle_point():
    def median(data):
        return solve(c=lambda x, data: x - data, x0=0.0, args=(data,)).x

    close(jax.grad(median)(np.array([7.0, -1.0, 2.0, 90.0, 1.5])), [0, 0, 1, 0, 0])


@pytest.mark.slow
def test_repeated_constraints_give_no_nan():
    def x(a):
        return project(a, eq=lambda x: (x.sum() - 1) * np.array([1, 1, 2, 0])).x

    close(jax.jacrev(x)(3.0), [0.5, -0.5])


@pytest.mark.slow
def test_hs71_matches_finite_differences():
    @jax.jit
    def outputs(p):
        solution = solve(
            lambda x, p: p[0] * HS71.f(x), lambda x, p: p[3] * jnp.sin(x[1:3]), HS71.x0,
            eq=lambda x, p: HS71.eq(x) - p[1], ineq=lambda x, p: HS71.ineq(x),
            bounds=(p[2], 5.0), args=(p,), tol=1e-12,
        )  # fmt: skip
        return jnp.hstack([solution.x, solution.objective, *solution.multipliers])

    p = np.array([1.0, 0.0, 1.0, 0.1])
    differences = [(outputs(p + h) - outputs(p - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    close(jax.jacrev(outputs)(p), np.transpose(differences), 1e-5)


@pytest.mark.thorough
def test_an_unconverged_solve_gives_nan_unless_it_is_masked():
    def x(a, steps):
        solution = solve(lambda x: jnp.cosh(x - a), x0=9.0, max_steps=steps)
        return solution.x, solution.success

    def loss(a, keep):
        return jnp.where(keep, jax.vmap(x, (None, 0))(a, np.array([1, 99]))[0], 0).sum()

    gradient = jax.jit(jax.grad(loss))
    assert np.isnan(gradient(1.0, np.array([True, True])))
    close(gradient(1.0, np.array([False, True])), 1)
    assert np.isnan(jax.jacfwd(lambda a: x(a, 1)[0])(1.0))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))


@pytest.mark.thorough
def test_a_custom_vjp_function_needs_no_option():
    def root(a):
        return solve(c=lambda x: cube(x) - a, x0=np.ones(2)).x.sum()

    close(jax.value_and_grad(root)(8.0), (4, 2 / 12))


@pytest.mark.thorough
def test_a_while_loop_needs_no_option():
    def power(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    close(solve(lambda x: (power(x) - 8) ** 2, x0=1.5).x, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_default_diffrax_solve_needs_no_option():
    times = np.linspace(0.2, 2, 6)

    def residuals(p):
        term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, p[0], p[1], saveat=saved)
        return path.ys - 2 * np.exp(-0.7 * times) + 5 * (times == 2)

    solution = solve(c=residuals, x0=[1.0, 1.0])
    assert solution.success
    close(solution.x, [2, 0.7], 1e-6)

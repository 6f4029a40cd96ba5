import math

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import run, solve

from trasm_jax import Status


def f(x):
    return ((x - 1) ** 2).sum()


def assigns(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": None}, "x0 is missing"),
        ({"f": None}, "at least one function"),
        ({"c": np.ones(2), "x0": None}, "c must be a function.*x0="),
        ({"ineq": [f, 0.0]}, "ineq must be a function"),
        ({"f": lambda x: x}, "f must return a scalar"),
        ({"f": lambda x: None}, "f must return numbers"),
        ({"x0": [1j, 0]}, "x0 is complex"),
        ({"c": lambda x: x * 1j}, "c returns complex"),
        ({"ineq": lambda x: x <= 1}, "ineq returns booleans"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": np.zeros(0)}, "x0 is empty"),
        ({"x0": "start"}, "x0 must hold only numbers"),
        ({"x0": eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0))}, "eqx.partition"),
        ({"bounds": (np.zeros(3), None)}, "bounds has a side of shape"),
        ({"bounds": ({"a": 0}, None)}, "bounds"),
        ({"bounds": (0, 1, 2)}, "bounds must be a pair"),
        ({"bounds": 3}, "bounds must be a pair"),
        ({"bounds": [(0, 1), (2, 3)]}, "list of pairs"),
        ({"bounds": (np.nan, 1)}, "bounds hold NaN"),
        ({"bounds": ([0, 2], 1)}, "bounds are crossed: variable 1"),
        ({"tol": 0}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"tol": "tight"}, "tol must be"),
        ({"max_steps": -1}, "max_steps must be"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"method": "newton"}, "Unknown method.*boxed"),
        ({"hessian": "bfgs"}, "Unknown hessian"),
        ({"args": np.ones(2)}, "args must be a tuple"),
        ({"warm_start": np.ones(2)}, "warm_start must be a Solution"),
        ({"sparse": "yes"}, "sparse must be"),
        ({"f": lambda x: np.sin(x).sum()}, "cannot trace f.*jax.numpy"),
        ({"c": lambda x: math.exp(x[0])}, "cannot trace c"),
        ({"eq": lambda x: x if x[0] > 0 else -x}, "cannot trace eq.*jnp.where"),
        ({"c": assigns}, "cannot trace c"),
        ({"x0": np.zeros(10**6), "c": lambda x: x}, "GiB.*sparse=True"),
    ],
)
def test_the_error_names_the_argument_and_the_cure(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(**{"f": f, "x0": [0.0, 0.0]} | change)


def test_what_shows_only_at_run_time_becomes_a_status():
    batch = jax.vmap(lambda x0, lower: solve(f, x0=x0, bounds=(lower, 3.0)))
    solutions = batch(np.array([0, np.nan, 0, 0]), np.array([2, 0, 4, np.nan]))
    expected = [Status.CONVERGED, Status.NONFINITE, Status.INFEASIBLE, Status.NONFINITE]
    assert solutions.status.tolist() == expected
    np.testing.assert_array_equal(solutions.x, [2, np.nan, 0, 0])


@pytest.mark.thorough
def test_an_oversized_problem_is_refused_under_a_memory_cap():
    out = run("""
        import resource, trasm_jax
        jnp.zeros(1).block_until_ready()
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
        try:
            trasm_jax.solve(c=lambda x: x, x0=np.ones(6000))
        except ValueError as error:
            print(error)
    """, JAX_PLATFORMS="cpu")  # fmt: skip
    assert "sparse=True" in out


@pytest.mark.thorough
def test_float64_data_in_32_bit_mode_warns_once():
    out = run("""
        import warnings, trasm_jax
        assert not jax.config.jax_enable_x64
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            f = lambda x: x @ x
            trasm_jax.solve(f, x0=[1.0, 2.0])
            assert not caught
            trasm_jax.solve(f, x0=np.ones(2))
            trasm_jax.solve(lambda x: x @ x, x0=np.ones(2))
        print(*(warning.message for warning in caught))
    """, JAX_ENABLE_X64="0")  # fmt: skip
    assert out.count("jax_enable_x64") == 1


MASKED = np.ma.masked_equal([1.0, 2, -9999], -9999)


@pytest.mark.parametrize(
    "given",
    [
        dict(args=(MASKED,)),
        dict(args=({"y": [MASKED]},)),
        dict(x0=MASKED),
        dict(x0=[1.0, 2.0, np.ma.masked]),
        dict(bounds=(MASKED, None)),
        dict(bounds=np.ma.stack([MASKED, MASKED + 1])),
        dict(eq=lambda x: MASKED),
        dict(eq=lambda x: x - MASKED),
    ],
)
def test_a_mask_is_never_dropped(given):
    with pytest.raises(ValueError, match="masked array"):
        solve(lambda x, *_: x @ x, **{"x0": np.ones(3)} | given)

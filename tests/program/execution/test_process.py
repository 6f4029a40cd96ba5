"""Ordinary use neither ends the process nor breaks later calls."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, run

from trasm_jax import init, solve, step
from trasm_jax._program.execution import slices


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It counts Linux's memory maps.")
@pytest.mark.parametrize(
    "use",
    [
        "solve(f, x0=0.0).x",
        *(
            pytest.param(use, marks=pytest.mark.slow)
            for use in (
                "jax.vmap(lambda x0: solve(f, x0=x0).x)(jnp.zeros(2))[0]",
                "jax.grad(lambda a: solve(lambda x: f(x / a), x0=0.0).x)(1.0)",
                "multistart(f, None, np.zeros(2)).best.x",
                "solve(f, x0=0.0, sparse=True, jit=True).x",
            )
        ),
    ],
)
def test_the_code_of_old_problems_is_freed(use):
    run(f"""
        from trasm_jax import multistart, solve
        from trasm_jax._program.execution import compiled
        maps = []
        for k in range(1, 8):
            if k == 3:  # The first two show what one problem holds.
                compiled.KEPT = 2
            f = lambda x: (x - k) ** 2 + 0 * x**k
            assert abs({use} - k) < 1e-6
            maps.append(len(open("/proc/self/maps").readlines()))
        assert maps[-1] - maps[2] < maps[1] - maps[0], maps
    """)


@pytest.mark.slow
def test_a_solve_inside_a_solve_or_a_loop():
    run("""
        from trasm_jax import solve
        inner = lambda a: solve(lambda x: (x - a) ** 2 + x**2, x0=0.0).x
        outer = solve(lambda a: (inner(a) - 1) ** 2, x0=0.0)
        assert outer.success and abs(outer.x - 2) < 1e-8
        twice = lambda _, a: solve(lambda x, b: (x - b) ** 2 + x**2, x0=a, args=(a,), tol=a).x
        assert jax.lax.fori_loop(0, 2, twice, 1e-3) < 1e-3
    """)


@pytest.mark.slow
def test_a_donated_state_takes_nothing_else_with_it():
    data, centre, x0 = jnp.array([1.0, 2.0]), jnp.array([3.0, 4.0]), jnp.zeros(2)

    def f(x, data):
        return ((x - data) ** 2 + (x - centre) ** 2).sum()

    state, advance = init(f, x0=x0, args=(data,)), jax.jit(step, donate_argnums=0)
    while not state.done:
        state = advance(state)
    close([state.x, solve(f, x0=x0, args=(data,)).x], [(data + centre) / 2] * 2)


@pytest.mark.slow
def test_shard_map_with_its_defaults():
    run(
        """
        from jax.sharding import Mesh, PartitionSpec as P
        from trasm_jax import solve

        def one(a, b):
            f = lambda x, b: jnp.sum((x - a * b) ** 2) + jnp.where(a > 0, 0, a)
            return solve(f, x0=np.zeros(2), eq=lambda x, b: x[0] - x[1], args=(b,)).x[0]

        mesh = Mesh(np.array(jax.devices()), "i")
        each = jax.vmap(one, (0, None))
        sharded = jax.shard_map(each, mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i"))
        a = jnp.arange(1.0, 5)
        np.testing.assert_allclose(sharded(a, 2.0), 2 * a)
        da, db = jax.jit(jax.grad(lambda a, b: sharded(a, b) @ jnp.arange(4.0), (0, 1)))(a, 2.0)
        np.testing.assert_allclose([*da, db], [0, 2, 4, 6, 20], atol=1e-8)
        """,
        JAX_NUM_CPU_DEVICES="2",
    )


def chain(x, stiffness):
    return (stiffness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.thorough
def test_the_digits_do_not_depend_on_the_slices(monkeypatch):
    def solved():
        return solve(chain, x0=-np.ones(3), ineq=lambda x, _: x @ x - 2, args=(100.0,))

    whole = solved()
    monkeypatch.setattr(slices, "SLICE_SECONDS", 0)
    solved()
    assert whole.success and whole.steps > 5
    jax.tree.map(np.testing.assert_array_equal, solved(), whole)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
def test_ctrl_c_ends_a_long_solve():
    """Left running, this one would outlast the limit on the subprocess many times over."""
    run("""
        import os, signal, threading
        from trasm_jax import solve
        signal.signal(signal.SIGINT, signal.default_int_handler)
        f = lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
        x0 = np.full(1500, -1.2)
        solve(f, x0=x0, max_steps=1)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            solve(f, x0=x0, max_steps=10**6).x.block_until_ready()
            sys.exit("It was not interrupted.")
        except KeyboardInterrupt:
            assert solve(f, x0=np.ones(1500)).success
    """)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It must keep to one core.")
def test_a_large_sparse_solve_does_not_hang_on_one_core():
    pytest.importorskip("qdldl")
    code = """
        import os
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        import trasm_jax
        from problems.registry import sparse_case
        problem = sparse_case("control", 3000).arguments
        print(trasm_jax.solve(**problem, sparse=True, jit=True).success)
        """
    assert run(code).split() == ["True"]

import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, finish, run, slow, spawn
from problems.paper import HS71

from trasm_jax import Status, multistart, solve
from trasm_jax._program.execution import device
from trasm_jax._versions import kernel
from trasm_jax._versions.devices import as_accelerator


def shifted(x0, a, upper):
    return solve(
        lambda x, a: ((x - a) ** 2).sum(), lambda x, a: x[0] * x[1] - 1, x0,
        ineq=lambda x, a: x.sum() - 4, bounds=(0.0, upper), args=(a,),
    )  # fmt: skip


@pytest.mark.parametrize("vectorised", [False, *slow(True)])
def test_members_match_single_solves_and_nan_stays_in_its_own(vectorised):
    starts, a = np.array([[1.0, 2.0], [3.0, 0.5], [np.nan, 1.0]]), np.array([0.5, 3.0, np.nan])
    upper = np.array([5.0, 1.5, 2.0])
    singles = [[shifted(x, *rest) for x in starts] for rest in zip(a, upper, strict=True)]
    nested = jax.vmap(jax.vmap(shifted, (0, None, None)), (None, 0, 0))
    with as_accelerator(vectorised):
        _, batch = jax.lax.scan(lambda _, x: (None, nested(x, a, upper)), None, starts[None])
    assert (batch.status[0, 2] == Status.NONFINITE).all() and batch.success[0, :2, :2].all()
    for i, j in np.ndindex(2, 2):
        close(batch.x[0, i, j], singles[i][j].x, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["boxed", *slow("li1994")])
def test_a_large_batch_never_hangs(method):
    out = run("""
        import trasm_jax
        from trasm_jax._versions.devices import as_accelerator
        c = lambda x: jnp.append(x[1:] - x[:-1] ** 2, 1 - x)
        starts = 1 + 0.1 * np.random.default_rng(0).normal(size=(2048, 10))
        batch = jax.vmap(lambda x: trasm_jax.solve(c=c, x0=x, method=sys.argv[1]).x)
        for vectorised in (False, True):  # The second uses batched LAPACK.
            with as_accelerator(vectorised):
                print(np.abs(batch(starts) - 1).max())
    """, method)  # fmt: skip
    close([float(word) for word in out.split()], [0, 0])


@pytest.mark.thorough
def test_the_dense_solve_lowers_for_cuda_without_a_callback():
    for n in (4, 40):
        problem = HS71.arguments
        batch = jax.jit(jax.vmap(lambda x, problem=problem: solve(**problem | {"x0": x}).x))
        with as_accelerator(True):
            text = jax.export.export(batch, platforms=["cuda"])(np.ones((3, n))).mlir_module()
        targets = set(re.findall(r"custom_call @(\w+)", text))
        assert "stablehlo.while" in text
        assert all(target.startswith("cu") for target in targets), targets


@pytest.mark.skipif(jax.__version_info__[:2] != kernel.HINTED_VERSION, reason="no hint is given")
def test_every_listed_operation_compiles_inside_one_kernel():
    names = "abs acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log"
    names += " log1p logistic round rsqrt sign sin sinh sqrt square tan tanh"

    def work(x):
        parts = [getattr(jax.lax, name)(x) for name in names.split()]
        parts += [jnp.arccosh(2 + x), jnp.arctan2(x, x), x**x, x % 0.2, x[::-1]]
        parts += [
            x[np.array([2, 0, 1])],
            jnp.tile(x, 2),
            x.prod(),
            x.argmax(),
            jax.lax.clamp(0.0, x, 0.3),
        ]
        parts += [
            jnp.outer(x, x) @ x,
            (jnp.ones(kernel.LIBRARY_SUM - 1) * x[0]).sum(),
            *jnp.unstack(x),
        ]
        return jnp.hstack(parts)

    with jax.default_device("cpu"), as_accelerator(False):
        x, hinted = np.array([0.1, 0.5, 0.7]), jax.jit(device.for_device(work))
        assert "xla_cpu_small_call" in hinted.lower(x).as_text()
        close(hinted(x), jax.jit(work)(x), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x: ((x[np.array([0, 1, 1])] - 1) ** 2).sum(),
        lambda x: ((jnp.outer(x, np.ones(9)) @ np.ones((9, 9)) - 9) ** 2).sum(),
        lambda x: ((x[:, None] - np.linspace(0, 2, 2100)) ** 2).sum(),
    ],
    ids=["scatter", "matrix product", "long sum"],
)
def test_operations_that_need_a_library_still_work(f):
    close(solve(f, x0=[0.0, 3.0]).x, [1, 1])


@pytest.mark.thorough
def test_unused_and_empty_arguments_do_no_harm():
    def with_extras(*extras):
        return solve(lambda x, *extras: (x - 1) ** 2 + 0 * extras[0], x0=0.0, args=extras).x

    extras = (3, np.zeros(0), np.ones((2, 2), bool), 1.5)
    close((with_extras(*extras), jax.jit(lambda: with_extras(*extras))()), (1, 1))


def wells(x):
    return ((x**2 - 1) ** 2).sum() + 0.1 * x[0]


def test_multistart_counts_the_distinct_minima(capsys):
    starts = np.random.default_rng(0).uniform(-2, 2, (101, 2))
    starts[7] = np.nan
    result = multistart(wells, None, starts, chunk_size=16, progress=True)
    assert "101/101" in capsys.readouterr().err
    assert result.all.x.shape == (101, 2) and result.labels[7] == -1
    assert len(result.minima) == 4 and sum(minimum.count for minimum in result.minima) == 100
    for k, minimum in enumerate(result.minima):
        close(result.all.x[result.labels == k], np.tile(minimum.x, (minimum.count, 1)))
        close(jax.grad(wells)(minimum.x), [0, 0])
    close(wells(result.best.x), min(wells(minimum.x) for minimum in result.minima))
    assert "100 of 101 starts" in repr(result)
    failed = multistart(wells, None, starts, chunk_size=16, max_steps=1)
    assert not failed.minima and not failed.best.success and np.isfinite(failed.best.objective)
    with pytest.raises(ValueError, match="leading axis"):
        multistart(wells, None, {"a": np.ones(3), "b": np.ones(4)})


SHARDED = """
    import os, trasm_jax
    from trasm_jax._versions.devices import as_accelerator
    if sys.argv[1:]:
        address, rank = sys.argv[1:]
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    from trasm_jax._program.execution import batches
    spread, used = batches._spread, set()
    def watch(tree, sharding):
        placed = spread(tree, sharding)
        if sharding.spec:
            first = jax.tree.leaves(placed)[0]
            used.update(first.sharding.device_set)
            assert first.addressable_shards[0].data.size * jax.device_count() == first.size
        return placed
    batches._spread = watch
    for count in (3, 37):
        starts = np.linspace(-2, 2.1, count)
        with as_accelerator("VECTORISED" in os.environ):
            result = trasm_jax.multistart(None, lambda x: x**2 - 1, starts, chunk_size=1)
        np.testing.assert_allclose(np.abs(result.all.x), np.ones(count), rtol=1e-7)
        assert result.all.x[0] < 0 < result.all.x[-1]
    print("devices", len(used))
"""


@pytest.mark.slow
@pytest.mark.parametrize("env", [{}, *slow({"VECTORISED": "1"})])
def test_multistart_on_four_devices(env):
    assert "devices 4" in run(SHARDED, JAX_NUM_CPU_DEVICES="4", **env)


@pytest.mark.slow
@pytest.mark.parametrize(("runs", "env"), [(1, {}), (2, {}), (1, {"VECTORISED": "1"})])
def test_multistart_on_two_processes(runs, env, tmp_path):
    """In a second run, the first process finds its program in the persistent cache."""
    env = env | {"JAX_NUM_CPU_DEVICES": "2", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    for _ in range(runs):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        processes = [spawn(SHARDED, address, rank, **env) for rank in range(2)]
        try:
            assert all("devices 4" in finish(process) for process in processes)
        finally:
            for process in processes:
                process.kill()

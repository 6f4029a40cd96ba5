"""The path of a GPU, which `as_accelerator` lets a CPU take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, run, slow
from jax import lax
from problems.paper import HS71
from scipy.optimize import curve_fit

from trasm_jax import Status, fit, multistart, solve
from trasm_jax._jaxprs.read import equations
from trasm_jax._program.execution import batches
from trasm_jax._program.execution.vectorised import evaluate_member
from trasm_jax._versions.devices import as_accelerator

T = np.linspace(0, 4, 24)
DECAY = 2 * np.exp(-0.7 * T) + 0.05 * np.sin(40 * T)


@pytest.fixture(autouse=True)
def _on_the_path_of_a_gpu():
    with as_accelerator(True):
        yield


def precisions(f):
    program = jax.make_jaxpr(lambda x: solve(f, x0=x).x)(np.ones(2, np.float32))
    return {e.params["precision"] for e in equations(program) if e.primitive.name == "dot_general"}


@pytest.mark.parametrize(
    "kink",
    [
        lambda m: jnp.linalg.eigvalsh(m)[-1],
        *slow(lambda m: jnp.linalg.norm(m, 2), lambda m: jnp.linalg.norm(m, "nuc")),
    ],
)
def test_every_added_product_asks_for_full_precision(kink):
    matrix = np.float32([[1, 2], [2, -1]])
    with jax.default_matmul_precision(None):
        found = precisions(lambda x: kink(matrix + jnp.diag(x)) + (x**2).sum())
    assert found == {(lax.Precision.HIGHEST,) * 2}


@pytest.mark.thorough
def test_a_setting_that_changes_the_trace_reaches_a_second_call():
    def f(x):
        return ((np.float32(np.c_[T, DECAY]) @ x - 1) ** 2).sum()

    with jax.default_matmul_precision(None):
        assert None in precisions(f)
    with jax.default_matmul_precision("highest"):
        assert None not in precisions(f)

    def drawn(x):
        return (x - jax.random.uniform(jax.random.key(0), (2,))).var() + x[0] ** 2

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            assert drawn(solve(drawn, x0=np.ones(2), jit=False).x) < 1e-12


def test_the_members_of_nested_batches_compute_only_what_they_would_alone():
    seen = []

    def halved(n):
        jax.debug.callback(lambda n: seen.append(int(n)), n)
        return n // 2

    def collatz(n):
        def advance(loop):
            return lax.cond(loop[0] % 2, lambda n: 3 * n + 1, halved, loop[0]), loop[1] + 1

        return lax.while_loop(lambda loop: loop[0] > 1, advance, (n, 0))[1]

    program = jax.make_jaxpr(collatz)(1)
    batch = jax.jit(jax.vmap(jax.vmap(lambda n: evaluate_member(program, [n])[0])))
    assert batch(np.array([[1, -7, 0], [3, 8, 1]])).tolist() == [[0, 0, 0], [7, 3, 0]]
    jax.effects_barrier()
    assert set(seen) == {10, 16, 8, 4, 2}


@pytest.fixture
def counted(monkeypatch):
    """Calls a function, and also returns the passes of all its loops whose end depends on data."""
    passes, plain = [], lax.while_loop

    def counting(running, body, start):
        def one_pass(carry):
            jax.debug.callback(lambda: passes.append(1))
            return body(carry)

        return plain(running, one_pass, start)

    def call(function, *arguments):
        passes.clear()
        results = jax.block_until_ready(function(*arguments))
        jax.effects_barrier()
        return results, len(passes)

    monkeypatch.setattr(lax, "while_loop", counting)
    return call


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "box", "n", "most"),
    [
        (HS71.arguments, (1, 5), 4, 256),
        ({"c": lambda p: p[0] * jnp.exp(-p[1] * T) - DECAY}, (0.5, 3), 2, 284),
    ],
)
def test_a_batch_takes_few_passes(problem, box, n, most, counted):
    """The limits are half of what release 0.3 took."""
    batch = jax.jit(jax.vmap(lambda x0: solve(**problem | {"x0": x0})))
    solutions, passes = counted(batch, np.random.default_rng(0).uniform(*box, (256, n)))
    assert solutions.success.all() and solutions.steps.max() < passes <= most


@pytest.mark.thorough
def test_a_failed_member_adds_no_pass_and_no_point_is_nan_or_outside_the_bounds(counted):
    points = []

    def residuals(p, y, upper):
        jax.debug.callback(lambda p, upper: points.append(np.r_[p, upper - p]), p, upper)
        return p[0] * jnp.exp(-p[1] * T) - y

    def member(x0, y, upper):
        return solve(c=residuals, x0=x0, bounds=(0, upper), args=(y, upper))

    batch = jax.jit(jax.vmap(member))
    healthy = np.ones((5, 2)), np.stack([DECAY] * 5), np.array([9.0, 1.5, 9, 9, 9])
    failing = jax.tree.map(np.copy, healthy)
    failing[0][2], failing[1][3], failing[2][4] = np.nan, np.nan, -1
    solutions, passes = counted(batch, *failing)
    assert solutions.success.tolist() == [True, True, False, False, False]
    assert 0 < passes <= counted(batch, *healthy)[1]
    assert np.min(points) >= 0


@pytest.mark.slow
def test_new_starts_take_the_places_of_those_that_have_ended(monkeypatch):
    """A chunk that waited for its slowest member would take far more steps in all."""
    monkeypatch.setattr(batches, "ROUND", 4)
    starts = np.tile([[1e6, 2], [1, 1], [np.nan, 1], [1.1, 1]], (6, 1))[:-1]
    begun, starts_of = [], batches._members
    monkeypatch.setattr(batches, "_members", lambda *a: begun.append(a[1].copy()) or starts_of(*a))

    def f(x):
        return ((x - 1) ** 4 + (x - 1) ** 2).sum()

    found = multistart(f, None, starts, chunk_size=4).all
    assert begun[1][0] == 0 and begun[1][1] > 3 and found.steps[0] > 20
    for k, start in enumerate(starts[:4]):
        single = solve(f, x0=start, jit=False)
        assert (found.status[k::4] == single.status).all()
        assert (found.steps[k::4] == single.steps).all()
    close(found.x[np.isfinite(starts).all(1)], np.ones((17, 2)))
    short = multistart(f, None, starts, chunk_size=4, max_steps=6).all
    assert (short.status[::4] == Status.MAX_STEPS).all() and (short.steps[::4] == 6).all()


@pytest.mark.parametrize("method", slow("boxed", "centred", "li1994"))
def test_a_batch_agrees_with_single_solves(method):
    starts = np.random.default_rng(0).uniform(1, 5, (16, 4))
    problem = HS71.arguments | {"method": method}
    batch = jax.jit(jax.vmap(lambda x0: solve(**problem | {"x0": x0})))(starts)
    singles = [solve(**problem | {"x0": x0}, jit=False) for x0 in starts]
    assert batch.success.all()
    close(batch.x, [single.x for single in singles], 1e-6)


@pytest.mark.slow
def test_a_batch_with_kinks():
    def shrunk(t):
        return solve(lambda x: ((x - t) ** 2).sum() / 2 + jnp.linalg.norm(x), x0=jnp.ones(2))

    found = jax.vmap(shrunk)(np.array([[3.0, 4], [0.3, 0.4], [np.nan, 0]]))
    assert found.success.tolist() == [True, True, False]
    close(found.x[:2], np.array([[2.4, 3.2], [0, 0]]), 1e-6)


@pytest.mark.slow
def test_a_batch_by_products():
    def projected(t):
        return solve(
            lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x - t)) ** 2 + 1),
            x0=jnp.ones(24), bounds=(0, None), hessian="products",
        )  # fmt: skip

    targets = np.stack([DECAY - 1, 1 - T, np.nan * T])
    found = jax.vmap(projected)(targets)
    assert found.success.tolist() == [True, True, False]
    close(found.x[:2], np.maximum(targets[:2], 0), 1e-6)


@pytest.mark.slow
def test_a_fit_and_its_bootstrap_agree_with_curve_fit():
    def model(t, size, rate):
        return size * jnp.exp(-rate * t)

    result = fit(model, T, DECAY, [1, 1], loss="squares", jit=False, search=False)
    lower, upper = result.conf_int(0, resamples=60)
    rng, draws = np.random.default_rng(0), []
    for _ in range(60):
        rows = rng.integers(len(T), size=len(T))
        draws.append(curve_fit(model, T[rows], DECAY[rows], [2, 0.7])[0][1])
    rates = np.quantile(draws, [0.025, 0.975])
    close([lower["rate"], upper["rate"]], rates, 1e-5)


@pytest.mark.slow
def test_a_sparse_batch_is_solved_member_by_member():
    def nearest(t):
        return solve(lambda x: ((x - t) ** 2).sum(), x0=t, eq=jnp.diff, sparse=True).x

    close(jax.vmap(nearest)(np.stack([T, DECAY])), np.repeat([T.mean(), DECAY.mean()], 24))


@pytest.mark.thorough
def test_the_device_is_the_datas_or_the_chosen_one():
    """The default backend claims to be a GPU, and only the chosen device shows that it is none."""
    run("""
        import trasm_jax
        from trasm_jax._program.execution import batches
        from trasm_jax._versions import devices
        jax.default_backend, other, seen = lambda: "gpu", jax.devices()[1], []
        def f(x):
            seen.append(devices.is_cpu())
            return ((x - 1) ** 2).sum()
        def solved(x0):
            return trasm_jax.solve(f, x0=x0, jit=False).x.devices(), seen[-1]
        assert solved(np.zeros(2)) == ({jax.devices()[0]}, False)
        assert solved(jax.device_put(np.zeros(2), other)) == ({other}, True)
        with jax.default_device(other):
            assert solved(np.zeros(2)) == ({other}, True)
            starts, used = batches._members, set()
            batches._members = lambda *a: used.update(starts(*a)[0][0].devices()) or starts(*a)
            result = trasm_jax.multistart(f, None, np.zeros((3, 2)))
        assert result.all.x.devices() == used == {other} and np.allclose(result.all.x, 1)
    """, JAX_NUM_CPU_DEVICES="2")  # fmt: skip

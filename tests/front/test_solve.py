import types

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, run, slow
from problems.paper import CASES, HS71

from trasm_jax import Status, as_optax, init, solve, step
from trasm_jax._versions.names import enable_x64

ROSENBROCK = CASES["rosenbrock_10"]


@pytest.mark.thorough
def test_pytrees_keep_their_shapes():
    solution = solve(
        lambda p, k: ((p["w"] - k) ** 2).sum() + (p["b"][0] - 5) ** 2,
        lambda p, k: {"r": p["b"][1] - np.array([1.0, 2.0, 9.0])},
        {"w": np.zeros((2, 2), int), "b": (0, 0.0)},
        eq=lambda p, k: p["w"][0] - 1,
        bounds=(None, {"w": None, "b": (4, np.inf)}),
        args=(3,),
    )
    chex.assert_trees_all_close(solution.x, {"w": np.array([[1.0, 1], [3, 3]]), "b": (4.0, 2.0)})
    y = solution.multipliers
    close((y.c["r"], y.eq, y.upper["b"], solution.objective), ([1, 0, -1], [4, 4], [2, 0], 17))
    assert y.ineq.shape == (0,) and y.lower["w"].shape == (2, 2)


@pytest.mark.slow
def test_an_equinox_module_of_arrays_is_a_start():
    x = np.linspace(0, 1, 7)[:, None]
    layer = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    fitted = solve(c=lambda layer: jax.vmap(layer)(x) - 2 * x - 1, x0=layer).x
    close((fitted.weight, fitted.bias), (2, 1))


def test_history_verbose_and_display(capsys):
    solution = solve(**ROSENBROCK.arguments, history=True, verbose=True, max_steps=3)
    history = solution.history
    assert solution.status == Status.MAX_STEPS and (solution.steps, solution.evaluations) == (3, 4)
    close((history.x[0], history.x[3]), (ROSENBROCK.x0, solution.x))
    close(history.objective, np.abs(jax.vmap(ROSENBROCK.c)(history.x)).sum(1))
    assert (history.accepted[1:] == (history.ratio[1:] > 1e-4)).all()
    jax.effects_barrier()
    assert len(capsys.readouterr().out.splitlines()) == 5
    assert "MAX_STEPS" in repr(solution) and len(repr(solution)) < 200
    assert "max_steps" in solution.message and "<table>" in solution._repr_html_()


def test_init_and_step_are_the_same_iteration():
    state = jax.lax.while_loop(lambda state: ~state.done, step, init(**HS71.arguments))
    solution = solve(**HS71.arguments)
    close(state.solution, solution, 1e-9)
    assert step(state).solution.steps == solution.steps


def test_as_optax_converges_and_restarts_when_it_is_moved():
    optimiser, params = as_optax(None, ROSENBROCK.c), jnp.array(ROSENBROCK.x0)
    state = optimiser.init(params)
    for _ in range(2):
        for _ in range(15):
            updates, state = optimiser.update(jnp.zeros(2), state, params)
            params = optax.apply_updates(params, updates)
        close(params, [1, 1])
        assert state.solution.success
        params = params - 2


@pytest.mark.thorough
def test_a_second_call_compiles_nothing():
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    chex.clear_trace_counter()
    f = chex.assert_max_traces(lambda x, a: ((x - a) ** 2).sum(), n=1)
    solve(f, x0=[0.0, 0.0], args=(1.0,), bounds=(0, 5))
    assert compilations
    compilations.clear()
    second = solve(f, x0=[3.0, 1.0], args=(2.0,), bounds=(-1.0, 1.5), tol=1e-9, max_steps=50)
    rewritten = solve(lambda x, a: ((x - a) ** 2).sum(), x0=[0.0, 0.0], args=(4.0,), bounds=(0, 5))
    assert not compilations
    close((second.x, rewritten.x), ([1.5, 1.5], [4, 4]))


OFFSET = np.zeros(1)


@pytest.mark.thorough
def test_changed_data_behind_a_function_is_noticed(monkeypatch):
    data, box, settings = np.array([1.0]), types.SimpleNamespace(v=np.zeros(1)), {"v": np.zeros(1)}

    def c(x):
        return x - data - box.v - settings["v"] - OFFSET

    def answer():
        return float(solve(c=c, x0=0.0).x)

    answers = [answer()]
    data = np.array([2.0])
    answers.append(answer())
    data[0] = 3
    answers.append(answer())
    box.v = np.ones(1)
    answers.append(answer())
    settings["v"] = np.ones(1)
    answers.append(answer())
    monkeypatch.setitem(globals(), "OFFSET", np.ones(1))
    close([*answers, answer()], [1, 2, 3, 4, 5, 6])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, int])
def test_data_changed_in_place_is_noticed_in_float32(dtype):
    data, scalar = np.ones(1, dtype), np.ones((), dtype)

    def c(x):
        return x - data - scalar

    with enable_x64(False):
        own = jax.jit(lambda x: c(x))  # Its trace keeps JAX's copies of the arrays alive.
        own(0.0)
        first = solve(c=c, x0=0.0).x
        data += 1
        close([first, solve(c=c, x0=0.0).x], [2, 3], 1e-5)
        scalar += 1
        try:
            close(solve(c=c, x0=0.0).x, 4, 1e-5)
        except ValueError as error:
            assert "changed in place" in str(error)


@pytest.mark.thorough
def test_strict_promotion_settings_are_respected():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert solve(jnp.sum, x0=[1.0, 0.5], ineq=lambda x: x @ x - 2, bounds=(-3, 3)).success


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    ["rosenbrock_100", "hs71", *slow("bard", "el_attar_5_2", "madsen", "watson_6", "osborne_2")],
)
def test_float32(name):
    case = CASES.get(name, HS71)
    with enable_x64(False):
        solution = solve(**case.arguments | {"x0": case.x0.astype(np.float32)})
    assert solution.success and solution.x.dtype == np.float32
    x = np.asarray(solution.x, float)
    close(case.f(x) if case.f else np.abs(case.c(x)).sum(), case.best, 5e-4)


@pytest.mark.thorough
def test_the_default_path_is_stored_in_the_persistent_cache(tmp_path):
    code = """
        import trasm_jax
        hits = []
        jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
        trasm_jax.solve(c=lambda x: x - 1, x0=0.0)
        print(sum("cache_hits" in hit for hit in hits), sum("cache_misses" in hit for hit in hits))
    """
    env = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert [run(code, **env).split() for _ in range(2)] == [["0", "1"], ["1", "0"]]


@pytest.mark.thorough
def test_a_list_of_functions_is_one_function_that_returns_a_list():
    limits = [lambda x: x[0] - 1, lambda x: x[1] - 2]

    def f(x):
        return ((x - 3) ** 2).sum()

    solution = solve(f, x0=[0.0, 0.0], ineq=limits, eq=[], jit=False)
    close([solution.x, solution.multipliers.ineq], [1, 2, 4, 2])
    limits[1] = lambda x: x - 0.5
    close(solve(f, x0=[0.0, 0.0], ineq=limits, jit=False).x, [0.5, 0.5])


def test_donating_a_solution_leaves_later_ones_whole():
    first = solve(**HS71.arguments)
    message = first.message
    jax.jit(lambda found: jax.tree.map(jnp.negative, found), donate_argnums=0)(first)
    later = jax.tree.map(np.array, solve(**HS71.arguments))
    assert first.x.is_deleted() and later.message == message

"""`jit=False` takes the same steps from Python, and gives the same kind of answer."""

import ast
import dataclasses
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, close, slow
from scipy.optimize import minimize

from trasm_jax import Status, as_optax, fit, init, multistart, scipy_method, solve, step
from trasm_jax._program.prepare import prepare
from trasm_jax._versions.names import enable_x64

N = 4


def data(seed, dtype=float):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(9, N)).astype(dtype), rng.normal(size=9).astype(dtype)


def f(x, A, b):
    return jnp.logaddexp(0, A @ x - b).sum() + x @ x


# Each is strictly convex, so both ways must find the same point and multipliers.
CONSTRAINED = dict(
    f=f,
    c=lambda x, A, b: A[:3] @ x - b[:3],
    eq=lambda x, A, b: x.sum() - b[0],
    ineq=lambda x, A, b: x @ x - 1 - b[1],
    bounds=(-0.6, 2),
)
KINKED = dict(
    f=lambda x, A, b: f(x, A, b) + jnp.abs(A @ x - b).max() + jax.nn.relu(x).sum(),
    ineq=lambda x, A, b: jnp.abs(x).sum() - 0.5,
)


def kinds(solution):
    leaves, tree = jax.tree.flatten(solution)
    return tree, [(isinstance(leaf, jax.Array), leaf.shape, leaf.dtype) for leaf in leaves]


@pytest.mark.parametrize(
    ("problem", "dtype"),
    [
        (CONSTRAINED | dict(history=True, max_steps=200), np.float64),
        (KINKED | dict(method="centred"), np.float64),
        pytest.param(dict(f=f, c=CONSTRAINED["c"]), np.float32, marks=pytest.mark.thorough),
        pytest.param(CONSTRAINED, np.float32, marks=pytest.mark.slow),
        (dict(f=f, c=CONSTRAINED["c"], method="li1994"), np.float64),
        (dict(f=f, hessian="quasi-newton"), np.float64),
        (dict(f=f, sparse=True), np.float64),
        *[
            pytest.param(problem, dtype, marks=pytest.mark.slow)
            for problem in (KINKED, CONSTRAINED | dict(sparse=True, method="centred"))
            for dtype in (np.float32, np.float64)
        ],
    ],
)
def test_both_ways_agree(problem, dtype):
    statuses = set()
    for seed in range(8):
        given = problem | dict(x0=np.zeros(N, dtype), args=data(seed, dtype))
        with enable_x64(dtype == np.float64), warnings.catch_warnings(action="error"):
            ours, compiled = solve(**given, jit=False), solve(**given, jit=True)
        assert kinds(ours) == kinds(compiled) and ours.status == compiled.status, seed
        statuses.add(Status(int(ours.status)))
        if compiled.success:
            tol = 1e-6 if dtype == np.float64 else 3e-3
            close([ours.x, ours.objective], [compiled.x, compiled.objective], tol)
            close(ours.multipliers, compiled.multipliers, 30 * tol)
    assert Status.CONVERGED in statuses and statuses <= {Status.CONVERGED, Status.INFEASIBLE}


def test_only_the_users_functions_are_compiled():
    names = []

    def listen(event, *_, fun_name="", **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    x0, args = np.zeros(N + 1), (np.ones((9, N + 1)), np.arange(9.0))
    jax.monitoring.register_event_duration_secs_listener(listen)
    first = solve(**CONSTRAINED, x0=x0, args=args, jit=False, history=True)
    assert 2 <= len(names) <= 5 and len(set(names)) == 1, names
    names.clear()
    again = solve(**CONSTRAINED, args=args, jit=False, history=True, warm_start=first)
    assert not names and again.success and again.steps <= 1


@pytest.mark.parametrize("options", [{}, {"jit": None}, {"jit": False}])
def test_a_plain_sparse_solve_makes_no_callback(options, monkeypatch):
    monkeypatch.delattr("trasm_jax._kernels.backend.pure_call")
    solution = solve(c=lambda x: (x - 1, jnp.diff(x)), x0=np.zeros(600), sparse=True, **options)
    close(solution.x, np.ones(600))


@pytest.mark.thorough
def test_by_default_a_sparse_problem_is_compiled_wherever_it_has_to_be():
    def solved(x0, **options):
        return solve(c=lambda x: x**3 - 8, x0=x0, sparse=True, **options).x

    def stepped(state):
        return step(state).x

    assert "while" in str(jax.make_jaxpr(solved)(np.ones(2)))
    assert "while" in str(jax.make_jaxpr(stepped)(init(jnp.cosh, x0=1.0, sparse=True, jit=None)))
    assert not prepare(jnp.cosh, x0=1.0, sparse=True)[0].options.jit
    assert prepare(jnp.cosh, x0=1.0, sparse=True, jit=True)[0].options.jit
    assert prepare(jnp.cosh, x0=1.0, jit=None)[0].options.jit


@pytest.mark.thorough
def test_verbose_prints_the_same_lines(capsys):
    printed = []
    for jit in (False, True):
        solve(lambda x: jnp.cosh(x - 1), x0=3.0, verbose=True, max_steps=3, jit=jit)
        jax.effects_barrier()
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] and len(printed[0].splitlines()) == 5


@pytest.mark.thorough
def test_no_array_of_the_users_is_changed():
    first = jax.tree.map(np.array, solve(**CONSTRAINED, x0=np.zeros(N), args=data(0), jit=False))
    given = dict(x0=np.zeros(N), args=data(1), bounds=(np.full(N, -0.6), np.full(N, 2.0)))
    before = jax.tree.map(np.copy, (given, first))
    for more in ({}, {"warm_start": first}):
        solve(**CONSTRAINED | given | more, jit=False)
    close((given, dataclasses.replace(first)), before, 0)


def test_the_iteration_has_no_augmented_assignment():
    """On NumPy it would change the state in place."""
    sources = [*ROOT.glob("trasm_jax/_iteration/**/*.py"), *ROOT.glob("trasm_jax/_kernels/*.py")]
    trees = {path.name: ast.parse(path.read_text()) for path in sources if path.name != "ldl.py"}
    found = [k for k, tree in trees.items() for v in ast.walk(tree) if type(v) is ast.AugAssign]
    assert len(trees) > 30 and found == []


@pytest.mark.thorough
def test_two_threads_may_choose_differently():
    waiting, traced, found = threading.Event(), threading.Event(), []

    def pause():
        waiting.set()
        assert traced.wait(120)

    def paused(x):
        jax.debug.callback(pause)
        return (x - 2) ** 2

    thread = threading.Thread(target=lambda: found.append(solve(paused, x0=0.0, jit=False).x))
    thread.start()
    try:
        assert waiting.wait(120)
        program = jax.make_jaxpr(lambda x0: solve(lambda x: jnp.cosh(x), x0=x0).x)(1.0)
    finally:
        traced.set()
        thread.join()
    assert "while" in str(program)
    close(found, [2])


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda x0: solve(jnp.cosh, x0=x0, jit=False))(1.0),
        lambda: jax.vmap(lambda x0: solve(jnp.cosh, x0=x0, jit=False))(jnp.ones(2)),
        lambda: jax.grad(lambda k: solve(lambda x: (x - k) ** 2, x0=0.0, jit=False).x)(1.0),
        lambda: multistart(jnp.cosh, None, np.ones(2), jit=False),
        lambda: as_optax(jnp.cosh, jit=False),
    ],
)
def test_where_it_cannot_work_an_error_says_so(call):
    with pytest.raises(ValueError, match="jit=False"):
        call()


@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_scipy_passes_it_on(callback, monkeypatch):
    monkeypatch.delattr(jax.lax, "while_loop")
    found = minimize(
        lambda x: jnp.cosh(x - 3).sum(), [0, 1], method=scipy_method, callback=callback,
        bounds=[(0, 2), (0, 9)], options={"jit": False},
    )  # fmt: skip
    assert found.success
    close(found.x, [2, 3])


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["absolute", *slow("squares", "max")])
def test_fit_passes_it_on_to_its_search(loss, monkeypatch):
    t = np.linspace(1000, 4000, 30)
    with monkeypatch.context() as patch:
        patch.delattr("trasm_jax._program.execution.slices._Solver")
        result = fit(
            lambda t, a, k: a * jnp.exp(-k * t), t, 5 * np.exp(-t / 900), loss=loss, jit=False
        )
    assert result.success and result.searched
    close(result.params, {"a": 5, "k": 1 / 900})

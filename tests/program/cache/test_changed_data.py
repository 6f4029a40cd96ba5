"""A second call solves the problem as it is then, however its data were changed."""

import collections
import dataclasses
import functools
import itertools
import logging
import os
import sys
import types
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
import scipy.stats
from helpers import close, fit, run, solve

from trasm_jax import init, multistart, step
from trasm_jax._program import prepare
from trasm_jax._versions.names import enable_x64

TARGET = 1.0
LOG = logging.getLogger(__name__)
HERE = sys.modules[__name__]


def move():
    global TARGET
    TARGET = 2.0


@pytest.fixture(autouse=True)
def _restore_target(monkeypatch):
    monkeypatch.setattr(HERE, "TARGET", 1.0)


@dataclasses.dataclass(slots=True)
class Slotted:
    t: float


class Base:
    def read(self):
        return TARGET

    @property
    def value(self):
        return TARGET


class Derived(Base):
    pass


class Point(NamedTuple):
    weight: float

    def target(self):
        return TARGET


class Holder(eqx.Module):
    read: object = eqx.field(static=True)


def slots():
    p = Slotted(1.0)
    return lambda: p.t, lambda: setattr(p, "t", 2.0)


def deque():
    d = collections.deque([1.0], 1)
    return lambda: d[0], lambda: d.append(2.0)


def inherited_method():
    return Derived().read, move


def inherited_property():
    p = Derived()
    return lambda: p.value, move


def function_attribute():
    def read():
        return read.t

    read.t = 1.0
    return read, lambda: setattr(read, "t", 2.0)


def replaced_code():
    def read():
        return 1.0

    return read, lambda: setattr(read, "__code__", (lambda: 2.0).__code__)


def replaced_default():
    def read(t=1.0):
        return t

    return read, lambda: setattr(read, "__defaults__", (2.0,))


def renamed_columns():
    frame = pd.DataFrame({"a": [1.0], "b": [2.0]})
    return lambda: frame["a"].item(), lambda: setattr(frame, "columns", ["b", "a"])


def renamed_keys():
    d = {"a": 1.0, "b": 2.0}
    return lambda: d["a"], lambda: d.update(c=d.pop("a"), a=d.pop("b"))


def reshaped_array():
    a = np.zeros((1, 2))
    return lambda: float(len(a)), lambda: a.resize((2, 1), refcheck=False)


def object_array():
    a = np.array([[1.0], None], object)
    return lambda: a[0][0], lambda: a[0].insert(0, 2.0)


def masked_array():
    a = np.ma.array([1.0, 2.0], mask=[False, True])
    return lambda: float(a.max()), lambda: setattr(a, "mask", False)


def overriding_method():
    class Own(Base):
        pass

    p = Own()
    return lambda: p.read(), lambda: setattr(Own, "read", lambda self: 2.0)


def module_attribute():
    module = types.ModuleType("settings")
    module.t = 1.0
    return lambda: module.t, lambda: setattr(module, "t", 2.0)


def computed_name():
    return lambda: getattr(HERE, "target".upper()), move


def through_globals():
    return lambda: globals()["TARGET"], move


def cleared_cache():
    read = functools.cache(lambda: TARGET)
    return read, lambda: (move(), read.cache_clear())


def iterator():
    return itertools.count(1.0).__next__, lambda: None


def consumed_list():
    queue = [2.0, 1.0]
    return lambda: queue.pop(), lambda: None


def random_numbers():
    np.random.seed(0)
    return lambda: 1.0 + (np.random.rand() < 0.5), lambda: np.random.seed(1)


def environment():
    os.environ["TRASM_TARGET"] = "1"
    return lambda: float(os.getenv("TRASM_TARGET")), lambda: os.environ.update(TRASM_TARGET="2")


def through_scipy():
    np.random.seed(0)
    return lambda: 1.0 + (scipy.stats.uniform.rvs() < 0.5), lambda: np.random.seed(1)


def interpolated_table():
    table = scipy.interpolate.interp1d([0, 1], [1.0, 1], copy=False)
    return lambda: table(0.5), lambda: table.y.fill(2)


def inherited_log_level():
    parent, log = logging.getLogger("a"), logging.getLogger("a.b")
    parent.setLevel("ERROR")
    return lambda: 1.0 + log.isEnabledFor(logging.INFO), lambda: parent.setLevel("INFO")


def level_of_a_fetched_logger():
    logging.getLogger("c").setLevel(1)
    return lambda: logging.getLogger("c").level, lambda: logging.getLogger("c").setLevel(2)


def handlers():
    log = logging.Logger("d")
    return lambda: 1.0 + len(log.handlers), lambda: log.addHandler(logging.NullHandler())


def attribute_of_a_logger():
    log = logging.Logger("e")
    log.t = 1.0
    return lambda: log.t, lambda: setattr(log, "t", 2.0)


def partial_keyword():
    read = functools.partial(lambda t: t, t=1.0)
    return read, lambda: read.keywords.update(t=2.0)


def own_jit():
    return jax.jit(lambda: TARGET), move


def _body(carry, _):
    return carry + TARGET, None


def _piece(_):
    return jnp.float64(TARGET)


def piecewise():
    return lambda: jnp.piecewise(0.0, [True], [_piece]), move


def loop_body():
    return lambda: jax.lax.scan(_body, 0.0, length=1)[0], move


@pytest.mark.parametrize(
    "kind",
    [
        *(slots, deque, inherited_method, inherited_property, function_attribute, replaced_code),
        *(replaced_default, renamed_columns, renamed_keys, reshaped_array, object_array),
        *(masked_array, overriding_method, module_attribute, computed_name, through_globals),
        *(cleared_cache, iterator, consumed_list, random_numbers, environment, partial_keyword),
        *(own_jit, piecewise, loop_body, through_scipy, interpolated_table, inherited_log_level),
        *(level_of_a_fetched_logger, handlers, attribute_of_a_logger),
    ],
)
@pytest.mark.filterwarnings("ignore:trasm_jax traces")
def test_changed_data_are_seen(kind):
    read, change = kind()

    def f(x):
        return (x - read()) ** 2

    close(solve(f, x0=0.0).x, 1.0)
    change()
    close(solve(f, x0=0.0).x, 2.0)


@pytest.mark.parametrize(
    ("f", "given"),
    [
        (lambda x, p: (x - p.target()) ** 2, Point(1.0)),
        (lambda x, p: (x - p.read()) ** 2, Holder(lambda: TARGET)),
    ],
)
def test_what_the_structure_of_args_reads_is_seen(f, given):
    close(solve(f, x0=0.0, args=(given,)).x, 1.0)
    move()
    close(solve(f, x0=0.0, args=(given,)).x, 2.0)


@pytest.mark.filterwarnings("ignore:trasm_jax traces")
def test_a_changed_file_is_seen(tmp_path):
    path = str(tmp_path / "target.npy")

    def f(x):
        return (x - np.load(path).item()) ** 2

    for target in (1.0, 2.0):
        np.save(path, target)
        close(solve(f, x0=0.0).x, target)


def test_a_changed_derivative_rule_is_seen_and_an_equal_one_compiles_nothing():
    def program(slope):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda x, dx: (same(x[0]), slope * dx[0]))
        return prepare.prepare(lambda x: same(x) ** 2, x0=1.0)[0]

    assert program(1.0) is program(1.0) is not program(2.0)


class Ruled:
    def __init__(self, k):
        self.k, self.f = k, jax.custom_vjp(lambda x: ((x - self.k) ** 2).sum())
        self.f.defvjp(lambda x: (self.f(x), x), lambda x, g: (2 * g * (x - self.k),))


@pytest.mark.parametrize("seen_before", [False, True])
def test_a_shared_program_does_not_run_the_rule_of_an_object_that_has_changed(seen_before):
    x0 = np.full(2 + seen_before, 5.0)
    first, second = Ruled(1.0), Ruled(1.0)
    solve(first.f, x0=x0)
    if seen_before:
        solve(second.f, x0=x0)
    first.k = 5.0
    close(solve(second.f, x0=x0, bounds=(-9, 9)).x, np.ones_like(x0))


@pytest.mark.parametrize("padding", [0, 30])
@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_data_that_only_a_rule_reads_are_seen_through_the_users_jit(kind, padding):
    slope = [1.0]
    same = kind(lambda x: x + sum(0 * x for _ in range(padding)))
    if kind is jax.custom_jvp:
        same.defjvp(lambda x, dx: (same(x[0]), slope[0] * dx[0]))
    else:
        same.defvjp(lambda x: (same(x), None), lambda _, g: (slope[0] * g,))
    f = jax.jit(same)
    for slope[0] in (1.0, 2.0):
        program, inputs = prepare.prepare(f, x0=1.0)
        problem = program.problem(inputs.parameters, None)
        gradient = program.once("gradient", lambda p=problem: p.gradient(jnp.ones(1), jnp.zeros(0)))
        close(gradient, slope)


def test_an_array_in_a_rule_that_is_changed_in_place_is_seen_or_refused():
    data = np.array([1.0, 2.0])
    f = jax.custom_jvp(lambda x: ((x - data) ** 2).sum())
    f.defjvp(lambda p, t: (f(p[0]), (2 * (p[0] - data) * t[0]).sum()))
    with enable_x64(False):
        solve(f, x0=[0.0, 0.0])
        data += 10
        try:
            x = np.asarray(solve(f, x0=[0.0, 0.0]).x)
        except ValueError as error:
            assert "changed in place" in str(error)
        else:
            close(x, data, 1e-4)


def annotated(x):
    def square(v: jax.typing.ArrayLike, _: np.typing.NDArray | None = None) -> jax.Array:
        return v**2

    return square(x)


@dataclasses.dataclass(frozen=True)
class Model:
    weights: np.ndarray

    def __call__(self, x):
        return sum(jnp.add(w, x) ** 2 for w in self.weights) * np.sqrt(np.pi)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.linalg.norm(jnp.float32(2) * jax.nn.relu(x)) + len([abs(x)]),
        Model(np.ones(2)),
        annotated,
        lambda x: LOG.debug("x is %s", x) or x**2,
        lambda x: (LOG.isEnabledFor(logging.DEBUG) and LOG.debug("x")) or x**2,
        lambda x: logging.getLogger("model").info("x") or x**2,
        lambda x: x**2 if x.size else warnings.warn("empty", stacklevel=1),
        lambda x: (x - scipy.constants.g * scipy.stats.norm.ppf(0.95)) ** 2,
        functools.partial(lambda x, p: p.t * x, p=Slotted(1.0)),
        jax.jit(jax.grad(lambda x: Point(1.0).target() * x**4)),
        lambda x, net=eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0)): net(x),  # noqa: B008
    ],
)
def test_an_ordinary_function_is_traced_once(f, monkeypatch):
    first = prepare.prepare(f, x0=0.0)[0]
    monkeypatch.delattr(prepare, "trace")
    assert prepare.prepare(f, x0=1.0)[0] is first


def test_an_array_changed_in_place_is_seen_in_float32():
    run(
        """
        import functools, trasm_jax
        data = np.ones(3)
        holder = jax.jit(lambda x: x - data)
        holder(0.0)
        hidden = functools.cache(lambda data=data: data)
        hidden()
        for value in (1.0, 2.0):
            data[:] = value
            for read in (lambda: data, hidden):
                x = trasm_jax.solve(lambda x: ((x - read()) ** 2).sum(), x0=0.0).x
                assert abs(x - value) < 1e-4, (x, value)
        """,
        JAX_ENABLE_X64="0",
    )


def aligned(size):
    """JAX uses such memory in place."""
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


@pytest.mark.thorough
def test_results_do_not_depend_on_memory_that_the_caller_reuses():
    x, y = np.linspace(1, 2, 20_000), aligned(20_000)

    def model(x, p):
        return p * x

    def f(p, y):
        return ((p * x - y) ** 2).sum()

    fits, batches, states = [], [], []
    for k in range(1, 6):
        y[:] = k * x
        fits.append(fit(model, x, y, 0.0))
        batches.append(jax.vmap(lambda p: solve(f, x0=p, args=(y,)).x)(jnp.zeros(2)))
        states.append(init(f, x0=0.0, args=(y,)))
    y[:] = 0
    for k, (result, batch, state) in enumerate(zip(fits, batches, states, strict=True), 1):
        while not state.done:
            state = step(state)
        close([result.params, batch, state.x, result._regression.data.y[0]], [k] * 5)


@pytest.mark.thorough
def test_multistart_keeps_its_own_starts():
    starts = np.array([1.0, 2.0])
    result = multistart(lambda x: (x - 1.0) ** 2, None, starts)
    starts[:] = 0
    close(result.starts, [1, 2])


def test_a_none_among_the_arguments_does_not_cost_a_trace(monkeypatch):
    def f(x, options):
        return x**2

    prepare.prepare(f, x0=0.0, args=({"limit": None},))
    monkeypatch.delattr(prepare, "trace")
    assert prepare.prepare(f, x0=1.0, args=({"limit": None},))[1].x0 == [1.0]


def test_new_data_beside_an_ode_solver_compile_nothing():
    from jax.experimental.ode import odeint

    def decay(y, t, rate):
        return -rate * y

    def program(data):
        return prepare.prepare(c=lambda p: odeint(decay, 1.0, np.arange(3.0), p) - data, x0=1.0)[0]

    assert program(np.ones(3)) is program(np.zeros(3))


FRAME = pd.DataFrame({"t": [1.0]})


def reads_a_frame(x):
    return (x - FRAME["t"].item()) ** 2


def reads_the_environment(x):
    return (x - len(os.getenv("HOME", ""))) ** 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (reads_a_frame, "reads_a_frame reads `FRAME`"),
        (reads_the_environment, "reads_the_environment reads `os.getenv`"),
    ],
)
def test_a_function_that_is_traced_at_every_call_is_named_once(f, cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(f, x0=0.0)
        assert not caught
        for _ in range(3):
            solve(f, x0=0.0)
    (warning,) = caught
    assert cause in str(warning.message) and "args" in str(warning.message)

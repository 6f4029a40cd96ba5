"""What a controller needs, when it solves the same problem at every tick."""

import collections
import itertools
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from trasm_jax import Status, init, multistart, solve
from trasm_jax._program.execution import clock, slices


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def wells(x):
    return jnp.abs(x**2 - 1).sum() + 0.1 * x.sum()


def test_a_replaced_point_is_the_start_and_x0_is_not():
    last = solve(wells, x0=[2.0, 2], jit=False)
    close(solve(wells, x0=[-2.0, -2], warm_start=last, jit=False).x, [1, 1])
    shifted = last.replace(x=[-2, 2])
    assert shifted.x.dtype == last.x.dtype
    close([solve(wells, warm_start=shifted, jit=False).x, last.x], [-1, 1, 1, 1])
    close(jax.jit(lambda s: s.replace(x=-s.x))(last).x, [-1, -1])
    with pytest.raises(ValueError, match=r"x must keep .*\(2,\).*\(3,\)"):
        last.replace(x=np.ones(3))


def test_replaced_multipliers_reach_a_problem_with_lifted_kinks():
    def begun(warm):
        return init(wells, ineq=lambda x: 2 - x, warm_start=warm, jit=False)

    last = solve(wells, x0=[3.0, 3], ineq=lambda x: 2 - x, jit=False)
    changed = last.replace(multipliers=last.multipliers._replace(ineq=[7, 8]))
    state = begun(changed)
    close(state._program.begin(state._inputs).multipliers[-2:], [7, 8])
    with pytest.raises(ValueError, match="multipliers must keep"):
        last.replace(multipliers=last.multipliers._replace(ineq=7))


@pytest.mark.slow
def test_the_members_of_a_batch():
    one = solve(lambda p: wells(p["a"]), x0={"a": [2.0, 2]}, history=True, max_steps=20, jit=False)
    scale = np.arange(6).reshape(2, 3)
    batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, 3, *leaf.shape)), one)
    batch = batch.replace(x={"a": scale[..., None] * np.ones(2)})
    close([batch[1, 2].x, batch[1][-1].x, batch[..., 2][1].x], [5] * 6)
    close([batch[scale > 3].x, batch[0][[2, 1]].x], [4, 4, 5, 5, 2, 2, 1, 1])
    close(jax.jit(lambda batch, k: batch[k, 1].x)(batch, 1), [4, 4])
    assert batch[0, 0].history.x["a"].shape == (21, 2) and len([*batch]) == 2
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="no batch"):
        one[0]


@pytest.mark.thorough
def test_bounds_broadcast_and_may_leave_keys_out():
    def f(p):
        return sum(((leaf - 5) ** 2).sum() for leaf in jax.tree.leaves(p))

    x0 = {"plan": np.zeros((3, 2)), "rest": {"a": 0.0, "b": (np.zeros(2), 0.0)}}
    for upper, plan, rest in [
        ({"plan": [1, 2]}, [1, 2] * 3, [5] * 4),
        ({"plan": np.c_[[1, 2, 3]], "rest": {"b": 4}}, [1, 1, 2, 2, 3, 3], [5, 4, 4, 4]),
        ({"rest": {"b": ([3], None)}}, [5] * 6, [5, 3, 3, 5]),
    ]:
        close(solve(f, x0=x0, bounds=({}, upper), jit=False).x, plan + rest)
    ordered = collections.OrderedDict(b=0.0, a=0.0)
    close(solve(f, x0=ordered, bounds=(None, {"a": 1}), jit=False).x, [5, 1])
    for upper in ({"plan": np.ones(3)}, {"plan": np.ones((1, 3, 2))}, {"plna": 1}):
        with pytest.raises(ValueError, match="bounds"):
            solve(f, x0=x0, bounds=(None, upper), jit=False)


@pytest.mark.parametrize("jit", [True, False])
def test_a_time_limit_returns_the_last_point_and_the_solve_can_go_on(jit, monkeypatch):
    x0 = np.array([-1.2, 1])
    whole = solve(valley, x0=x0, jit=jit)
    assert solve(valley, x0=x0, jit=jit, time_limit=1e3).steps == whole.steps
    # Each look at this clock takes a second.
    ticking = types.SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(clock, "time", ticking)
    monkeypatch.setattr(slices, "SLICE_SECONDS", 0)
    stopped = solve(valley, x0=x0, jit=jit, time_limit=6)
    assert stopped.status == Status.TIME_LIMIT == 7 and not stopped.success
    assert "time_limit" in stopped.message and 0 < stopped.steps <= 6
    close(stopped.x, solve(valley, x0=x0, jit=jit, max_steps=int(stopped.steps)).x)
    close(stopped.objective, valley(stopped.x))
    close(solve(valley, warm_start=stopped, jit=jit).x, [1, 1], 1e-6)


def test_compilation_does_not_count_towards_the_time_limit(monkeypatch):
    """Here the clock moves only while JAX traces."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    @jax.custom_jvp
    def slow_to_trace(x):
        return x

    slow_to_trace.defjvp(lambda x, dx: now.append(now.pop() + 10) or (x[0], dx[0]))
    assert solve(
        lambda x: valley(slow_to_trace(x)), x0=np.zeros(3), jit=False, time_limit=1
    ).success
    assert now[0] >= 10


def test_a_time_limit_is_refused_where_no_clock_runs():
    with pytest.raises(ValueError, match="max_steps, not time_limit"):
        jax.jit(lambda x: solve(valley, x0=x, time_limit=1))(np.zeros(2))
    with pytest.raises(ValueError, match="time_limit"):
        multistart(valley, None, np.zeros((2, 2)), time_limit=1)
    for bad in (0, -1, np.nan):
        with pytest.raises(ValueError, match="time_limit must be a positive"):
            solve(valley, x0=np.zeros(2), time_limit=bad)

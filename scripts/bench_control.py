"""The car of `problems/models.py` in closed loop, beside casadi's IPOPT and fatrop.

Each tick starts from the last plan, shifted by one step, and but for fatrop from its multipliers.
The peers have casadi's own derivatives. With multiple shooting the states are variables too, which
fatrop needs.
"""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import jax
import numpy as np
from problems import models

import trasm_jax

TICKS, HORIZON, ROUNDS = 50, 30, 5
LOG = logging.getLogger(__name__)

Controller = Callable[[np.ndarray], np.ndarray]  # from the state to the next control


def _symbolic() -> tuple[casadi.Function, ...]:
    """One step of the car, its cost, and its limits."""
    s, u = casadi.SX.sym("s", 4), casadi.SX.sym("u", 2)

    def rates(s: Any) -> Any:
        turning = s[3] * casadi.tan(u[1]) / 2.5
        return casadi.vertcat(s[3] * casadi.cos(s[2]), s[3] * casadi.sin(s[2]), turning, u[0])

    k1 = rates(s)
    k2 = rates(s + 0.05 * k1)
    k3 = rates(s + 0.05 * k2)
    after = s + 0.1 / 6 * (k1 + 2 * k2 + 2 * k3 + rates(s + 0.1 * k3))
    cost = s[1] ** 2 + s[2] ** 2 + (s[3] - 8) ** 2 + 0.1 * u[0] ** 2 + 10 * u[1] ** 2
    inside = [r**2 - (s[0] - a) ** 2 - (s[1] - b) ** 2 for a, b, r in models.DISCS]
    limits = casadi.vertcat(*inside, s[3] - 7, s[1] - 3, -3 - s[1])
    pairs = ([s, u], after), ([s, u], 0.1 * cost), ([s], limits)
    return tuple(casadi.Function("car", inputs, [output]) for inputs, output in pairs)


ADVANCE, COST, LIMITS = _symbolic()


def _shifted(array: Any, by: int = 1) -> np.ndarray:
    array = np.asarray(array)
    return np.concatenate([array[by:], array[-by:]])


def ours(logs: bool) -> Callable[[], Controller]:
    problem = models.car(HORIZON)
    cost = problem["f"]
    if logs:
        problem["f"] = lambda u, now: LOG.debug("planning from %s", now) or cost(u, now)

    def new() -> Controller:
        warm = None

        def control(state: np.ndarray) -> np.ndarray:
            nonlocal warm
            found = trasm_jax.solve(**problem | {"args": (state,)}, warm_start=warm)
            y = jax.tree.map(_shifted, found.multipliers)
            warm = found.replace(x=_shifted(found.x), multipliers=y)
            return np.asarray(found.x)[0]

        return control

    return new


def peer(solver: str, multiple: bool) -> Callable[[], Controller]:
    now, most, free = casadi.SX.sym("now", 4), [3, 0.5], [np.inf] * 4 * multiple
    state = casadi.SX.sym("s", 4) if multiple else now
    variables, rows, cost = [state] * multiple, [], 0
    for k in range(HORIZON):
        u = casadi.SX.sym("u", 2)
        after = casadi.SX.sym("s", 4) if multiple else ADVANCE(state, u)
        variables += [u, after] if multiple else [u]
        rows += [(after - ADVANCE(state, u), 0)] * multiple
        # fatrop wants each stage's rows after its dynamics, and in its own variables.
        rows += [(LIMITS(state), -np.inf)] if k else [(state - now, 0)] * multiple
        # The cost is a sum of one part in the state and one in the control.
        cost += COST(after, [0, 0]) + COST([0, 0, 0, 8], u)
        state = after
    rows.append((LIMITS(state), -np.inf))
    lowest = np.concatenate([np.full(row.numel(), low) for row, low in rows])
    upper = np.r_[free, np.tile(most + free, HORIZON)]
    program = {"x": casadi.vertcat(*variables), "p": now, "f": cost}
    program["g"] = casadi.vertcat(*(row for row, _ in rows))
    settings = {"print_level": 0, "tol": 1e-8}
    if solver == "ipopt":
        options = {
            "ipopt": settings | {"sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-4}
        }
    else:
        options = {
            "fatrop": settings,
            "structure_detection": "auto",
            "equality": [*map(bool, lowest == 0)],
        }
    run = casadi.nlpsol("peer", solver, program, options | {"print_time": False})
    width, height = (6, 10) if multiple else (2, 6)

    def new() -> Controller:
        coasting = [np.r_[0.4 * k, 0, 0, 4, 0, 0] for k in range(HORIZON + 1)]
        warm = {"x0": np.concatenate(coasting)[:-2] if multiple else np.zeros(len(upper))}

        def control(state: np.ndarray) -> np.ndarray:
            found = run(p=state, lbx=-upper, ubx=upper, lbg=lowest, ubg=0, **warm)
            x, on_x, on_rows = (found[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
            warm.update(x0=_shifted(x, width), lam_x0=_shifted(on_x, width))
            warm.update(lam_g0=_shifted(on_rows, height))
            return x[4 * multiple :][:2]

        return control

    return new


def closed_loop(control: Controller) -> tuple[float, float, list[float]]:
    """The cost of the drive, its largest violation, and the seconds of each tick."""
    state, cost, violation, times = np.array([0, 0, 0, 4.0]), 0.0, 0.0, []
    for _ in range(TICKS):
        began = time.perf_counter()
        u = control(state)
        times.append(time.perf_counter() - began)
        state = ADVANCE(state, u).full().ravel()
        cost, violation = cost + float(COST(state, u)), max(violation, LIMITS(state).full().max())
    return cost, violation, times


CONTROLLERS = {
    "trasm_jax": partial(ours, logs=False),
    "the same with a logger in f": partial(ours, logs=True),
    "IPOPT, single shooting": partial(peer, "ipopt", multiple=False),
    "IPOPT, multiple shooting": partial(peer, "ipopt", multiple=True),
    "fatrop, multiple shooting": partial(peer, "fatrop", multiple=True),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    makers = {name: build() for name, build in CONTROLLERS.items()}
    # The controllers take turns, so that all meet the same load. The first round compiles.
    rounds = [[closed_loop(new()) for new in makers.values()] for _ in range(1 + ROUNDS)][1:]
    print("| solver | cost | violation | mean tick, ms | median | longest |\n" + "|---" * 6 + "|")
    for name, runs in zip(makers, zip(*rounds, strict=True), strict=True):
        (cost, violation, _), ticks = runs[0], 1e3 * np.median([run[2] for run in runs], axis=0)[1:]
        times = " | ".join(f"{of(ticks):.1f}" for of in (np.mean, np.median, np.max))
        print(f"| {name} | {cost:.6f} | {violation:.0e} | {times} |")


if __name__ == "__main__":
    main()

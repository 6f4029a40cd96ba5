"""The default device beside the same machine's CPU, in both precisions, as a table for the manual.

It needs only the package and a JAX for the device. Without a device, the CPU takes the device's
path in its place, which tests that path and says nothing about a GPU's speed.

Each row has a process of its own. Several compile at once, and then they are timed in turn. With
few cores, the last rows may not be reached in time: run them by `--only`.
"""

import argparse
import contextlib
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from measure import timed
from problems import models, paper
from problems.dense_hessian import imaging

import trasm_jax
from trasm_jax._versions.devices import as_accelerator
from trasm_jax._versions.names import enable_x64

TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
JUDGED = 64  # members of a model's batch


class Work(NamedTuple):
    solve: Callable[[], trasm_jax.Solution]
    is_right: Callable[[np.ndarray, float], Any]  # a test of the first members' x, to a tolerance


def starts(count: int) -> Work:
    case = paper.HS71
    points = np.clip(case.x0 + np.random.default_rng(0).uniform(-0.5, 0.5, (count, 4)), *case.box)
    options = {key: value for key, value in case.arguments.items() if key != "x0"}

    def is_right(x: np.ndarray, tolerance: float) -> Any:
        f, eq, ineq = (jax.vmap(function)(x).ravel() for function in (case.f, case.eq, case.ineq))
        feasible = (np.maximum(np.abs(eq), ineq) <= tolerance) & (np.abs(x - 3) <= 2).all(1)
        return feasible & (f <= case.best * (1 + tolerance))

    return Work(
        lambda: trasm_jax.multistart(starts=points, progress=False, **options).all, is_right
    )


def arms(count: int) -> Work:
    problem = models.arm()
    goals = np.repeat(problem["args"], count, axis=0)
    goals[:, :3, 3] += np.random.default_rng(0).uniform(-0.05, 0.05, (count, 3))
    batch = jax.jit(jax.vmap(lambda goal: trasm_jax.solve(**problem | {"args": (goal,)})))

    def is_right(x: np.ndarray, tolerance: float) -> Any:
        """The goal is reached, and six equations in six angles leave nothing else to choose."""
        misses = jax.vmap(problem["eq"])(x[:JUDGED], goals[:JUDGED].astype(float))
        return np.abs(misses).max(1) <= tolerance

    return Work(lambda: batch(goals), is_right)


def tall(rows: int) -> Work:
    """Each time has three readings, of which the median is exact. So the truth is the minimiser."""

    def residuals(p: Any, t: Any, y: Any) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t + p[3]) + p[4] - y

    truth, t = np.array([2, 0.3, 2, 0.5, 0.1]), np.repeat(np.linspace(0, 10, rows // 3), 3)
    noise = 0.05 * np.abs(np.random.default_rng(0).standard_t(2, (rows // 3, 3))) * [-1, 0, 1]
    data = jnp.asarray(t), residuals(truth, t, noise.ravel())
    return Work(
        lambda: trasm_jax.solve(c=residuals, x0=[1.5, 0.2, 1.9, 0.3, 0], args=data),
        lambda x, tolerance: np.abs(x - truth).max() <= tolerance,
    )


def deblurring(side: int) -> Work:
    case = imaging.deblurring(side)

    def is_right(x: np.ndarray, tolerance: float) -> bool:
        """The problem is convex on a simplex, so its linearisation bounds the minimum."""
        value, gradient = jax.value_and_grad(case.f)(x)
        gap = gradient @ x - gradient.min() * x.sum()
        is_feasible = x.min() >= 0 and abs(case.eq(x)) <= tolerance * x.sum()
        return is_feasible and gap <= tolerance * abs(value)

    # A mean keeps the constraint's rounding error small in float32.
    problem = case.arguments | {"eq": lambda x: case.eq(x) / x.size}
    return Work(lambda: trasm_jax.solve(**problem, hessian="products"), is_right)


ROWS = {
    "HS71 from 100 000 starts": partial(starts, 10**5),
    "A robot arm with 4096 goals": partial(arms, 4096),
    "An l1 fit to 900 000 points": partial(tall, 900_000),
    "Deblurring 256×256 pixels by products": partial(deblurring, 256),
    "HS71 from 1000 starts": partial(starts, 10**3),
    "HS71 from 10 000 starts": partial(starts, 10**4),
    "HS71 from 1 000 000 starts": partial(starts, 10**6),
}


def _places() -> list[Callable[[], Any]]:
    """Contexts for the device and for the CPU."""
    has_device = jax.default_backend() != "cpu"
    device = contextlib.nullcontext if has_device else partial(as_accelerator, True)
    return [device, partial(jax.default_device, "cpu")]


def _serve(pipe: Connection, row: str, precision: str) -> None:
    """Send the first calls' times, wait for the turn, and send the rest."""
    jax.config.update("jax_enable_x64", precision == "float64")
    warnings.filterwarnings("ignore", "trasm_jax was given float64 data")
    # A GPU would otherwise round the models' own float32 products to three digits.
    jax.config.update("jax_default_matmul_precision", "highest")
    works, first = [], []
    for place in _places():
        with place():
            works.append(ROWS[row]())
            first.append(timed(works[-1].solve)[1])
    pipe.send(first)
    pipe.recv()
    cells = []
    for place, work in zip(_places(), works, strict=True):
        with place():
            solution, seconds = timed(work.solve)
        with enable_x64(True), jax.default_device("cpu"):
            right = np.ravel(work.is_right(np.asarray(solution.x, float), TOLERANCES[precision]))
        claimed = np.ravel(solution.success)[: len(right)]
        cells.append((seconds, np.mean(right & claimed), np.sum(~right & claimed)))
    pipe.send(cells)


def _received(pipe: Connection, deadline: float) -> Any:
    """None if the process has crashed, or is late."""
    try:
        return pipe.recv() if pipe.poll(max(0, deadline - time.monotonic())) else None
    except EOFError:
        return None


def _measure_together(jobs: list[tuple[str, str]], deadline: float) -> None:
    context = multiprocessing.get_context("spawn")
    pipes, processes = [], []
    for job in jobs:
        ours, theirs = context.Pipe()
        pipes.append(ours)
        processes.append(context.Process(target=_serve, args=(theirs, *job), daemon=True))
        processes[-1].start()
        theirs.close()
    # A process that is late must leave the others time for their turns.
    compiled_by = deadline - (deadline - time.monotonic()) / 4
    firsts = [_received(pipe, compiled_by) for pipe in pipes]
    for process, first in zip(processes, firsts, strict=True):
        if first is None:
            process.kill()
    for job, pipe, process, first in zip(jobs, pipes, processes, firsts, strict=True):
        if first:
            pipe.send("go")
        print(_line(job, first, first and _received(pipe, deadline)), flush=True)
        process.kill()
        process.join()


def _line(job: tuple[str, str], first: Any, cells: Any) -> str:
    if not cells:
        return "| " + " | ".join([*job, "Not done", *[""] * 4]) + " |"
    times, right, false = zip(*cells, strict=True)
    pairs = [(first, ".0f"), (times, ".3g"), (right, ".1%"), (false, "d")]
    texts = [f"{device:{form}} ({cpu:{form}})" for (device, cpu), form in pairs]
    ratio = f"{times[1] / times[0]:.2g}"
    return "| " + " | ".join([*job, *texts[:2], ratio, *texts[2:]]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=7.5, help="in all")
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    options = parser.parse_args()
    deadline, cores = time.monotonic() + 60 * options.minutes, os.cpu_count() or 1
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share the device.
    device = jax.devices()[0]
    name = "The CPU on a device's path" if device.platform == "cpu" else device.device_kind
    print(f"{name}, and in brackets {cores} CPU cores. JAX {jax.__version__}.\n")
    print("| work | precision | first call, s | warm, s | speed-up | right | false successes |")
    print("|---" * 7 + "|")
    jobs = [(row, precision) for row in ROWS if options.only in row for precision in TOLERANCES]
    together = min(max(1, cores // 2), 8)
    for first in range(0, len(jobs), together):
        _measure_together(jobs[first : first + together], deadline)


if __name__ == "__main__":
    main()

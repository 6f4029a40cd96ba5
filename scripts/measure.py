"""Timing, memory and process isolation for the benchmarks."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np


def seconds(work: Callable[[], Any], budget: float = 0.3, least: int = 3) -> float:
    """The median time of calls that fill the budget, each waiting for its result."""
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(works: list[Callable[[], Any]], budget: float = 3, least: int = 3) -> list[float]:
    """The median time of each. They take turns, so that all meet the same load."""
    rounds: list[list[float]] = []
    while len(rounds) < least or np.sum(rounds) < budget:
        rounds.append([timed(work)[1] for work in works])
    return np.median(rounds, axis=0).tolist()


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def peak_gib() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def _serve(pipe: Connection, work: Callable[..., Iterator], arguments: tuple) -> None:
    jax.config.update("jax_enable_x64", True)
    for result in work(*arguments):
        pipe.send(result)


def isolated(work: Callable[..., Iterator], *arguments: Any, limit: float = 600) -> list[Any]:
    """What `work` yields in a fresh process, until it ends, crashes or is silent for `limit` s."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["__main__", "jax", "trasm_jax", "scipy.optimize"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, work, arguments))
    process.start()
    theirs.close()
    results = []
    try:
        while ours.poll(limit):
            results.append(ours.recv())
    except EOFError:
        pass
    finally:
        process.kill()
        process.join()
    return results

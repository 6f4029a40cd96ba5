"""Run a large batch of starts in chunks, over all devices and cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from trasm_jax._inputs.checks import x64
from trasm_jax._inputs.memory import working_bytes
from trasm_jax._versions.names import enable_x64, gathered

from ..program import Inputs, Program
from ..solution import Solution
from .compiled import Compiled

# The most starts in a chunk, and the most bytes of working memory. On a CPU that is enough to hide
# the cost of a call, and little enough to share among cores and to end soon after Ctrl-C.
CPU_CHUNK = 512, 2**22
ACCELERATOR_CHUNK = 2**14, 2**28
QUIET_SECONDS = 2


def solve_in_chunks(
    program: Program, inputs: Inputs, chunk_size: int | None, progress: bool | None
) -> Solution:
    """`inputs.x0` holds NumPy arrays with a leading axis."""
    from tqdm.auto import tqdm

    devices, total, wide = jax.devices(), len(inputs.x0[0]), x64()
    on_cpu = devices[0].platform == "cpu"
    functions = program.form
    each = working_bytes(functions.sizes, functions.dtype.itemsize, program.by_products)
    each += program.options.history * (functions.sizes.n + 5) * functions.dtype.itemsize
    if chunk_size is None:
        most, memory = CPU_CHUNK if on_cpu else ACCELERATOR_CHUNK
        chunk_size = min(most, max(1, memory // each))
    # A power of two, so that batches of different sizes share their compilations.
    share = min(int(chunk_size), 1 << (-(-total // len(devices)) - 1).bit_length())
    size, mesh = share * len(devices), Mesh(np.array(devices), "starts")
    run = program.once(mesh, lambda: _chunk_solver(program, mesh))
    shared = _spread(inputs._replace(x0=None), NamedSharding(mesh, PartitionSpec()))

    def solve_chunk(first: int) -> Solution:
        index = np.minimum(np.arange(first, first + size), total - 1)
        with enable_x64(wide):
            starts = [leaf[index] for leaf in inputs.x0]
            solutions = run(_spread(starts, NamedSharding(mesh, PartitionSpec("starts"))), shared)
            return jax.tree.map(lambda leaf: _gather(leaf)[: total - first], solutions)

    # One device runs a call on one core. Several must be called in the same order everywhere.
    workers = _cores() if on_cpu and len(devices) == 1 else 1
    hidden = progress is False or jax.process_index() > 0
    delay = 0 if progress else QUIET_SECONDS
    pool = ThreadPoolExecutor(workers)
    try:
        with tqdm(total=total, unit="start", delay=delay, disable=hidden) as bar:
            parts = []
            for part in pool.map(solve_chunk, range(0, total, size)):
                parts.append(part)
                bar.update(len(part.status))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *leaves: jax.device_put(np.concatenate(leaves)), *parts)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _spread(tree: Any, sharding: NamedSharding) -> Any:
    def place(leaf: Any) -> jax.Array:
        if sharding.num_devices == 1:
            return jax.device_put(leaf)
        if jax.process_count() == 1:
            return jax.device_put(leaf, sharding)
        return jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


def _gather(leaf: jax.Array) -> np.ndarray:
    """One array at a time. Several in one program deadlock if some process loads it from cache."""
    return np.asarray(leaf if leaf.is_fully_addressable else gathered(leaf))


def _chunk_solver(program: Program, mesh: Mesh) -> Callable:
    def on_one_device(starts: list[jax.Array], shared: Inputs) -> Solution:
        return jax.vmap(lambda x0: program.whole(shared._replace(x0=x0)))(starts)

    if mesh.size == 1:  # Sharding would split the single CPU kernel up again.
        return Compiled(on_one_device)
    # Each device runs its own loops, and waits for no other.
    split, whole = PartitionSpec("starts"), PartitionSpec()
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return Compiled(sharded)

"""Run a large batch of starts in chunks, over all devices and cores.

A CPU solves the members of a chunk in turn, so each core takes whole chunks. Any other device
solves them together, and would wait for the slowest. So it works in rounds of a few steps, after
each of which new starts take the places of the members that have ended.
"""

import contextlib
import os
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from trasm_jax._inputs.checks import x64
from trasm_jax._inputs.memory import working_bytes
from trasm_jax._kernels.arrays import choose
from trasm_jax._versions.devices import chosen_device, is_cpu
from trasm_jax._versions.names import enable_x64, gathered

from ..program import Inputs, Program, is_done, usual_promotion
from ..solution import Solution
from .compiled import Compiled
from .device import with_own
from .packing import pack, packed_shape, unpack

# The most starts in a chunk, and the most bytes of working memory. On a CPU that is enough to hide
# the cost of a call, and little enough to share among cores and to end soon after Ctrl-C.
CPU_CHUNK = 512, 2**22
ACCELERATOR_CHUNK = 2**18, 2**30
ROUND = 16  # The steps in one round, which is about what a small problem takes.
QUIET_SECONDS = 2
SPLIT, WHOLE = PartitionSpec("starts"), PartitionSpec()

Parts = Generator[tuple[np.ndarray, Solution], None, None]  # starts by index, and their solutions


def solve_in_chunks(
    program: Program,
    inputs: Inputs,
    chunk_size: int | None,
    progress: bool | None,
    varying: dict[int, np.ndarray] | None = None,
) -> Solution:
    """Solve from each start in `inputs.x0`, which holds NumPy arrays with a leading axis.

    `varying` holds such arrays for the parameters that differ among the members, by their
    positions.
    """
    from tqdm.auto import tqdm

    devices, total = [chosen_device()] if chosen_device() else jax.devices(), len(inputs.x0[0])
    # The share of a device is a power of two, so that batches of different sizes share their
    # compilations.
    share = 1 << (-(-total // len(devices)) - 1).bit_length()
    size = min(int(chunk_size or _chunk_size(program)), share) * len(devices)
    schedule = _by_chunks if is_cpu() or program.is_sparse else _by_rounds
    hidden = progress is False or jax.process_index() > 0
    bar = tqdm(total=total, unit="start", delay=0 if progress else QUIET_SECONDS, disable=hidden)
    parts = schedule(program, inputs, varying or {}, Mesh(np.array(devices), "starts"), size)
    indices, solutions = [], []
    with bar, contextlib.closing(parts):
        for index, part in parts:
            indices.append(index)
            solutions.append(part)
            bar.update(len(index))
    order = np.concatenate(indices).argsort(kind="stable")
    return jax.tree.map(lambda *leaves: jax.device_put(np.concatenate(leaves)[order]), *solutions)


def _chunk_size(program: Program) -> int:
    sizes, itemsize = program.form.sizes, program.form.dtype.itemsize
    each = working_bytes(sizes, itemsize, program.by_products)
    each += program.options.history * (sizes.n + 5) * itemsize
    most, memory = CPU_CHUNK if is_cpu() else ACCELERATOR_CHUNK
    return min(most, max(1, memory // each))


def _by_chunks(program: Program, inputs: Inputs, varying: dict, mesh: Mesh, size: int) -> Parts:
    def member(own: Any, shared: Inputs) -> Solution:
        return program.whole(_of_member(shared, *own))

    run = program.once((_by_chunks, mesh), lambda: _mapped(member, mesh))
    shared = _spread(inputs._replace(x0=None), NamedSharding(mesh, WHOLE))
    total, wide, device = len(inputs.x0[0]), x64(), chosen_device()

    def solve_chunk(first: int) -> tuple[np.ndarray, Solution]:
        index = np.arange(first, first + size)
        with enable_x64(wide), jax.default_device(device):  # A thread has its own settings.
            solutions = run(_members((inputs.x0, varying), index, mesh), shared)
            kept = jax.tree.map(lambda leaf: _gather(leaf)[: total - first], solutions)
        return index[: total - first], kept

    # One device runs a call on one core, so threads use the others. Several devices must be called
    # in the same order in every process.
    pool = ThreadPoolExecutor(_cores() if is_cpu() and mesh.size == 1 else 1)
    try:
        yield from pool.map(solve_chunk, range(0, total, size))
    finally:
        pool.shutdown(cancel_futures=True)


def _by_rounds(program: Program, inputs: Inputs, varying: dict, mesh: Mesh, size: int) -> Parts:
    like = jax.eval_shape(program.started, inputs._replace(x0=[leaf[0] for leaf in inputs.x0]))

    @usual_promotion()
    def member(own: tuple[Any, Array, Array], common: tuple[Inputs, Array]) -> Any:
        (data, is_new, saved), (shared, steps) = own, common
        shared = _of_member(shared, *data)
        state = choose(is_new, program.begin(shared), unpack(saved, like))
        taken = jnp.maximum(state.steps, 0)
        state = program.advance(shared, state, taken + jnp.minimum(steps, shared.max_steps - taken))
        return pack(state), is_done(state, shared), program.report(shared, state)

    run = program.once((_by_rounds, mesh), lambda: _mapped(member, mesh))
    split, whole = NamedSharding(mesh, SPLIT), NamedSharding(mesh, WHOLE)
    shared, total = _spread(inputs._replace(x0=None), whole), len(inputs.x0[0])
    packed = packed_shape(like)
    saved = _spread(np.zeros((size, *packed.shape), packed.dtype), split)
    # Each place holds the index of its start. One that is past the last start has no more to do.
    index, is_new, begun = np.arange(size), np.ones(size, bool), size
    while (index < total).any():
        steps = _spread(np.int32(ROUND if begun < total else np.iinfo(np.int32).max), whole)
        own = _members((inputs.x0, varying), index, mesh), _spread(is_new, split), saved
        saved, done, solutions = run(own, (shared, steps))
        ended = _gather(done) & (index < total)
        yield index[ended], jax.tree.map(lambda leaf, ended=ended: _gather(leaf)[ended], solutions)
        index[ended] = begun + np.arange(ended.sum())
        is_new, begun = ended & (index < total), begun + ended.sum()


def _of_member(shared: Inputs, x0: list[Array], own: dict[int, Array]) -> Inputs:
    return shared._replace(x0=x0, parameters=with_own(shared.parameters, own))


def _members(batch: Any, index: np.ndarray, mesh: Mesh) -> Any:
    """These members of a batch, spread over the devices. The last stands in for a later index."""
    chosen = jax.tree.map(lambda leaf: leaf.take(index, axis=0, mode="clip"), batch)
    return _spread(chosen, NamedSharding(mesh, SPLIT))


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _spread(tree: Any, sharding: NamedSharding) -> Any:
    def place(leaf: Any) -> Array:
        if sharding.num_devices == 1:
            return jax.device_put(leaf)
        if jax.process_count() == 1:
            return jax.device_put(leaf, sharding)
        return jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


def _gather(leaf: Array) -> np.ndarray:
    """One array, from all processes.

    Gathering several in one program deadlocks if some process loads that program from its cache.
    """
    return np.asarray(leaf if leaf.is_fully_addressable else gathered(leaf))


def _mapped(member: Callable[[Any, Any], Any], mesh: Mesh) -> Callable:
    """`member` over the leading axis of its first argument, which is split among the devices."""
    on_one_device = jax.vmap(member, (0, None))
    if mesh.size == 1:  # Sharding would split the single CPU kernel up again.
        return Compiled(on_one_device)
    # Each device runs its own loops, and waits for no other.
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(SPLIT, WHOLE), out_specs=SPLIT, check_vma=False
    )
    return Compiled(sharded)

"""How the loop and its batches run on a CPU, and how on other devices.

XLA runs a loop as hundreds of tiny kernels, and on a small problem starting them costs a CPU ten
times their work. A hint makes it compile the whole loop into one.

Under `vmap` every inner loop runs for as long as its slowest member needs, and a CPU has no idle
lanes to pay for that. So there the members of a batch are solved one after another, as they are
wherever the host factorises for them. Any other batch is vectorised.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from trasm_jax._jaxprs.read import equations
from trasm_jax._versions.devices import is_cpu
from trasm_jax._versions.kernel import compiles_quickly, fits_one_kernel, hinted

from .packing import pack, unpack
from .vectorised import evaluate_member


def for_device(function: Callable, plain_call: bool = False, on_host: bool = False) -> Callable:
    """The same function of pytrees of arrays, arranged for the device.

    It must not be differentiated.

    A `plain_call` may well be the only one, and gets the hint only where that costs little.
    `on_host` says that the function factorises on the host.
    """
    jitted, on_cpu = jax.jit(function), is_cpu()

    @custom_vmap
    def single(*arguments: Any) -> Any:
        traced = jitted.trace(*arguments)
        operations = [*equations(traced.jaxpr)]
        pays = on_cpu and (not plain_call or compiles_quickly(operations))
        if not (pays and fits_one_kernel(jax.tree.leaves(arguments), operations)):
            return jitted(*arguments)
        return unpack(_as_one_kernel(jitted, pack(arguments), arguments), traced.out_info)

    @single.def_vmap
    def batch(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        moving = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def member(own: dict[int, Any]) -> Any:
            return single(*tree.unflatten(with_own(leaves, own)))

        def vectorised(own: dict[int, Any]) -> Any:
            inputs = with_own(leaves, own)
            traced = jitted.trace(*tree.unflatten(inputs))
            results = evaluate_member(traced.jaxpr, inputs)
            return jax.tree.structure(traced.out_info).unflatten(results)

        in_turn = on_cpu or size < 2 or on_host
        results = lax.map(member, moving) if in_turn else jax.vmap(vectorised)(moving)
        return results, jax.tree.map(lambda _: True, results)

    return single


def with_own(shared: Sequence[Any], own: dict[int, Any]) -> list[Any]:
    """The inputs of one member of a batch: the shared ones, with its own at their positions."""
    return [own.get(k, value) for k, value in enumerate(shared)]


def _as_one_kernel(function: Callable, vector: jax.Array, like: Any) -> jax.Array:
    """Call a function as one CPU kernel, with one packed input and one packed output.

    XLA aborts the process if such a kernel has an unused input. With several, it could itself make
    one unused, by merging equal inputs or dropping an output.
    """

    @jax.jit
    def kernel(vector: jax.Array) -> jax.Array:
        return pack(function(*unpack(vector, like)))

    return hinted(kernel(lax.optimization_barrier(vector)))

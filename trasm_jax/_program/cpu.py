"""Two ways to run the loop faster on a CPU. On other devices `for_cpu` changes nothing.

XLA runs a loop as hundreds of tiny kernels, and on a small problem starting them costs ten times
their work. A hint makes it compile the whole loop into one.

Under `vmap` every inner loop runs for as long as its slowest member needs, and a CPU has no idle
lanes to pay for that. So the members of a batch are solved one after another.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from .._tracing.walk import equations

# Later versions of JAX join the kernels by themselves, and may call libraries at other sizes.
HINTED_VERSION = (0, 10)
MAX_ENTRIES = 2**14  # In one array. Larger ones gain from XLA's threads.
LIBRARY_SUM = 4096  # From this many terms, XLA hands a sum to a library.

# What XLA can emit inside one kernel. A library call, a scatter or a sort cannot be.
INLINE = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub
    tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def for_cpu(function: Callable) -> Callable:
    """The same function of pytrees of arrays. It must not be differentiated."""
    if jax.default_backend() != "cpu":
        return function
    jitted = jax.jit(function)

    @custom_vmap
    def single(*arguments: Any) -> Any:
        if _fits_one_kernel(jitted.trace(*arguments).jaxpr.jaxpr):
            return _as_one_kernel(jitted, arguments)
        return jitted(*arguments)

    @single.def_vmap
    def batch(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(arguments)
        moving = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def member(own: dict[int, Any]) -> Any:
            return single(*tree.unflatten([own.get(k, leaf) for k, leaf in enumerate(leaves)]))

        results = lax.map(member, moving)
        return results, jax.tree.map(lambda _: True, results)

    return single


def _as_one_kernel(function: Callable, arguments: tuple) -> Any:
    """XLA aborts the process if such a kernel has an input that it does not use.

    So empty inputs stay outside, and every output is made to depend on all the others.
    """
    leaves, tree = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(filled: dict[int, jax.Array]) -> Any:
        every = [filled[k] if k in filled else jnp.zeros_like(v) for k, v in enumerate(leaves)]
        corners = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in filled.values())
        never = jnp.cos(corners) > 2
        results = function(*tree.unflatten(every))
        return jax.tree.map(lambda v: jnp.where(never, jnp.zeros_like(v), v), results)

    with jax.numpy_dtype_promotion("standard"):
        results = kernel({k: leaf for k, leaf in enumerate(leaves) if jnp.size(leaf)})
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _fits_one_kernel(jaxpr: Any) -> bool:
    return (
        jax.__version_info__[:2] == HINTED_VERSION
        and all(getattr(v.aval.dtype, "kind", "?") in "fiub" for v in jaxpr.invars)
        and all(map(_is_inline, equations(jaxpr)))
    )


def _is_inline(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in INLINE:
        return False
    shapes = [v.aval.shape for v in equation.invars + equation.outvars]
    entries = max(map(math.prod, shapes), default=0)
    if name == "dot_general":
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        has_vector = len(summed) == min(len(shapes[0]), len(shapes[1])) == 1
        return has_vector and not batched and max(map(len, shapes)) <= 2 and entries < LIBRARY_SUM
    return entries < (LIBRARY_SUM if name.startswith(("reduce", "arg")) else MAX_ENTRIES)

"""What a `Solution` keeps for a warm start, and the one vector in which a program receives it.

The kept memory begins with the units and the penalty weights of the user's own problem. Where kinks
are lifted, the same for the whole problem follows, and then the multipliers of all its rows. A
start that lacks these, or has those of other kinks, does without.

A program's vector holds a flag, the user's multipliers with those of the bounds, and the memory. It
is all zeros for a cold start, so that both kinds of start run the same compiled code.
"""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._iteration.start import Warm, memory_size
from trasm_jax._kernels.arrays import choose
from trasm_jax._kernels.backend import xp
from trasm_jax._tracing.reformulation import Reformulation
from trasm_jax._versions.names import Tracer


def remembered(form: Reformulation, memory: Array, multipliers: Array) -> Array:
    if form.lifted is None:
        return memory
    own, every = form.user.sizes, form.sizes
    scalars, weights = xp.split(memory[every.n :], [memory_size(own) - own.n - own.constraints])
    weights = weights[every.factored :][: own.constraints]
    return xp.concatenate([memory[: own.n], scalars, weights, memory, multipliers[: every.m]])


def vector_size(form: Reformulation) -> int:
    own = form.user.sizes
    return 1 + own.m + 2 * own.n + memory_size(own) + _added_size(form)


def _added_size(form: Reformulation) -> int:
    return 0 if form.lifted is None else memory_size(form.sizes) + form.sizes.m


def warm_vector(form: Reformulation, multipliers: Any, memory: Any) -> Any:
    """The vector for the fields of a `Solution`.

    Concrete fields stay in NumPy, which compiles nothing.
    """
    leaves, own = jax.tree.leaves(multipliers), memory_size(form.user.sizes)
    module = jnp if any(isinstance(leaf, Tracer) for leaf in (*leaves, memory)) else np
    *leaves, memory = (module.ravel(module.asarray(v, form.dtype)) for v in (*leaves, memory))
    added = memory[own:] if len(memory) == own + _added_size(form) else np.zeros(_added_size(form))
    return module.concatenate([np.ones(1), *leaves, memory[:own], added], dtype=form.dtype)


def warm_start(form: Reformulation, vector: Array, bounded: bool) -> Warm:
    """The iteration's `Warm`, from the vector that a program receives."""
    chex.assert_shape(vector, (vector_size(form),))
    own, every = form.user.sizes, form.sizes
    ends = np.cumsum([1, own.m + 2 * own.n, own.n, memory_size(own) - own.n]).tolist()
    flag, y, units, weights, added = xp.split(vector, ends)
    given, y = flag[0] > 0, form.widen_rows(y if bounded else y[: own.m])
    scalars, weights = xp.split(weights, [len(weights) - own.constraints])
    memory = xp.concatenate([form.widen(units), scalars, xp.pad(weights, (every.factored, 0))])
    of_user = Warm(given, y, xp.pad(memory, (0, memory_size(every) - len(memory))))
    if form.lifted is None:
        return of_user
    memory, of_rows = xp.split(added, [memory_size(every)])
    of_all = Warm(given, xp.concatenate([of_rows, y[every.m :]]), memory)
    return choose((added != 0).any(), of_all, of_user)

"""What a `Solution` keeps for a warm start.

The vector begins with the units and the penalty weights of the user's own problem. Where kinks are
lifted, the same for the whole problem follows, and then the multipliers of all its rows. A start
that lacks these, or has those of other kinks, does without.
"""

from jax import Array

from trasm_jax._iteration.start import Warm, memory_size
from trasm_jax._kernels.backend import xp
from trasm_jax._tracing.reformulation import Reformulation


def remembered(form: Reformulation, memory: Array, multipliers: Array) -> Array:
    if form.lifted is None:
        return memory
    own, every = form.user.sizes, form.sizes
    scalars, weights = xp.split(memory[every.n :], [memory_size(own) - own.n - own.constraints])
    weights = weights[every.factored :][: own.constraints]
    return xp.concatenate([memory[: own.n], scalars, weights, memory, multipliers[: every.m]])


def warm_start(form: Reformulation, multipliers: Array, memory: Array) -> Warm:
    """`multipliers` are those of the user's rows and any bounds."""
    own, every, y = (form.user.sizes, form.sizes, form.widen_rows(multipliers))
    units, weights, added = xp.split(memory, [own.n, memory_size(own)])
    if form.lifted is None or len(added) != memory_size(every) + every.m:
        scalars, weights = xp.split(weights, [len(weights) - own.constraints])
        memory = xp.concatenate([form.widen(units), scalars, xp.pad(weights, (every.factored, 0))])
        return Warm(y, xp.pad(memory, (0, memory_size(every) - len(memory))))
    memory, of_rows = xp.split(added, [memory_size(every)])
    return Warm(xp.concatenate([of_rows, y[every.m :]]), memory)

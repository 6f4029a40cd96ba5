"""What `fit` must know of a model before it changes its rows or its precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from trasm_jax._jaxprs.read import primitives
from trasm_jax._program.cache.recent import Recent
from trasm_jax._program.cache.snapshot import Snapshot
from trasm_jax._program.prepare import identity
from trasm_jax._versions.names import trace_settings

from .calling import Calling
from .rowwise import is_rowwise

REMEMBERED = 64
DRAWS = {"random_bits", "random_gamma", "rng_bit_generator", "threefry2x32"}

_known = Recent(REMEMBERED)


class Traits(NamedTuple):
    rowwise: bool  # The model is shown to treat each row alone.
    random: bool  # The model or a constraint draws random numbers.
    loops: bool = False  # The model has a `while` loop, whose cost may depend on the parameters.


def traits_of(model: Callable, constraints: tuple, calling: Calling, x: Any, params: Any) -> Traits:
    (columns, table), (leaves, tree) = jax.tree.flatten(x), jax.tree.flatten(params)
    types = *((v.shape[1:], v.dtype) for v in columns), *((v.shape, v.dtype) for v in leaves)
    key = identity((model, *constraints)), calling, table, tree, types, trace_settings()
    known = _known.get(key)
    if known is not None and known[1].is_current():
        return known[0]
    snapshot = Snapshot((model, constraints, tree))

    def everything(x: Any, params: Any) -> Any:
        limits = [calling.constraint(rows, params) for rows in constraints if rows is not None]
        return calling(model, x, params), limits

    try:
        names = primitives(jax.make_jaxpr(everything)(x, params).jaxpr)
    except Exception:  # Whatever it is, the fit itself will report it.
        return Traits(False, False)
    traits = Traits(is_rowwise(model, calling, x, params), bool(DRAWS & names), "while" in names)
    if snapshot.complete:
        _known.put(key, (traits, snapshot))
    return traits

"""The iteration one step at a time: `init`, `step` and `as_optax`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from trasm_jax._inputs.layout import flatten
from trasm_jax._inputs.settings import compiled_by_default, declines_jit
from trasm_jax._iteration import state as iteration
from trasm_jax._kernels.arrays import choose, epsilon
from trasm_jax._program.execution.compiled import Compiled
from trasm_jax._program.prepare import prepare
from trasm_jax._program.program import Inputs, Program, is_done
from trasm_jax._program.solution import Solution
from trasm_jax._versions.devices import on_device_of

if TYPE_CHECKING:
    import optax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class State:
    """A solve in progress, as a pytree. It holds the problem, so `step` needs nothing else."""

    _program: Program = dataclasses.field(metadata={"static": True})
    _inputs: Inputs
    _state: iteration.State
    _expected: Array | None = None  # where `as_optax` left the parameters, with its rounding

    @property
    def done(self) -> Array:
        """Whether there is a verdict, or `max_steps` is reached."""
        return is_done(self._state, self._inputs)

    @property
    def x(self) -> Any:
        """The last accepted point."""
        return self._program.functions.layout.unflatten(self._state.point.x)

    @property
    def solution(self) -> Solution:
        """What `solve` would return if `max_steps` ended here."""
        report = self._program.report
        for _ in range(self._state.steps.ndim):
            report = jax.vmap(report)
        with on_device_of(self._inputs):
            return report(self._inputs, self._state)

    def __repr__(self) -> str:
        return f"State(steps={self._state.steps}, done={self.done})"


def init(
    f: Callable | None = None, c: Callable | None = None, x0: Any = None, **options: Any
) -> State:
    """Evaluate the start, and return the first `State`. The arguments are those of `solve`."""
    with on_device_of(x0, options.get("args"), options.get("bounds")):
        program, inputs = prepare(f, c, x0, **compiled_by_default(options))
        copies = jax.device_put(inputs, may_alias=False)  # The caller may donate the state.
        return State(program, copies, program.advance(inputs, program.begin(inputs), np.int32(0)))


def step(state: State) -> State:
    """Take one step of `solve`'s iteration. A state that is `done` comes back unchanged."""
    with on_device_of(state._inputs):
        following = state._program.advance(state._inputs, state._state, state._state.steps + 1)
    return dataclasses.replace(state, _state=following)


def as_optax(
    f: Callable | None = None, c: Callable | None = None, **options: Any
) -> "optax.GradientTransformation":
    """The iteration as an optax transformation. It takes the options of `solve`.

    `update` ignores the gradients that it is given, since it differentiates `f` and `c` itself.
    Its state is a `State`. If something else moves the parameters, it starts afresh from them.
    """
    import optax

    if declines_jit(options):
        raise ValueError("as_optax compiles its update, so it has no jit=False. Use init and step.")

    def update(updates: Any, state: Any, params: Any = None) -> Any:
        if params is None:
            raise ValueError("as_optax needs the parameters: call update(grads, state, params).")
        if getattr(state, "_expected", None) is None:
            raise TypeError("update needs the state from this transformation's own init or update.")
        compiled = state._program.once(_update, lambda: Compiled(lambda *pair: _update(*pair)))
        return compiled(state, params)

    def first(params: Any) -> Any:
        state = init(f, c, params, **options)
        x = flatten(state._inputs.x0, state._program.functions.dtype)
        return dataclasses.replace(state, _expected=jnp.copy(x))

    return optax.GradientTransformation(first, update)


def _update(state: State, params: Any) -> tuple[Any, State]:
    program, inputs, expected = state._program, state._inputs, state._expected
    assert expected is not None
    leaves, tree = jax.tree.flatten(params)
    x = flatten(leaves, program.functions.dtype)
    moved = (jnp.abs(x - expected) > 4 * epsilon(x) * jnp.abs(expected)).any()
    current = choose(moved, program.begin(inputs._replace(x0=[x])), state._state)
    current = program.advance(inputs, current, jnp.maximum(current.steps, 0) + 1)
    change = current.point.x[: len(x)] - x
    layout = program.functions.layout._replace(tree=tree, shapes=tuple(map(jnp.shape, leaves)))
    return layout.unflatten(change), State(program, inputs, current, x + change)

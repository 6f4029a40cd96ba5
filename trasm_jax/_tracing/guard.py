"""Keep a finite value from having a NaN derivative.

JAX multiplies an infinite slope by a zero tangent, and in forward mode the NaN reaches every
column. The NaN cannot be cleared afterwards, since it may hide a true slope. So the guard keeps it
from being made:

- The infinite slope of a root at zero becomes a huge one. Times zero it is zero, and otherwise it
  is still so large that `restore` turns it back.
- An operation that meets a value that is not finite is held constant, as it is in floating point.
  That matters only if something later makes the value finite again, as 1/(1 + exp(800)) does.
  So it is done only for the values that `hidden.py` finds, and the sinks that they lead to.

Either can give a slope that does not hold nearby, which `termination/probes.py` looks for.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from trasm_jax._jaxprs.read import dependents, is_real, literal, opened, primitives
from trasm_jax._jaxprs.rebuild import apply, retraced, within

from .hidden import SINKS, divides, hidden_values, sunk_operands

# The next four sizes are powers of the largest float.
HUGE = 0.7  # The slope that stands for an infinite one.
STEEP = 0.5  # A slope above this came from a huge one. Its square would overflow anyway.
LARGE_DIVISOR = 0.2  # Above this, the powers of a divisor in its derivatives may overflow.
LOST_DIVISOR = 0.85  # Above this, the divisor's own tangent may overflow.

# For each root, where it has an infinite slope, and the sign of that slope.
ROOTS: dict[str, tuple[Callable[[Array], Array], int]] = {
    "sqrt": (lambda a: a == 0, 1),
    "cbrt": (lambda a: a == 0, 1),
    "asin": (lambda a: jnp.abs(a) == 1, 1),
    "acos": (lambda a: jnp.abs(a) == 1, -1),
    "acosh": (lambda a: a == 1, 1),
}
SOURCES = {*ROOTS, "exp", "exp2", "expm1", "sinh", "cosh", "pow", "log", "log1p", "rsqrt", "div"}
GUARDED_OPERATIONS = SOURCES | SINKS | {"mul", "integer_pow", "square", "sin", "cos"}


def guarded(program: Any) -> Any | None:
    """The program of x and the parameters with the same values, or None if it needs no guard."""
    if not SOURCES & primitives(program):
        return None
    survey = _Guard(program, holding=False)
    plain = retraced(program, survey)
    if survey.has_sink:
        return retraced(program, _Guard(program, holding=True))
    return plain if survey.has_root else None


def restore(slopes: Array) -> Array:
    """The slopes, with those that the guard made huge infinite again."""
    return jnp.where(jnp.abs(slopes) > _size(slopes, STEEP), slopes * jnp.inf, slopes)


def _size(like: Any, power: float) -> float:
    return float(jnp.finfo(like.dtype).max) ** power


class _Guard:
    """The `Rule` that guards each operation, and notes whether any needed it."""

    def __init__(self, program: Any, holding: bool) -> None:
        self.has_root = self.has_sink = False
        self._holding, self._hidden = holding, hidden_values(program)
        self._varies = dependents(program)
        self._nonfinite: set[int] = set()  # the hidden values that may be infinite or NaN

    def __call__(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, varies = equation.primitive.name, [id(a) in self._varies for a in equation.invars]
        nonfinite = self._may_fail(equation.invars)

        def inside(body: Any) -> Any:
            nonlocal nonfinite
            jaxpr = opened(body)[0]
            self._mark(jaxpr.invars, nonfinite)
            changed = retraced(body, self)
            nonfinite |= self._may_fail(jaxpr.outvars)
            return changed

        changed = within(equation, inside)
        is_source = name in SOURCES and (name != "div" or literal(equation.invars[1]) is None)
        self._mark(equation.outvars, nonfinite or is_source)
        if not (any(varies) and all(map(is_real, equation.outvars))):
            return apply(changed, operands)
        is_sink = self._may_fail(sunk_operands(equation))
        self.has_sink |= is_sink
        if name not in GUARDED_OPERATIONS or not all(map(is_real, equation.invars)):
            return apply(changed, operands)
        self.has_root |= name in ROOTS or (name == "pow" and varies[0])
        operands = [jnp.asarray(value) for value in operands]
        if self._holding and (is_sink or self._may_fail(equation.outvars)):
            return [_held(equation, operands)]
        return [_steep(equation, operands)]

    def _may_fail(self, atoms: Sequence[Any]) -> bool:
        return any(id(atom) in self._nonfinite for atom in atoms)

    def _mark(self, variables: Sequence[Any], nonfinite: bool) -> None:
        """Note whether these variables may fail.

        A body that operations share is marked anew for each.
        """
        own = {*map(id, variables)}
        self._nonfinite -= own
        self._nonfinite |= own & self._hidden if nonfinite else set()


def _steep(equation: Any, operands: list[Array]) -> Array:
    name, a = equation.primitive.name, operands[0]
    if name not in ROOTS and name != "pow":
        return apply(equation, operands)[0]
    value, change = (
        apply(equation, [*map(lax.stop_gradient, operands)])[0],
        a - lax.stop_gradient(a),
    )
    if name == "pow":
        b, singular, safe = lax.stop_gradient(operands[1]), a == 0, 1
        slope = jnp.where((b > 0) & (b < 1), _size(a, HUGE), b == 1).astype(a.dtype)
        value += (slope + (b == 2) * change) * change
    else:
        singular, safe = ROOTS[name][0](a), 2 if name == "acosh" else 0.5
        value += ROOTS[name][1] * _size(a, HUGE) * change
    regular = apply(equation, [jnp.where(singular, safe, a), *operands[1:]])[0]
    return jnp.where(singular, value, regular)


def _held(equation: Any, operands: list[Array]) -> Array:
    fixed = [*map(lax.stop_gradient, operands)]
    value = apply(equation, fixed)[0]
    free = jnp.isfinite(value)
    for operand in fixed:
        free &= jnp.isfinite(operand)
    size = jnp.abs(fixed[-1])
    if divides(equation):
        free &= (size < _size(size, LOST_DIVISOR)) | (jnp.abs(value) > _size(size, -STEEP))
    operands = [jnp.where(free, *pair) for pair in zip(operands, fixed, strict=True)]
    if equation.primitive.name == "div":
        scale = jnp.where(size > _size(size, LARGE_DIVISOR), size, 1)
        operands = [operand / scale for operand in operands]
    return jnp.where(free, _steep(equation, operands), value)

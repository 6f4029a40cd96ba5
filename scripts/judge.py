"""Judge a returned point from the problem alone, with nothing from the solver that found it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from problems import Case
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

TOLERANCE = 1e-6
SHORT = 1e-2  # The Newton step from a minimum, relative to x.
FLAT = 1e-9  # A curvature under this share of the largest is none.
FAR = 100  # A variable has run away if it is this many times its start.


class Verdict(NamedTuple):
    """`fault` says why a point is not shown to be a minimum, whatever its value."""

    solved: bool
    objective: float
    violation: float
    fault: str


class _Balance(NamedTuple):
    gradient: np.ndarray  # the Lagrangian's gradient
    relative: float  # the gradient's largest component, over that component's terms
    multipliers: list[np.ndarray]  # one array each for c, eq and ineq
    active: np.ndarray  # the gradients of the active rows and bounds


class Judge:
    """Solved means feasible, and either as low as the best known value or shown to be a minimum."""

    def __init__(self, case: Case, tolerance: float = TOLERANCE) -> None:
        self.case, self.tolerance = case, tolerance

        def parts(x: jax.Array) -> list[jax.Array]:
            functions = (case.f or (lambda x: 0.0), case.c, case.eq, case.ineq)
            return [jnp.ravel(jnp.asarray(fn(x) if fn else [], float)) for fn in functions]

        def lagrangian(x: jax.Array, y: list[np.ndarray]) -> jax.Array:
            f, *rows = parts(x)
            return f[0] + sum(weights @ part for weights, part in zip(y, rows, strict=True))

        self._values = jax.jit(parts)
        self._derivatives = jax.jit(jax.jacobian(parts))
        self._hessian = jax.jit(jax.hessian(lagrangian))

    def measure(self, point: object) -> tuple[float, float]:
        """The objective and the largest violation."""
        x = np.asarray(point, float).ravel()
        f, c, eq, ineq = map(np.asarray, self._values(x))
        lower, upper = self.case.box
        violation = np.max(np.r_[0, np.abs(eq), ineq, lower - x, x - upper])
        return float(f[0] + np.abs(c).sum()), float(violation)

    def __call__(self, point: object) -> Verdict:
        objective, violation = self.measure(point)
        if not (np.isfinite(objective) and violation <= self.tolerance):
            return Verdict(False, objective, violation, "infeasible")
        best = self.case.best
        if np.isfinite(best) and objective <= best + self.tolerance * max(
            self.case.scale, abs(best)
        ):
            return Verdict(True, objective, violation, "")
        fault = self.fault(np.asarray(point, float).ravel())
        return Verdict(not fault, objective, violation, fault)

    def fault(self, x: np.ndarray) -> str:
        """A small gradient is not enough: a plateau and a valley to infinity have one too."""
        balance = self._balance(x)
        if balance is None or balance.relative > self.tolerance:
            return "not stationary"
        if self._has_dead_variable(x):
            return "plateau"
        unit = np.maximum(np.abs(x), np.minimum(1, np.abs(x).max()) or 1)
        rows = balance.active * unit
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        free = null_space(rows, FLAT**0.5) if len(rows) else np.eye(len(x))
        hessian = np.nan_to_num(self._hessian(x, balance.multipliers)) * np.outer(unit, unit)
        curvatures, directions = np.linalg.eigh(free.T @ hessian @ free)
        size = max(np.abs(hessian).max(), abs(self.measure(x)[0]))
        if (curvatures < -(self.tolerance**0.5) * size).any():
            return "saddle"
        slopes, curved = directions.T @ free.T @ (balance.gradient * unit), curvatures > FLAT * size
        if (np.abs(slopes[curved] / curvatures[curved]) > SHORT).any():
            return "still descending"
        drift = np.linalg.norm(free @ directions[:, ~curved], axis=1)
        far = np.abs(x) > FAR * np.maximum(1, np.abs(self.case.x0).ravel())
        return "valley" if (far & (drift > 0.1)).any() else ""

    def _has_dead_variable(self, x: np.ndarray) -> bool:
        """One that changes nothing nearby, though the functions depend on it elsewhere."""

        def changes(base: np.ndarray, j: int, value: float) -> bool:
            moved = np.clip(np.where(np.arange(len(x)) == j, value, base), *self.case.box)
            before, after = (np.hstack(self._values(point)) for point in (base, moved))
            return not (np.abs(after - before) <= 1e-11 * np.maximum(1, np.abs(before))).all()

        start = np.asarray(self.case.x0, float).ravel()
        for j, own in enumerate(x):
            step = 0.05 * max(1, abs(own))
            if not (changes(x, j, own + step) or changes(x, j, own - step)):
                scan = np.r_[np.linspace(0, own, 9), np.arange(-200.0, 201)]
                if any(changes(base, j, value) for base in (x, start) for value in scan):
                    return True
        return False

    def _balance(self, x: np.ndarray) -> _Balance | None:
        """Multipliers by bounded least squares on the active rows.

        The result is None if a derivative is not finite.
        """
        _, c, eq, ineq = map(np.asarray, self._values(x))
        df, dc, deq, dineq = map(np.asarray, self._derivatives(x))
        if not all(np.isfinite(part).all() for part in (df, dc, deq, dineq)):
            return None
        lower, upper = self.case.box
        near = self.tolerance * np.maximum(1, np.abs(x))
        kink, tight = np.abs(c) <= self.tolerance, ineq >= -self.tolerance
        identity = np.eye(x.size)
        blocks = [
            (dc[kink], -1, 1),
            (deq, -np.inf, np.inf),
            (dineq[tight], 0, np.inf),
            (-identity[x - lower <= near], 0, np.inf),
            (identity[upper - x <= near], 0, np.inf),
        ]
        rows = np.vstack([block for block, _, _ in blocks])
        limits = np.vstack([np.tile([lo, hi], (len(block), 1)) for block, lo, hi in blocks])
        gradient, y = df[0] + np.sign(c[~kink]) @ dc[~kink], np.zeros(0)
        terms = np.maximum(1, np.abs(df[0]) + np.abs(dc).sum(0))
        if len(rows):
            matrix = rows.T / terms[:, None]
            norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
            box = tuple(limits.T * norms)
            y = lsq_linear(matrix / norms, -gradient / terms, box, "bvls", tol=1e-14).x / norms
            gradient = gradient + y @ rows
            terms = np.maximum(terms, np.abs(y) @ np.abs(rows))
        of_c, of_ineq = np.sign(c), np.zeros(len(ineq))
        of_c[kink], of_eq, of_ineq[tight], _ = np.split(
            y, np.cumsum([kink.sum(), len(eq), tight.sum()])
        )
        relative = float(np.max(np.abs(gradient) / terms))
        return _Balance(gradient, relative, [of_c, of_eq, of_ineq], rows)


def lagrangian_gradient(case: Case, solution: Any) -> jax.Array:
    """The sum that a solution's multipliers should cancel, from the problem's own derivatives."""
    y = solution.multipliers

    def lagrangian(x: jax.Array) -> Any:
        parts = ((case.c, y.c), (case.eq, y.eq), (case.ineq, y.ineq))
        return (case.f(x) if case.f else 0) + sum(jnp.sum(w * fn(x)) for fn, w in parts if fn)

    return jax.grad(lagrangian)(solution.x) - y.lower + y.upper

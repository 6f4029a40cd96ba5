"""Convex problems that are built around their answer, so that any verdict can be checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trasm_jax
from trasm_jax._versions.names import enable_x64

KINDS = (
    "plain", "degenerate", "rows", "columns", "objective", "all",
    "infeasible", "unbounded", "shifted", "thin",
)  # fmt: skip
VERDICTS = ("CONVERGED", "INFEASIBLE", "UNBOUNDED")


class Program(NamedTuple):
    """Minimise ½xᵀQx + qᵀx subject to Ax <= b and Ex = e, in x - centre."""

    Q: Any
    q: Any
    A: Any
    b: Any
    E: Any
    e: Any
    centre: Any


def _value(x: Any, p: Program) -> Any:
    return (x - p.centre) @ p.Q @ (x - p.centre) / 2 + p.q @ (x - p.centre)


def _eq(x: Any, p: Program) -> Any:
    return p.E @ (x - p.centre) - p.e


def _ineq(x: Any, p: Program) -> Any:
    return p.A @ (x - p.centre) - p.b


def _program(n: int, kind: str, quadratic: int, rng: Any, draw: Callable) -> tuple[Any, ...]:
    """The program, its bounds and a point that meets its optimality conditions, before any flaw."""
    m, p, degenerate = 3 * n // 2, max(1, n // 4), kind == "degenerate"
    A, E, x, root = draw(m, n), draw(p, n), draw(n), draw(n // 2, n) * quadratic
    if degenerate:
        A[1], A[2], E[-1] = A[0], -A[0], 2 * E[0]
    active = rng.random(m) < (0.8 if degenerate else 0.4)
    y = active * np.abs(draw(m))
    if degenerate:
        active[:3], y = True, y * (rng.random(m) < 0.5)
    b, side = A @ x + ~active * (np.abs(draw(m)) + 0.1), rng.random(n)
    lower = np.where(side < 0.2, x, np.where(side < 0.6, x - 1 - np.abs(draw(n)), -np.inf))
    upper = np.where(rng.random(n) < 0.4, x + 1 + np.abs(draw(n)), np.inf)
    on_lower, on_eq = (side < 0.2) * np.abs(draw(n)), draw(p)
    if kind == "thin":
        A[1], b[0], y[1] = -A[0], A[0] @ x, 0
        b[1] = 1e-6 - b[0]
    q = -(root.T @ root @ x + A.T @ y + E.T @ on_eq - on_lower)
    if kind == "infeasible":
        weights = rng.random(3)
        A[3], b[3] = -weights @ A[:3], -weights @ b[:3] - rng.choice([1, 1e-2])
    if kind == "unbounded":
        upper[j := rng.integers(n)] = np.inf
        ray = np.where(np.isinf(upper), np.abs(draw(n)), 0) * (rng.random(n) < 0.5)
        ray[j] = 1
        ray, slack = ray / np.linalg.norm(ray), b - A @ x
        E, root = E - np.outer(E @ ray, ray), root - np.outer(root @ ray, ray)
        A = A - np.outer(np.maximum(A @ ray, 0) * rng.choice([1, 2]), ray)
        b, q = A @ x + slack, q - (q @ ray + 1) * ray
    return Program(root.T @ root, q, A, b, E, E @ x, 0), lower, upper, x


def program_verdict(n: int, seed: int, **options: Any) -> str:
    """One of "right", "missed" and "wrong", for a linear or quadratic program."""
    rng, kind = np.random.default_rng([n, seed]), KINDS[seed % len(KINDS)]
    double = jax.config.jax_enable_x64

    def draw(*shape: int) -> np.ndarray:
        return 1.0 * rng.integers(-2, 3, shape) if kind == "degenerate" else rng.normal(size=shape)

    def scales(size: int, part: str, decades: float) -> np.ndarray:
        decades = decades if double else decades / 2
        return (
            10 ** rng.uniform(-decades, decades, size) if kind in (part, "all") else np.ones(size)
        )

    plain, lower, upper, best = _program(n, kind, seed // 10 % 2, rng, draw)
    of_ineq, of_eq = scales(len(plain.b), "rows", 4), scales(len(plain.e), "rows", 4)
    unit, (of_f,) = scales(n, "columns", 3), scales(1, "objective", 8)
    centre = draw(n) * (1e3 if double else 30) * (kind == "shifted")
    scaled = Program(
        of_f * plain.Q * unit * unit[:, None], of_f * plain.q * unit,
        of_ineq[:, None] * plain.A * unit, of_ineq * plain.b,
        of_eq[:, None] * plain.E * unit, of_eq * plain.e, centre,
    )  # fmt: skip
    solution = trasm_jax.solve(
        _value, x0=np.zeros(n) if seed // 20 % 2 else draw(n) / unit, eq=_eq, ineq=_ineq,
        bounds=(lower / unit + centre, upper / unit + centre), args=(scaled,), **options,
    )  # fmt: skip
    status, x = trasm_jax.Status(int(solution.status)).name, (np.array(solution.x) - centre) * unit
    wanted = kind.upper() if kind.upper() in VERDICTS else "CONVERGED"
    if status != wanted:
        return "wrong" if status in VERDICTS else "missed"
    allowed = 2e-6 if double else 1e-3
    excess = (_value(x, plain) - _value(best, plain)) / (1 + abs(_value(best, plain)))
    violation = max(_ineq(x, plain).max(), np.abs(_eq(x, plain)).max())
    close = excess <= allowed and violation <= allowed * max(1, np.abs(centre).max() / 100)
    return "right" if close or wanted != "CONVERGED" else "wrong"


def _simplex_projection(t: np.ndarray, total: float) -> np.ndarray:
    shifts = (np.cumsum(np.sort(t.ravel())[::-1]) - total) / np.arange(1, t.size + 1)
    return np.maximum(t - shifts.max(), 0)


def _shrunk_singular_values(t: np.ndarray, k: float) -> np.ndarray:
    left, values, right = np.linalg.svd(t)
    return left * np.maximum(values - k, 0) @ right


def _distance(x: Any, t: Any, k: Any) -> Any:
    return ((x - t) ** 2).sum() / 2


def _plus(penalty: Callable) -> dict[str, Any]:
    return {"f": lambda x, t, k: _distance(x, t, k) + k * penalty(x)}


# Proximal maps and projections of a 3×3 matrix t: the problem, and its minimiser in closed form.
FAMILIES: dict[str, tuple[dict[str, Any], Callable]] = {
    "l1 norm": (_plus(lambda x: jnp.abs(x).sum()), lambda t, k: t - np.clip(t, -k, k)),
    "2-norms": (
        _plus(lambda x: jnp.linalg.norm(x, axis=1).sum()),
        lambda t, k: t * np.maximum(1 - k / np.linalg.norm(t, axis=1, keepdims=True), 0),
    ),
    "nuclear norm": (_plus(lambda x: jnp.linalg.norm(x, "nuc")), _shrunk_singular_values),
    "maximum": (_plus(jnp.max), lambda t, k: t - _simplex_projection(t, k)),
    "simplex": (
        {"f": _distance, "eq": lambda x, t, k: x.sum() - k, "bounds": (0, None)},
        _simplex_projection,
    ),
    "ball": (
        {"f": _distance, "ineq": lambda x, t, k: (x**2).sum() - k**2},
        lambda t, k: t * min(1, k / np.linalg.norm(t)),
    ),
    "quartic": (
        {"f": lambda x, t, k: (((x - t) / k) ** 4).sum() * k**2 + _distance(x, t, k) / 100 + k**2},
        lambda t, k: t,
    ),
}


def family_verdict(name: str, scale: float, seed: int, **options: Any) -> str:
    """The verdict on one of `FAMILIES`, from a start of size 1, the answer's size or zero."""
    (problem, minimiser), rng = FAMILIES[name], np.random.default_rng(seed)
    t, k = scale * rng.normal(size=(3, 3)), 1.2 * scale
    x0 = (np.ones((3, 3)), scale * rng.normal(size=(3, 3)), np.zeros((3, 3)))[seed % 3]
    solution = trasm_jax.solve(**problem, x0=x0, args=(t, k), **options)
    status = trasm_jax.Status(int(solution.status)).name
    if status != "CONVERGED":
        return "wrong" if status in VERDICTS else "missed"
    allowed, x = 1e-6 if jax.config.jax_enable_x64 else 1e-3, np.array(solution.x, float)
    with enable_x64(True):
        value, best = (float(problem["f"](point, t, k)) for point in (x, minimiser(t, k)))
    return "right" if abs(value - best) <= allowed * max(abs(best), scale**2) else "wrong"

"""What happened in one solve and what to try, in the user's own names."""

from typing import Any

import jax
import numpy as np

from trasm_jax._iteration.state import Status

from .cause import Cause, Reason

MODEL = "the model"
FLOAT64 = "float64: jax.config.update('jax_enable_x64', True)."


def message(solution: Any) -> str:
    status, cause = Status(int(solution.status)), Cause.unpacked(solution._cause)
    names = [_name(solution, place, cause.of_fit) for place in cause.places]
    if status == Status.CONVERGED:
        return "Converged: x meets the conditions for a local minimum to the tolerance."
    if status == Status.TIME_LIMIT:
        return (
            "Stopped at time_limit, at the last accepted point, whose violation is "
            f"{solution.violation:.3g}. Raise time_limit, or continue with warm_start=."
        )
    single = np.asarray(solution.objective).dtype.itemsize < 8
    out_of_range = f" A value may be too small or too large for float32, so try {FLOAT64}" * single
    if cause.reason == Reason.REWRITE:
        return _misread(cause, _listed(names, cause))
    if status == Status.MAX_STEPS:
        return _max_steps(cause) + _violated(cause, names)
    if status == Status.STALLED:
        return _stalled(cause, single) + _violated(cause, names)
    if status == Status.NONFINITE:
        computed = cause.reason in (Reason.VALUE, Reason.DERIVATIVE)
        return _nonfinite(cause, _listed(names, cause)) + out_of_range * computed
    if status == Status.INFEASIBLE:
        return _infeasible(cause, names)
    variables = _listed(names, cause)
    if status == Status.UNBOUNDED:
        moving = f", with {variables} growing" if variables else ""
        return (
            f"The objective kept falling at feasible points until it, or x, was huge{moving}. Look "
            "for a missing bound or constraint, or a wrong sign."
        )
    return (
        f"The objective has levelled off in {variables or 'x'}, but not at a minimum: either an "
        "exp or its like has saturated, or the best value lies at infinity. Start elsewhere, add "
        f"bounds, or simplify the model.{out_of_range}"
    )


def _max_steps(cause: Cause) -> str:
    more = "Raise max_steps, or continue with warm_start=."
    if cause.reason == Reason.FALLING:
        return f"Stopped after max_steps steps, with the objective still falling. {more}"
    if cause.reason != Reason.LEVEL:
        return f"Stopped after max_steps steps, at the last accepted point. {more}"
    return (
        "Stopped after max_steps steps. The objective had stopped falling, so further steps are "
        f"unlikely to help. {_kink(cause) or 'Rescale the variables, or loosen tol.'}"
    )


def _misread(cause: Cause, names: str) -> str:
    return (
        f"The solver's rewritten form of {names} disagrees with your own at x, so there is no "
        f"verdict. Look at {cause.kink}. Outside jit, vmap and grad, solve then repeats the "
        "solve with the functions as written. Please report this."
    )


def _stalled(cause: Cause, single: bool) -> str:
    cure = "Centre and rescale the variables or the data" + (
        f", or use {FLOAT64}" if single else "."
    )
    if cause.reason == Reason.ASTRAY:
        return (
            "The solve was led away from the constraints, and found no way back. x is the best "
            "point seen, and is not shown to be a minimum. Add bounds, or start elsewhere."
        )
    if cause.kink:
        return f"No step makes progress. {_kink(cause)}"
    if cause.reason == Reason.ROUNDING:
        return f"Rounding hides whether the objective can fall further. {cure}"
    return (
        "No step makes progress, but the tolerance is not met. If stationarity and violation are "
        f"small, raise tol. Otherwise look for a jump in the functions. {cure}"
    )


def _kink(cause: Cause) -> str:
    return cause.kink and (
        f"The solve is caught on a kink that cannot be solved exactly: {cause.kink}. Smooth it"
        + ("." if cause.of_fit else ", or restate it with variables and constraints of its own.")
    )


def _violated(cause: Cause, names: list[str]) -> str:
    rows = [f"{name} by {amount:.3g}" for name, amount in zip(names, cause.amounts, strict=False)]
    return f" The point violates {_listed(rows, cause)}." if rows else ""


def _nonfinite(cause: Cause, names: str) -> str:
    start = "p0" if cause.of_fit else "x0"
    cure = f"at {start}. Check the data, start elsewhere, or add bounds within which it is defined."
    return {
        Reason.START: f"The start is NaN or infinite in {names}.",
        Reason.BOUNDS: f"The bounds of {names} hold NaN, or leave no finite value.",
        Reason.VALUE: f"The value of {names} is NaN or infinite {cure}",
        Reason.DERIVATIVE: f"The derivative of {names} is NaN or infinite {cure}",
        Reason.PATTERN: "An entry is missing from a sparsity pattern. Check any that you gave.",
    }.get(cause.reason, f"The start, a function or a derivative is NaN or infinite {cure}")


def _infeasible(cause: Cause, names: list[str]) -> str:
    if cause.reason == Reason.BOUNDS:
        return f"The bounds of {_listed(names, cause)} are crossed."
    worst = _violated(cause, names)
    return (
        f"No feasible point was found, and x is the least-violating one seen.{worst} The verdict "
        "is local: the violation cannot be reduced near x, but another start may succeed. Check "
        "the signs (ineq means <= 0) and the bounds, or try multistart."
    )


def _listed(names: list[str], cause: Cause) -> str:
    if MODEL in names:
        return MODEL
    names = names + [f"{cause.total - len(names)} more"] * int(cause.total > len(names))
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _name(solution: Any, place: int, of_fit: bool) -> str:
    """The name of a variable or a row, as the user would index it."""
    y = solution.multipliers
    for root, tree in (("x", solution.x), ("f", 0), ("c", y.c), ("eq", y.eq), ("ineq", y.ineq)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if place < np.size(leaf):
                if of_fit and root in ("f", "c"):
                    return MODEL
                root = "params" if of_fit and root == "x" else root
                index = ", ".join(map(str, np.unravel_index(place, np.shape(leaf))))
                keys = jax.tree_util.keystr(path).replace("'", '"')
                return root + keys + (f"[{index}]" if index else "")
            place -= np.size(leaf)
    return "a kink in f or ineq"

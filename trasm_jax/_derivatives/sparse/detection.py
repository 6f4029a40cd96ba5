"""The patterns of the Jacobian and the Hessian, from the structure of the computation.

asdex follows dependencies through the traced program and evaluates nothing, so its patterns hold
for every x and all `args`.
"""

import contextlib
import gc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from trasm_jax._inputs.layout import flatten
from trasm_jax._inputs.memory import host_bytes
from trasm_jax._jaxprs.read import primitives
from trasm_jax._jaxprs.rebuild import evaluate, pruned
from trasm_jax._tracing.key import has_users_rules
from trasm_jax._tracing.reformulation import Reformulation
from trasm_jax._versions.asdex import asdex
from trasm_jax._versions.names import eval_context

from ..modes import Modes
from .pattern import NoPattern, Sparsity, UndetectedKinks, entries, is_known
from .stand_ins import with_stand_ins

BYTES_PER_ENTRY = 200  # Detection holds each entry in Python sets and lists.
TRIAL_COLUMNS = 16  # So many columns are examined first, to refuse a pattern that is too full.
QUICK_ENTRIES = 10**7  # More entries take minutes to detect, which only a sparse pattern repays.
MAX_FILL = 0.1  # A pattern is sparse if it has at most this fraction of its entries.
NOTICED = 10**5  # From this many entries, a pattern that a chain fills is worth a warning.
CHAINS = {"cumsum", "cumprod", "cumlogsumexp", "scan"}
CHAIN_CURE = (
    "A long {} makes each result depend on every earlier variable. Make the running values s "
    "variables too, and tie each to the last: eq = s[1:] - (s[:-1] + u[1:]) for a sum of u, or "
    "s[1:] - jax.vmap(step)(s[:-1], u[1:]) for a scan. Add up short windows directly. "
)
OTHER_CURES = (
    "Give a long sum inside a nonlinear function its own variable, tied to it by eq. Close over "
    "index arrays rather than passing them in args. "
)
ADVICE = "Pass the pattern with sparse=Sparsity(jacobian=..., hessian=...), or use sparse=False."


def find_patterns(
    functions: Reformulation,
    modes: Modes,
    given: Sparsity,
    constants: list[Any],
    numbers: list[Any],
) -> tuple[Any, Callable[[], Any]]:
    """The Jacobian's boolean CSR matrix, and a function that finds the Hessian's.

    The Hessian's pattern is symmetric, and has its whole diagonal.
    """
    n, m, own = functions.sizes.n, functions.sizes.m, functions.user.sizes
    parameters, chains = constants + numbers, sorted(CHAINS & primitives(functions.user.jaxpr))
    known = {k: np.asarray(v) for k, v in enumerate(constants) if is_known(v)}
    unknown = {k: _zeros(v) for k, v in enumerate(parameters) if k not in known}

    def results(x: Array, unknown: dict[int, Any]) -> list[Array]:
        """f, and the rows in parts."""
        every = [(known | unknown)[k] for k in range(len(parameters))]
        return evaluate(functions.jaxpr, [x, *every])

    def rows(x: Array, y: Array, unknown: dict[int, Any]) -> Array:
        return flatten(results(x, unknown)[1:], x.dtype)

    def gradient(x: Array, y: Array, unknown: dict[int, Any]) -> Array:
        def lagrangian(x: Array) -> Array:
            f, *parts = results(x, unknown)
            return f + (y * flatten(parts, x.dtype)).sum()

        return modes.gradient(lagrangian)(x)

    def detect(name: str, function: Callable, height: int, first: int = 0) -> Any:
        """The pattern of a function's Jacobian, in the columns from the `first` on."""
        x, y = np.zeros(n, functions.dtype), np.zeros(m, functions.dtype)

        def of_last(last: Array, others: Array, *rest: Any) -> Array:
            return function(jnp.concatenate([others, last]) if first else last, *rest)

        def tangent(direction: Array, others: Array, last: Array, *rest: Any) -> Array:
            push = modes.push if name == "hessian" else modes.first_push
            assert push is not None
            return push(lambda last: of_last(last, others, *rest), last, direction)

        # asdex reads a function's body, and the derivative comes from its rule, which may differ.
        if has_users_rules(functions.user.jaxpr):
            return _detect(
                name, tangent, height, chains, x[first:], x[:first], x[first:], y, unknown
            )
        return _detect(name, of_last, height, chains, x[first:], x[:first], y, unknown)

    def part(k: int, height: int) -> Any:
        return detect("jacobian", lambda x, _, unknown: results(x, unknown)[1 + k], height)

    def with_kinks(name: str, matrix: Any) -> Any:
        """The user's pattern, extended to the rows and variables that kinks add.

        A piece's pattern lies within that of its constraint, and its Hessian's within that of its
        kink.
        """
        assert functions.lifted is not None
        every, extra_pieces = functions.sizes, functions.lifted.extra_pieces
        if name == "hessian":
            blank = sparse.csr_array((n - own.n, own.n), dtype=bool)
            return sparse.hstack([sparse.vstack([matrix, blank]), detect(name, gradient, n, own.n)])
        constraints, added = matrix[own.terms :], part(1, every.terms - own.terms)
        parts = [matrix[: own.terms], added, part(2, every.factored), constraints]
        parts.append(constraints[extra_pieces])
        in_x = sparse.vstack([block[:, : own.n] for block in (*parts, part(6, every.epigraph))])
        return sparse.hstack([in_x, detect(name, rows, m, own.n)])

    def pattern(name: str, function: Callable, height: int, own_height: int) -> Any:
        matrix = getattr(given, name)
        if matrix is None:
            return detect(name, function, height)
        if np.shape(matrix) == (height, n):
            return entries(matrix)
        if np.shape(matrix) != (own_height, own.n):
            raise ValueError(
                f"sparse.{name} must have shape {(own_height, own.n)}, not {np.shape(matrix)}."
            )
        try:
            return sparse.csr_array(with_kinks(name, entries(matrix)))
        except ValueError as error:
            raise UndetectedKinks from error

    def hessian() -> Any:
        found = pattern("hessian", gradient, n, own.n)
        return (found + found.T + sparse.eye_array(n, dtype=bool)).tocsr()

    return pattern("jacobian", rows, m, own.m), hessian


def _zeros(value: Any) -> Array:
    with eval_context():
        return jnp.zeros(jnp.shape(value), jax.typeof(value).dtype)


def _detect(
    name: str, function: Callable, height: int, chains: list[str], x: np.ndarray, *rest: Any
) -> Any:
    shape = (height, len(x))
    if not (height and len(x)):
        return sparse.csr_array(shape, dtype=bool)
    room = min(host_bytes() / BYTES_PER_ENTRY, max(QUICK_ENTRIES, MAX_FILL * height * len(x)))
    if height * len(x) > (min(room, NOTICED) if chains else room):
        chosen = np.linspace(0, len(x) - 1, TRIAL_COLUMNS).astype(int)

        def of_sample(z: Array, x: Array, *rest: Any) -> Array:
            return function(x.at[chosen].set(z), *rest)

        counts = np.bincount(
            _trace(name, of_sample, x[chosen], x, *rest).cols, minlength=TRIAL_COLUMNS
        )
        typical = np.median(counts)
        complaint = f"sparse=True, but the {name} looks dense. " + (
            CHAIN_CURE.format(" or ".join(chains)) if chains else OTHER_CURES
        )
        if typical * len(x) > room:
            raise NoPattern(complaint + ADVICE)
        if chains and typical > MAX_FILL * height:
            warnings.warn(complaint, stacklevel=8)
    found = _trace(name, function, x, *rest)
    return sparse.csr_array((np.ones(found.nnz, bool), (found.rows, found.cols)), shape)


def _trace(name: str, function: Callable, *arguments: Any) -> Any:
    """The pattern that asdex finds.

    It is shown no calls, because version 0.5.2 takes the constants of one call for those of the
    next.
    """
    try:
        with eval_context(), _without_garbage_collection():
            program = pruned(jax.make_jaxpr(function)(*arguments))
            return asdex.jacobian_sparsity(
                lambda *inputs: evaluate(program, inputs[:-1], with_stand_ins(inputs[-1]))[0],
                *jax.tree.leaves(arguments),
                np.int32(0),
            )
    except Exception as error:
        raise NoPattern(f"The pattern of the {name} could not be detected. {ADVICE}") from error


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which keeps rereading the set that asdex makes for every entry."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()

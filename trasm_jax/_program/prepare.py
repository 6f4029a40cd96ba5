"""From a user's call to a `Program` and its `Inputs`, quickly when the call was seen before."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from trasm_jax._derivatives.choice import storage_for
from trasm_jax._derivatives.modes import find_modes
from trasm_jax._derivatives.sparse.pattern import UndetectedKinks
from trasm_jax._derivatives.sparse.request import Request, sparse_request
from trasm_jax._inputs import checks as check
from trasm_jax._inputs.layout import Layout
from trasm_jax._inputs.settings import checked_settings
from trasm_jax._iteration.start import memory_size
from trasm_jax._iteration.state import Options
from trasm_jax._tracing.functions import Functions, record
from trasm_jax._tracing.key import has_users_rules, rule_constants
from trasm_jax._tracing.literals import generalised
from trasm_jax._tracing.merge import sharing_constants
from trasm_jax._tracing.reformulation import Reformulation
from trasm_jax._versions.devices import is_cpu
from trasm_jax._versions.names import Tracer, eval_context, trace_settings
from trasm_jax._versions.stale import refreshed

from .cache.recent import Recent
from .cache.retracing import notice_retracing
from .cache.snapshot import Snapshot
from .cache.traces import trace
from .execution.uncompiled import refuse_transformations
from .execution.warm import vector_size, warm_vector
from .program import Inputs, Program
from .solution import Solution

REMEMBERED = 64  # The most problems in each cache.
CALL_BYTES = 2**30  # The most bytes of users' data that remembered calls may keep alive.


class _Call(NamedTuple):
    program: Program
    constants: list[Any]
    literals: list[Any]
    places: Any
    snapshot: Snapshot  # This also keeps alive the objects whose ids are in the key.


_calls = Recent(CALL_BYTES)  # by the identity of the functions, to skip the tracing
_programs = Recent(REMEMBERED)  # by what the functions compute, to skip the compilation


def prepare(
    f: Callable | None = None,
    c: Callable | None = None,
    x0: Any = None,
    *,
    eq: Any = None,
    ineq: Any = None,
    bounds: Any = None,
    args: Sequence[Any] = (),
    warm_start: Solution | None = None,
    sparse: Any = False,
    **settings: Any,
) -> tuple[Program, Inputs]:
    """Check the arguments of `solve`, and find or build their `Program`."""
    functions = check.checked_functions(f, c, eq, ineq)
    if warm_start is not None:
        x0 = _warm_point(warm_start, x0)
    given, layout, dtype = check.start_leaves(x0)
    arguments = numbers, tree, static = check.split_arguments(args)
    box = check.flat_bounds(bounds, layout, dtype)
    request = sparse_request(sparse)
    options, tol, limit = checked_settings(dtype, request is not None, **settings)
    if not options.jit:
        refuse_transformations()
    # Every start has the type of a solution's x, so that a warm start compiles nothing new.
    leaves = [_strongly_typed(leaf, dtype) for leaf in given]

    signature = tuple(map(_kind, numbers))
    identities = tuple(map(identity, functions + static))
    key = (identities, layout, dtype, tree, signature, options, request, trace_settings())
    call = _calls.get(key)
    if call is None or not call.snapshot.is_current():
        snapshot = Snapshot((*functions, *static, tree, layout.tree))
        traced, constants = trace(lambda: record(functions, layout, dtype, arguments), snapshot)
        snapshot.after_trace()
        if not snapshot.complete:
            notice_retracing(key, snapshot)
        for value in given + numbers:
            check.notice_float64(value)
        constants = refreshed(constants, snapshot.arrays, lambda: rule_constants(traced.jaxpr))
        traced, literals = generalised(sharing_constants(traced, constants), request is not None)
        program = _program(traced, constants, numbers + literals, options, request)
        # The derivative rules of another function may yet change, unseen by this snapshot.
        borrowed = program.functions is not traced and has_users_rules(traced.jaxpr)
        with eval_context():
            constants = [v if isinstance(v, Tracer) else jax.device_put(v) for v in constants]
            literals, places = jax.device_put((literals, program.places(traced)))
        call = _Call(program, constants, literals, places, snapshot)
        if snapshot.complete and not (borrowed or any(isinstance(v, Tracer) for v in constants)):
            held = snapshot.nbytes + sum(v.size * v.dtype.itemsize for v in constants)
            _calls.put(key, call, max(held, CALL_BYTES // REMEMBERED))
    warm = call.program.cold_start if warm_start is None else _warm(warm_start, call.program.form)
    return call.program, Inputs(
        leaves, call.constants + numbers + call.literals, box, tol, limit, warm, call.places
    )


def _program(
    functions: Functions,
    constants: list[Any],
    numbers: list[Any],
    options: Options,
    request: Request | None,
) -> Program:
    # Some settings, such as that of the random generator, act only when a trace is compiled.
    rest = options, request and request.key(constants), trace_settings(), is_cpu()
    program = _programs.get((functions, *rest))
    if program is not None and not program.functions.is_current():
        # The copy drops a key that may be out of date too.
        functions = dataclasses.replace(functions)
        program = _programs.get((functions, *rest))
    if program is not None and program.functions.is_current():
        return program
    form = Reformulation.of(functions, sparse=request is not None)
    try:
        program = _built(form, constants, numbers, options, request)
    except UndetectedKinks:
        program = _built(Reformulation.as_written(functions), constants, numbers, options, request)
    _programs.put((functions, *rest), program)
    return program


def _built(
    form: Reformulation,
    constants: Sequence[Any],
    numbers: Sequence[Any],
    options: Options,
    request: Request | None,
) -> Program:
    modes = find_modes(form.user, [*constants, *numbers], options.quasi_newton)
    closed_over = len(constants)
    if modes.push is None:
        options = options._replace(quasi_newton=True)
    storage = storage_for(form, modes, options, request, constants, numbers)

    def as_written(program: Program, inputs: Inputs) -> tuple[Program, Inputs]:
        parts = inputs.parameters[:closed_over], inputs.parameters[closed_over:]
        plain = program.once(
            as_written,
            lambda: _built(Reformulation.as_written(form.user), *parts, options, request),
        )
        warm = np.asarray(inputs.warm)[: vector_size(plain.form)]
        return plain, inputs._replace(warm=warm, places=plain.places(form.user))

    return Program(form, modes, storage, options, request is not None, as_written)


def _strongly_typed(leaf: Any, dtype: np.dtype) -> Any:
    if leaf.dtype == dtype and not getattr(leaf, "weak_type", False):
        return leaf
    return leaf.astype(dtype) if isinstance(leaf, Tracer) else np.asarray(leaf, dtype)


def _kind(number: Any) -> Hashable:
    if isinstance(number, check.ARRAYS):
        return number.shape, number.dtype, getattr(number, "weak_type", False)
    return type(number)


def identity(value: Any) -> Hashable:
    """A key for a function that is the same at every call.

    Its id is not, for a bound method or a new list of the same functions.
    """
    if type(value) is tuple:
        return tuple(map(identity, value))
    return id(getattr(value, "__func__", value)), id(getattr(value, "__self__", None))


def _warm_point(warm_start: Any, x0: Any) -> Any:
    if not isinstance(warm_start, Solution):
        raise TypeError("warm_start must be a Solution. To start from a point, pass it as x0.")
    if np.ndim(warm_start.status):
        raise ValueError(
            "warm_start is a batch. Pass one member, as batch[k], or jax.vmap over it."
        )
    if x0 is not None and check.start_leaves(x0)[1] != Layout.of(warm_start.x):
        raise ValueError("warm_start.x is not shaped like x0. Pass a Solution of the same problem.")
    return warm_start.x


def _warm(warm_start: Solution, form: Reformulation) -> Any:
    functions = form.user
    sizes = tuple(Layout.of(part).size for part in warm_start.multipliers[:3])
    if sizes != functions.sizes[1:4] or len(warm_start._memory) < memory_size(functions.sizes):
        raise ValueError(
            f"warm_start has {sizes} rows of c, eq and ineq, and this problem has "
            f"{functions.sizes[1:4]}. To reuse only the point, pass x0=warm_start.x."
        )
    return warm_vector(form, warm_start.multipliers, warm_start._memory)

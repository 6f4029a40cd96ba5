"""The values that never change, and whose behaviour depends on their arguments alone."""

import builtins
import collections
import sys
import types
from typing import Any

import jax
import numpy as np

# Installed code is not trusted as such: it may read the time, a file, or data set by a user.
PURE_PACKAGES = frozenset(
    """
    abc bisect _bisect chex cmath collections contextlib copy dataclasses diffrax einops enum
    equinox flax fractions functools _functools interpax itertools jax jaxlib jaxtyping lineax
    logging math ml_dtypes numbers numpy operator _operator opt_einsum optax optimistix scipy
    statistics trasm_jax typing warnings _warnings
    """.split()  # noqa: SIM905
)
IMPURE_MODULES = (
    *("numpy.random", "numpy.lib._npyio", "numpy.lib.npyio", "numpy.ctypeslib", "logging."),
    *("scipy.io", "scipy.datasets", "scipy.stats._qmc", "flax.training", "flax.io"),
)
FILE_READERS = {"load", "load_npz", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap"}
# NumPy's global generator, which SciPy's distributions hold. `Snapshot` sees whether a trace has
# drawn from it.
GLOBAL_GENERATOR: Any = np.random.get_state.__self__  # pyright: ignore[reportFunctionMemberAccess]
# The builtins that read state by a computed name, or from outside the program.
IMPURE_BUILTINS = "__import__ breakpoint dir eval exec getattr globals hasattr input open vars"
_PURE_BUILTINS = {
    id(value): value
    for name, value in vars(builtins).items()
    if isinstance(value, type | types.BuiltinFunctionType) and name not in IMPURE_BUILTINS.split()
}
_ATOMS = {
    *(type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range),
    *(types.MemberDescriptorType, types.WrapperDescriptorType, types.MethodDescriptorType),
    type(vars(collections.namedtuple("Pair", "first"))["first"]),
}


def is_pure_module(name: Any) -> bool:
    return str(name).partition(".")[0] in PURE_PACKAGES and not str(name).startswith(IMPURE_MODULES)


def is_constant(value: Any) -> bool:
    kind = type(value)
    if kind in _ATOMS or id(value) in _PURE_BUILTINS or kind is types.CodeType:
        return True
    if kind is type and value in _ATOMS:  # A pytree names the type of its None.
        return True
    if value is GLOBAL_GENERATOR or value is jax.Array:  # Type annotations name `jax.Array`.
        return True
    if issubclass(kind, np.number | np.bool_ | np.dtype) or isinstance(value, jax.Array):
        return True
    if kind is np.ufunc:  # A ufunc that takes only Python objects wraps a Python function.
        return any("O" not in signature for signature in value.types)
    if kind is types.BuiltinFunctionType and value.__name__ == "__new__":
        return True
    return callable(value) and _is_library_member(value)


def _is_library_member(value: Any) -> bool:
    """Whether a callable is itself a member of a pure library.

    A wrapper borrows the module and the name of what it wraps, so the name is looked up.
    """
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if module == "types" and isinstance(value, type):
        return value is types.SimpleNamespace
    if not is_pure_module(module) or name in FILE_READERS:
        return False
    return vars(sys.modules.get(str(module), builtins)).get(str(name)) is value

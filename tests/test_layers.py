"""Each layer imports only from those below it, and no modules import each other in a circle."""

import ast
import collections
import graphlib
import re
from importlib.util import resolve_name

import pytest
from helpers import ROOT, run

LAYERS = [
    "__init__",
    "_released",
    "plot",
    "_front",
    "_program",
    "_derivatives",
    "_tracing",
    "_jaxprs",
    "_inputs",
    "_iteration",
    "_kernels",
    "_versions",
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in (ROOT / "trasm_jax").rglob("*.py")
}


def imported(module, sources):
    """The package's own modules that one imports: at its top, in a function, or only for types."""
    names = set()
    for node in ast.walk(ast.parse(sources[module])):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            members = {f"{base}.{alias.name}" for alias in node.names}
            names |= {member if member in sources else base for member in members}
    return {full for name in names for full in (name, f"{name}.__init__") if full in sources}


def check(sources):
    graph = {module: imported(module, sources) for module in sources}
    depth = {module: LAYERS.index(module.split(".")[1]) for module in sources}
    assert not [(user, used) for user in graph for used in graph[user] if depth[used] < depth[user]]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_package_keeps_its_layers():
    check(SOURCES)


def test_the_name_of_a_number_has_one_value():
    pairs = {
        pair
        for text in SOURCES.values()
        for pair in re.findall(r"^([A-Z_]+) = ([-\d][^#\n]*?) *(?:#|$)", text, re.MULTILINE)
    }
    names = collections.Counter(name for name, _ in pairs)
    assert len(names) > 100 and [name for name in names if names[name] > 1] == []


def test_two_folders_hold_every_use_of_jaxs_internals():
    internals = re.compile(r"jax\.(_src|core|extend|interpreters|experimental)\b")
    users = {module.split(".")[1] for module, text in SOURCES.items() if internals.search(text)}
    assert users == {"_jaxprs", "_versions"}


def test_the_package_works_without_its_extras():
    run("""
        for name in ("asdex", "qdldl", "matplotlib", "pandas", "polars"):
            sys.modules[name] = None
        import trasm_jax
        t = np.arange(5.0)
        fitted = trasm_jax.fit(lambda t, slope: slope * t, t, 2 * t, [1], jit=False)
        assert fitted.success and np.isclose(fitted.params[0], 2)
    """)


def test_a_missing_internal_only_disables_its_shortcut():
    run("""
        import jax.core, jax.extend.core
        for name in ("_src.config", "experimental.xla_metadata",
                     "extend.source_info_util", "interpreters.partial_eval", "interpreters.mlir"):
            parent, _, child = f"jax.{name}".rpartition(".")
            sys.modules[f"jax.{name}"] = None
            if not name.startswith("_src"):
                vars(sys.modules[parent]).pop(child, None)
        for module in (jax.core, jax.extend.core):
            vars(module).pop("get_opaque_trace_state", None)
            vars(module).pop("__getattr__", None)
        import trasm_jax
        found = trasm_jax.solve(lambda x: jnp.abs(x - 2).max(), x0=[1.0, 5], jit=False)
        assert found.success and np.allclose(found.x, 2)
    """)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("from .._inputs import layout", AssertionError),
        ("def late():\n    import trasm_jax", AssertionError),
        ("from .dense import Dense", graphlib.CycleError),
        ("if TYPE_CHECKING:\n    from .dense import Dense", graphlib.CycleError),
    ],
)
def test_an_import_from_above_or_in_a_circle_is_caught(line, error):
    with pytest.raises(error):
        check(SOURCES | {"trasm_jax._kernels.arrays": line})

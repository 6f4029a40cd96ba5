"""Each layer imports only from those below it, and no modules import each other in a circle."""

import ast
import graphlib
from importlib.util import resolve_name

import pytest
from helpers import ROOT

LAYERS = [
    "__init__",
    "_released",
    "plot",
    "_front",
    "_program",
    "_derivatives",
    "_tracing",
    "_inputs",
    "_iteration",
    "_kernels",
    "_versions",
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in (ROOT / "trasm_jax").rglob("*.py")
}


def imported(module, sources, annotations=True):
    """The package's own modules that one imports, at its top or inside a function."""
    names, body = set(), ast.parse(sources[module]).body
    body = [part for part in body if annotations or "if TYPE_CHECKING" not in ast.unparse(part)]
    for node in (node for part in body for node in ast.walk(part)):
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
    # The state names the types of its parts, whose modules take the state.
    parts = "trasm_jax._iteration.state"
    graphlib.TopologicalSorter(graph | {parts: imported(parts, sources, False)}).prepare()


def test_the_package_keeps_its_layers():
    check(SOURCES)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("from .._inputs import layout", AssertionError),
        ("def late():\n    import trasm_jax", AssertionError),
        ("from .dense import Dense", graphlib.CycleError),
    ],
)
def test_an_import_from_above_or_in_a_circle_is_caught(line, error):
    with pytest.raises(error):
        check(SOURCES | {"trasm_jax._kernels.arrays": line})

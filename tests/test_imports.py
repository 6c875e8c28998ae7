"""Imports run one way, whether at the top of a file or inside a function."""

import ast
import graphlib
from pathlib import Path

import pytest

import jlann

PACKAGE = Path(jlann.__file__).parent
LAYERS = [  # each may import those before it, and its own members
    "_base _sample",
    "_simd",
    "projections sketches bounds _simhash",
    "_file",
    "_stages",
    "_calibration",
    "_fitting _legacy",
    "_keywords",
    "_metadata",
    "_read",
    "_segment",
    "_collection",
    "_search",
    "_index _kmeans _distortion",
    "_multivector",
    "_saved",
    "_stores",
    "distributed sklearn langchain llama_index",
    "_cli",
    "__main__",
]
LAYER_OF = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """The modules of jlann that a file names. A public name counts as the module that it comes from."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (home_of(node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == "jlann":
            yield home_of("jlann", node.attr)


def home_of(module, name):
    inner = f"{module}.{jlann._HOMES.get(name, name) if module == 'jlann' else name}"
    return inner if inner in FILES else module


@pytest.fixture(scope="module")
def graph():
    inner = FILES.keys() - {"jlann"}  # which imports nothing until a name is asked for
    return {name: inner.intersection(imported_by(FILES[name])) for name in sorted(inner)}


def test_no_layer_imports_a_later_one(graph):
    def layer(module):
        return LAYER_OF[module.split(".")[1]]

    assert [f"{name} imports {other}" for name in graph for other in graph[name] if layer(other) > layer(name)] == []


def test_no_files_import_each_other(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)  # a CycleError names the files

"""No module of the data layer imports itself by way of others, even for annotations."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import gevlogit as gl

ROOT = Path(gl.__file__).parent.parent


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported(path, modules):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in modules else node.module for name in names)


def test_there_is_no_import_circle():
    paths = [p for part in ("data", "_storage") for p in (ROOT / "gevlogit" / part).rglob("*.py")]
    modules = {name_of(path): path for path in paths}
    graph = {name: set(imported(path, modules)) for name, path in modules.items()}
    assert set(modules) <= set(TopologicalSorter(graph).static_order())

"""Scaffolding while modules move: an import of a name that has moved finds its new home.

A line ``old.module.name new.module.name`` in a text file of this folder records a rename.
"""

import builtins
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

PACKAGE = Path(__file__).parents[1]
_DEFINITION = re.compile(r"^(?:(?:def|class) (\w+)|(\w+(?:, \w+)*)(?::.*)? =)", re.MULTILINE)
_plain_import = builtins.__import__


@cache
def renames() -> dict[str, str]:
    texts = [path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.txt"))]
    lines = [line.replace("gevlogit.", "").split() for line in "\n".join(texts).splitlines()]
    return {line[0]: line[1] for line in lines if len(line) == 2}


@cache
def homes() -> dict[str, set[str]]:
    """The modules that define each top-level name."""
    modules: dict[str, set[str]] = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for defined, assigned in _DEFINITION.findall(path.read_text("utf-8")):
            for name in (defined or assigned).split(", "):
                modules.setdefault(name, set()).add(module.removesuffix(".__init__"))
    return modules


def resolve(module: str, name: str) -> tuple[str, str]:
    """The module and the name under which ``module.name`` is defined today."""
    for _ in range(20):
        candidates = homes().get(name, set())
        if module in candidates:
            return module, name
        target = renames().get(f"{module}.{name}".removeprefix("gevlogit."))
        near = {home for home in candidates if home.split(".")[:2] == module.split(".")[:2]}
        alike = {
            new for old, new in renames().items() if old[0] != "." and old.endswith(f".{name}")
        }
        if target is None and len(near) == 1:
            return near.pop(), name
        if target is None and len(alike) == 1:
            target = alike.pop()
        if target is None and len(candidates) == 1:
            return next(iter(candidates)), name
        if target is None:
            break
        module, _, name = f"gevlogit.{target}".rpartition(".")
    raise ImportError(f"{module}.{name} has no one home: add a line to a table in gevlogit/_moved")


def _import(
    name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> Any:
    if not fromlist or level or not name.startswith("gevlogit."):
        return _plain_import(name, globals, locals, fromlist, level)
    path = PACKAGE.parent.joinpath(*name.split("."))
    exists = path.with_suffix(".py").exists() or (path / "__init__.py").exists()
    module = _plain_import(name, globals, locals, fromlist) if exists else None
    members = SimpleNamespace()
    for member in fromlist:
        if hasattr(module, member):
            value = getattr(module, member)
        else:
            home, new_name = resolve(name, member)
            value = getattr(_plain_import(home, fromlist=[new_name]), new_name)
        setattr(members, member, value)
    return members


builtins.__import__ = _import  # type: ignore[assignment]

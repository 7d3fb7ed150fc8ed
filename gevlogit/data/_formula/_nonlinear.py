"""A factor's code, split into inputs from the data and the steps whose derivatives are wanted."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gevlogit._types import Floats
from gevlogit.data._formula._names import bound_names
from gevlogit.data._formula._taylor import NotFollowed

_COLUMN = re.compile(r"_c\d+")


class _Splitter(ast.NodeTransformer):
    """Replaces each largest piece that uses columns, and nothing that moves, by ``_x0, _x1``."""

    def __init__(self, moving: set[str]) -> None:
        self.moving = moving
        self.inputs: list[str] = []

    def visit(self, node: ast.AST) -> Any:
        names = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
        is_value = isinstance(node, ast.expr) and not isinstance(
            node, ast.Tuple | ast.List | ast.Starred
        )
        if is_value and any(map(_COLUMN.fullmatch, names)) and not names & self.moving:
            if (code := ast.unparse(node)) not in self.inputs:
                self.inputs.append(code)
            return ast.Name(f"_x{self.inputs.index(code)}", ast.Load())
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            # A method is no value, though its owner may be.
            node.func.value = self.visit(node.func.value)
            node.args = [self.visit(argument) for argument in node.args]
            node.keywords = [self.visit(keyword) for keyword in node.keywords]
            return node
        return self.generic_visit(node)


@lru_cache(maxsize=1024)
def split(source: str, moving: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """The code that the moving names pass through, and the code of each of its other inputs."""
    tree = ast.parse(source, mode="eval")
    splitter = _Splitter({*moving, *bound_names(tree)})
    return ast.unparse(splitter.visit(tree.body)), tuple(splitter.inputs)


@lru_cache(maxsize=1024)
def _compiled(source: str) -> Any:
    return compile(source, "<formula>", "eval")


@dataclass
class Expression:
    """The outer code of a `split`, with the names that it uses."""

    source: str
    names: dict[str, Any]
    #: Whether the code might edit its inputs, and so gets copies.
    may_edit: bool

    def __call__(self, inputs: Floats, moving: Mapping[str, Any]) -> Any:
        """Numbers, or a `Taylor` if any of the moving values is one."""
        given = {
            f"_x{k}": values for k, values in enumerate(inputs.copy() if self.may_edit else inputs)
        }
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.source), {**self.names, **given, **moving})
        except NotFollowed:
            raise
        except Exception as error:
            raise NotFollowed(f"a step that needs plain numbers ({error})") from error

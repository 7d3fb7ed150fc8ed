"""A factor's code, split into inputs from the data and the steps whose derivatives are wanted."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gevlogit._errors import DataError, first_few
from gevlogit._types import Floats
from gevlogit.data._formula._names import bound_names
from gevlogit.data._formula._taylor import NotFollowed, Taylor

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
def _split(source: str, moving: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """The code that the moving names pass through, and the code of each of its other inputs."""
    tree = ast.parse(source, mode="eval")
    splitter = _Splitter({*moving, *bound_names(tree)})
    return ast.unparse(splitter.visit(tree.body)), tuple(splitter.inputs)


@lru_cache(maxsize=1024)
def _compiled(source: str) -> Any:
    return compile(source, "<formula>", "eval")


class Expression:
    """The steps of a factor's code that its parameters, and perhaps some columns, pass through.

    With ``may_edit`` the code calls the user's functions, and so gets copies of its inputs.
    """

    def __init__(
        self,
        source: str,
        n_parameters: int,
        columns: tuple[str, ...],
        names: dict[str, Any],
        may_edit: bool,
    ) -> None:
        self.moving = (*(f"_p{k}" for k in range(n_parameters)), *columns)
        self.source, inputs = _split(source, self.moving)
        #: Code for a list of the inputs, in the factor's own columns.
        self.inputs_code, self.n_inputs = f"[{', '.join(inputs)}]", len(inputs)
        self.names, self.may_edit = names, may_edit

    def checked(self, inputs: list[Any], n_rows: int) -> Floats:
        """What `inputs_code` gave, as (input, row)."""
        found = np.empty((self.n_inputs, n_rows))
        try:
            for row, values in zip(found, inputs, strict=True):
                row[:] = np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise NotFollowed("a step that also takes text, dates or a matrix") from error
        return found

    def __call__(self, inputs: Floats, moving: Sequence[Any]) -> Any:
        """Numbers, or a `Taylor` if any of the moving values is one."""
        scope = {f"_x{k}": x for k, x in enumerate(inputs.copy() if self.may_edit else inputs)}
        scope |= dict(zip(self.moving, moving, strict=True))
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.source), self.names | scope)
        except NotFollowed:
            raise
        except Exception as error:
            raise NotFollowed(f"a step that needs plain numbers ({error})") from error

    def trace(self, inputs: Floats, values: list[float], x: Floats | None) -> tuple[Floats, Floats]:
        """Its value; and as columns, its value and its derivative in each parameter.

        Given the values ``x`` of the moving column, the latter are differentiated in it too.
        """
        count, n_rows = len(values), inputs.shape[1]
        order = 2 if count and x is not None else 1
        moving = [Taylor.variable(k, value, order) for k, value in enumerate(values)]
        moving += [Taylor.variable(count, x, order) for _ in self.moving[count:]]
        found = self(inputs, moving)
        if not isinstance(found, Taylor) or np.shape(found.value) not in ((), (1,), (n_rows,)):
            raise NotFollowed("a step that gives plain numbers, or several for each row")
        if x is None:
            columns = [found.value, *(found.first.get(k, 0.0) for k in range(count))]
        else:
            mixed = ((found.second or {}).get((k, count), 0.0) for k in range(count))
            columns = [found.first.get(count, 0.0), *mixed]
        table = np.array([np.broadcast_to(own, n_rows) for own in (found.value, *columns)], float)
        return table[0], table[1:].T


def not_followed(term: str, parameters: list[str], step: NotFollowed) -> DataError:
    return DataError(
        f"The formula's {term} passes {first_few(parameters)} through {step}, whose derivative "
        "cannot be followed. A parameter may go through arithmetic, boxcox, NumPy's elementary "
        "functions such as np.exp and np.maximum, the branches of np.where, and functions of your "
        "own that use only those."
    )

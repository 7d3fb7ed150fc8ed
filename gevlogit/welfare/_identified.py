"""What choices can tell about the level of utility.

Adding any function of the chooser's own variables to every utility changes no choice, so a fit
does not say what such a variable is worth. Two rules follow, and both are read from the formula.

- Income can be the money only where it enters as what is left after paying. A dollar of income is
  then worth what a dollar off the price is, and choices do tell that.
- A policy cannot change a chooser variable.
"""

from __future__ import annotations

import ast
from collections.abc import Hashable

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit.data._formula import Factor
from gevlogit.prediction._scenario import Scenario


def check_money_left(scenario: Scenario, income: Hashable) -> None:
    """Refuse an income that does not enter utility as money left to spend.

    It does if it differs by alternative, or if income and price enter only by their difference.
    """
    schema, same_in_case = scenario.schema, _same_in_case(scenario)
    if _is_held_by_case(scenario, income):
        same_in_case.add(income)
    if income not in same_in_case:
        return
    terms = _Terms(income, same_in_case)
    for factor in schema.generic.factors + schema.specific.factors:
        terms.read(factor)
    for factor, paid in terms.payments:
        # Within only(), even an amount that is the same on all the rows is one alternative's price.
        prices = paid if _is_in_only(factor) else paid - same_in_case
        if not prices:
            fault = f"in {factor.name} no price is taken from it"
            remedy = (
                f"If {show(income)} only shifts tastes there, put a copy of the column, under "
                "another name, in that term."
            )
        elif paid <= terms.other_columns:
            fault = f"{first_few(sorted(paid, key=str))} also enters apart from it"
            remedy = (
                "If that is a taste and not a payment, put a copy of the column, under another "
                "name, in the other terms."
            )
        else:
            continue
        raise DataError(
            f"income= needs {show(income)} to enter utility only as money left to spend, as in "
            f"np.log(income - price), but {fault}. The fit then does not say what income is worth. "
            "If utility is linear in a price, pass cost= with that price. Otherwise fit terms in "
            f"income less price, or in a column that holds what is left. {remedy}"
        )


def changed_chooser_variables(before: Scenario, after: Scenario) -> list[Hashable]:
    """The chooser variables that a policy changes, after the bar or in an interaction."""
    schema, same_in_case = before.schema, _same_in_case(before)
    interacted: list[Hashable] = []
    for part in (schema.generic, schema.specific):
        for term in part.terms:
            factors = [part.factors[k] for k in term]
            of_chooser = [f for f in factors if same_in_case.issuperset(f.data_columns())]
            # Without an attribute beside it, the user has said which alternatives it affects.
            if len(of_chooser) < len(factors):
                interacted += [
                    n for f in of_chooser if not _is_in_only(f) for n in f.data_columns()
                ]
    names = dict.fromkeys(schema.chooser.data_columns() + interacted)
    return [name for name in names if changes(before, after, name)]


def changes(before: Scenario, after: Scenario, name: Hashable) -> bool:
    """Whether a chooser variable differs between two tables, by more than rounding."""
    old_rows, new_rows = before.sample.grid, after.sample.grid
    offered = new_rows >= 0
    # An added alternative is compared with another row of its case.
    old_rows = np.where(old_rows >= 0, old_rows, old_rows.max(axis=0))
    old = before.sample.rows.column(name).take(old_rows[offered])
    new = after.sample.rows.column(name).take(new_rows[offered])
    if pd.api.types.is_float_dtype(old) and pd.api.types.is_float_dtype(new):
        return not np.allclose(old.to_numpy(float), new.to_numpy(float), rtol=1e-12, atol=0)
    return not np.array_equal(old.to_numpy(object), new.to_numpy(object))


def _same_in_case(scenario: Scenario) -> set[Hashable]:
    """The columns that, in the fit's table, never differed between a case's alternatives."""
    schema = scenario.schema
    names = schema.steady_columns
    if names is None:
        # The oldest saved fits do not say, so the table at hand must.
        used = schema.generic.data_columns() + schema.specific.data_columns()
        names = [name for name in used if scenario.sample.rows.is_steady(name)]
    return {*names, *schema.chooser_columns()}


def _is_held_by_case(scenario: Scenario, name: Hashable) -> bool:
    """Whether a chooser variable passed for an attribute because a coefficient of it was held.

    The fit does not record if a column that is alone in a term differs between alternatives. It
    must have, unless ``fixed=`` stood in for what the choices could not tell.
    """
    schema = scenario.schema
    entries = schema.generic.using(name)
    for k in schema.specific.using(name):
        entries += schema.coefficients_of(len(schema.chooser.columns) + k).tolist()
    is_held = not np.isin(entries, scenario.model.parameters.free).all()
    return is_held and scenario.sample.rows.is_steady(name)


def _is_in_only(factor: Factor) -> bool:
    return factor.among is not None and not factor.among.others


class _Terms:
    """Where income stands in the code of a formula's factors."""

    def __init__(self, income: Hashable, same_in_case: set[Hashable]) -> None:
        self.income, self.same_in_case = income, same_in_case
        #: For each use of income, its factor and the columns that are added to it or taken from it.
        self.payments: list[tuple[Factor, set[Hashable]]] = []
        #: The columns that are used in any other way.
        self.other_columns: set[Hashable] = set()

    def read(self, factor: Factor) -> None:
        names = {f"_c{k}": name for k, (name, _) in enumerate(factor.columns)}
        pending: list[ast.AST] = [ast.parse(factor.source, mode="eval")]
        while pending:
            node = pending.pop()
            columns = _columns(node, names)
            if self.income not in columns:
                self.other_columns |= columns
            elif (paid := self._paid(node, names)) is not None:
                self.payments.append((factor, paid))
                self.other_columns |= columns - paid
            else:
                pending += ast.iter_child_nodes(node)

    def _paid(self, node: ast.AST, names: dict[str, Hashable]) -> set[Hashable] | None:
        """The columns of ``b`` in code that reads ``a * income + b``; None for any other code.

        ``a``, such as 1/12 or an equivalence scale, must be the same for all the alternatives.
        """
        columns = _columns(node, names)
        if self.income not in columns:
            return columns
        if isinstance(node, ast.Name):
            return set()
        if isinstance(node, ast.UnaryOp):
            return self._paid(node.operand, names)
        if not isinstance(node, ast.BinOp):
            return None
        if isinstance(node.op, ast.Add | ast.Sub):
            left, right = self._paid(node.left, names), self._paid(node.right, names)
            return None if left is None or right is None else left | right
        multipliers = self.same_in_case - {self.income}
        if isinstance(node.op, ast.Mult | ast.Div) and _columns(node.right, names) <= multipliers:
            return self._paid(node.left, names)
        if isinstance(node.op, ast.Mult) and _columns(node.left, names) <= multipliers:
            return self._paid(node.right, names)
        return None


def _columns(node: ast.AST, names: dict[str, Hashable]) -> set[Hashable]:
    """The data columns that some code reads."""
    return {names[n.id] for n in ast.walk(node) if isinstance(n, ast.Name) and n.id in names}

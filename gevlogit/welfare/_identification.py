"""What choices can tell about the worth of money and of a policy, and the refusal of the rest.

Adding any function of the chooser's own variables to every utility changes no choice, so a fit
does not say what such a variable is worth. Two rules follow, and both are read from the formula.

- Income can be the money only where it enters as what is left after paying. A dollar of income is
  then worth what a dollar off the price is, and choices do tell that.
- A policy cannot change a chooser variable.

The theory adds two more. A chooser's shocks stay as they were, and a cost can be the money only
where utility is linear in it.
"""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools, ColumnName, Ints
from gevlogit.data._formula._factor import Factor
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.welfare._policy import Policy


def check_policy(policy: Policy) -> None:
    """Refuse a column that cannot stand for money, or a change that choices cannot value."""
    _check_same_shocks(policy)
    _check_not_chooser_variable(policy)
    _check_same_choosers(policy)
    if policy.linear:
        _check_linear(policy)
    else:
        _check_outside_has_income(policy)
        _check_money_left(policy.before, policy.column)
    _check_money_in_every_class(policy)


def chooser_notes(policy: Policy) -> list[Note]:
    """Write the summary's notes on chooser variables that are the money, or that change."""
    before, after, schema = policy.before, policy.after, policy.before.schema

    def moving(names: list[ColumnName]) -> str:
        return first_few(n for n in names if n == policy.column or _changes(before, after, n))

    notes: list[Note] = []
    # `check_policy` refuses this, but a result that an older release saved may hold it.
    if names := moving(schema.chooser.data_columns()):
        text = (
            f"These figures depend on the base alternative: they assume that {names}, as a "
            "chooser variable, adds nothing to the utility of "
            f"{show(schema.labels[schema.base])}. Choices cannot tell. Pick a base for which "
            "that holds, or let the variable enter only through the first part of the formula."
        )
        notes.append(Finding("undefined", text))
    if names := moving(schema.membership.data_columns()):
        notes.append(
            f"Choosers keep the class that the table before the policy gives them, although "
            f"{names} is in membership: tastes, like shocks, stay as they were."
        )
    return notes


# The chooser stays the same.


def _check_same_shocks(policy: Policy) -> None:
    """Refuse a policy, or a payment, that would change the scale of a chooser's shocks."""
    before, after = policy.before, policy.after
    if policy.column in before.schema.scale.data_columns():
        raise DataError(
            f"{show(policy.column)} is in scale_by, so paying money would change the shocks, "
            "which welfare keeps as they were. Put a copy of the column, under another name, "
            "in scale_by."
        )
    moved = ~np.isclose(before.scales, after.scales, rtol=1e-12, atol=0)
    if moved.any():
        raise DataError(
            f"The variables of scale_by differ between the two tables in "
            f"{name_cases(before.cases[moved])}, but welfare keeps each chooser's shocks as "
            "they were. Give them the same values in both, passing the baseline as data=."
        )


def _check_same_choosers(policy: Policy) -> None:
    """Refuse a policy that changes a chooser variable, or gives a case to another known chooser."""
    before, after = policy.before, policy.after
    if changed := _changed_chooser_variables(before, after):
        name = changed[0]
        raise DataError(
            f"The policy changes {first_few(changed)}. Choices tell how such a chooser "
            "variable moves one alternative against another, and not what it is worth, so the "
            "answer would depend on base= or on an attribute's origin. To value the rest of "
            "the policy, give it the same values in both tables, passing the baseline as "
            "data=. If it affects only some alternatives, say so in the first part of a long "
            f"table's formula, as in only({name}, 'air'). If it is part of an attribute, write "
            f"that as one term, as in I({name} * distance)."
        )
    if before.model.history is not None and (differs := before.known != after.known).any():
        raise DataError(
            f"The chooser differs between the two tables in {name_cases(before.cases[differs])}. "
            "Give each case the same chooser in both."
        )


def _changed_chooser_variables(before: Scenario, after: Scenario) -> list[ColumnName]:
    """List the chooser variables that a policy changes, after the bar or in an interaction."""
    schema, case_invariant = before.schema, _case_invariant(before)
    interacted: list[ColumnName] = []
    for part in (schema.generic, schema.specific):
        for term in part.terms:
            factors = [part.factors[k] for k in term]
            of_chooser = [f for f in factors if case_invariant.issuperset(f.data_columns())]
            # Without an attribute beside it, the user has said which alternatives it affects.
            if len(of_chooser) < len(factors):
                interacted += [
                    n for f in of_chooser if not _is_in_only(f) for n in f.data_columns()
                ]
    names = dict.fromkeys(schema.chooser.data_columns() + interacted)
    return [name for name in names if _changes(before, after, name)]


def _changes(before: Scenario, after: Scenario, name: ColumnName) -> bool:
    """Tell whether a chooser variable differs between two tables, by more than rounding."""
    old_rows, new_rows = before.sample.grid, after.sample.grid
    offered = new_rows >= 0
    # An added alternative is compared with another row of its case.
    old_rows = np.where(old_rows >= 0, old_rows, old_rows.max(axis=0))
    old = before.sample.rows.column(name).take(old_rows[offered])
    new = after.sample.rows.column(name).take(new_rows[offered])
    if pd.api.types.is_float_dtype(old) and pd.api.types.is_float_dtype(new):
        return not np.allclose(old.to_numpy(float), new.to_numpy(float), rtol=1e-12, atol=0)
    return not np.array_equal(old.to_numpy(object), new.to_numpy(object))


def _case_invariant(scenario: Scenario) -> set[ColumnName]:
    """Name the columns that, in the fit's table, never differed between a case's alternatives."""
    schema = scenario.schema
    names = schema.case_invariant_columns
    if names is None:
        # The oldest saved fits do not say, so the table at hand must.
        used = schema.generic.data_columns() + schema.specific.data_columns()
        names = [name for name in used if scenario.sample.rows.is_case_invariant(name)]
    return {*names, *schema.chooser_columns()}


def _is_in_only(factor: Factor) -> bool:
    """Tell whether the formula names the alternatives that a factor applies to."""
    return factor.applies_to is not None and not factor.applies_to.complement


# The column is money.


def _check_not_chooser_variable(policy: Policy) -> None:
    """Refuse a column of money that stands after the formula's bar."""
    schema, column = policy.before.schema, policy.column
    by_row = [*schema.generic.data_columns(), *schema.specific.data_columns()]
    if column not in [*by_row, *schema.roles.offsets().values()]:
        raise DataError(
            f"{show(column)} enters only as a chooser variable, so the fit tells how it "
            "moves one alternative against another, and not whether utility does rise with "
            "income. Pass cost= with a price, or fit a term such as np.log(income - price)."
        )
    if column in schema.chooser.data_columns():
        raise DataError(
            f"{show(column)} is also a chooser variable, after the bar, so the worth of "
            "money would depend on base=. If it only shifts tastes there, put a copy of the "
            "column, under another name, after the bar."
        )


def _check_money_in_every_class(policy: Policy) -> None:
    """Refuse a latent class in which more money raises no utility, though it does in another."""
    before = policy.before
    if before.tastes.n_classes == 1:
        return
    class_of_draw = before.tastes.class_of(before.draws)[0]
    for cases in policy.blocks:
        with np.errstate(all="ignore"):
            rise = policy.compensated.rise(cases, policy.more_money(cases, 1e-3), policy.reference)
        rises = np.broadcast_to(
            (finite_or_zero(rise) > 0).any(axis=0), (len(cases), before.n_draws)
        )
        for number in np.unique(class_of_draw):
            bad = rises.any(axis=1) & ~rises[:, class_of_draw == number].any(axis=1)
            if bad.any():
                way = "fall" if policy.linear else "rise"
                raise DataError(
                    f"Utility does not {way} with {show(policy.column)} in class {number + 1}, "
                    f"in {name_cases(before.cases[cases[bad]])}, so no sum of money "
                    "compensates its members. Ask about the other classes with for_class(), "
                    "or list the term in shared=."
                )


def _check_linear(policy: Policy) -> None:
    """Refuse a cost unless each case and draw has one marginal utility of money."""
    with np.errstate(all="ignore"):
        uneven, never_falls = np.hstack([_slope_faults(policy, cases) for cases in policy.blocks])
    column, names = show(policy.column), policy.before.cases
    if uneven.any():
        raise DataError(
            f"cost= needs utility to be linear in {column}, with one slope for "
            "every alternative, before the policy and after it. That fails in "
            f"{name_cases(names[uneven])}. Write the formula in income less price, and pass "
            "income=."
        )
    if never_falls.any():
        raise DataError(
            f"Utility does not fall with {column} in {name_cases(names[never_falls])}, "
            "so it does not rise with income. Check that the column is a cost, and the sign of "
            "its coefficient."
        )


def _slope_faults(policy: Policy, cases: Ints) -> Bools:
    """Mark the cases whose slope in the cost is uneven, and those whose utility never falls in it.

    The cost is moved each way in both tables. Returns (2, case).
    """
    extremes, undefined = [], np.zeros(len(cases), dtype=bool)
    for table, other in (policy.both, policy.both[::-1]):
        offered = table.offered(cases)[..., None]
        for side in (1, -1):
            rise = side * table.rise(cases, -side * policy.cost_step, other)
            undefined |= (offered & ~np.isfinite(rise)).any(axis=(0, 2))
            extremes += [np.fmin.reduce(rise, axis=0), np.fmax.reduce(rise, axis=0)]
    least, most = np.fmin.reduce(extremes), np.fmax.reduce(extremes)

    # Allow for rounding in the rises and, only if that is not enough, in the utilities themselves.
    excess = most - least - 1e-9 * np.abs(most)
    if (excess > 0).any():
        sizes = [np.abs(finite_or_zero(table.utilities(cases))) for table in policy.both]
        excess = excess - 1e-13 * np.maximum(*sizes).max(axis=0)
    return np.array([undefined | (excess > 0).any(axis=1), (most <= 0).all(axis=1)])


def _check_outside_has_income(policy: Policy) -> None:
    """Refuse an income that does not enter the utility of the outside alternative."""
    if any(table.is_free.any() for table in policy.both):
        outside = show(policy.before.schema.roles.outside)
        raise DataError(
            f"The utility of {outside} has no term in {show(policy.column)}, so the fit "
            "does not say what income is worth to one who buys nothing. Pass cost= with a "
            f"price. Or list the rows of {outside} with a price of 0, and fit without outside=."
        )


def _check_money_left(scenario: Scenario, income: ColumnName) -> None:
    """Refuse an income that does not enter utility as money left to spend.

    It does if it differs by alternative, or if income and price enter only by their difference.
    """
    schema, case_invariant = scenario.schema, _case_invariant(scenario)
    if _is_held_by_case(scenario, income):
        case_invariant.add(income)
    if income not in case_invariant:
        return
    uses = _IncomeUses(income, case_invariant)
    for factor in schema.generic.factors + schema.specific.factors:
        uses.read(factor)
    for factor, paid in uses.payments:
        # Within only(), even an amount that is the same on all the rows is one alternative's price.
        prices = paid if _is_in_only(factor) else paid - case_invariant
        if not prices:
            fault = f"in {factor.name} no price is taken from it"
            remedy = (
                f"If {show(income)} only shifts tastes there, put a copy of the column, under "
                "another name, in that term."
            )
        elif paid <= uses.other_columns:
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


def _is_held_by_case(scenario: Scenario, name: ColumnName) -> bool:
    """Tell whether a chooser variable passed for an attribute, because its coefficient was fixed.

    The fit does not record if a column that is alone in a term differs between alternatives. It
    must have, unless ``fixed=`` stood in for what the choices could not tell.
    """
    schema = scenario.schema
    entries = schema.generic.using(name)
    for k in schema.specific.using(name):
        entries += schema.coefficients_of(len(schema.chooser.columns) + k).tolist()
    is_held = not np.isin(entries, scenario.model.parameters.free).all()
    return is_held and scenario.sample.rows.is_case_invariant(name)


class _IncomeUses:
    """Where income stands in the code of a formula's factors."""

    def __init__(self, income: ColumnName, case_invariant: set[ColumnName]) -> None:
        self.income, self.case_invariant = income, case_invariant
        #: For each use of income, its factor and the columns that are added to it or taken from it.
        self.payments: list[tuple[Factor, set[ColumnName]]] = []
        #: The columns that are used in any other way.
        self.other_columns: set[ColumnName] = set()

    def read(self, factor: Factor) -> None:
        """Walk a factor's syntax tree, down to the largest parts that are linear in income."""
        names = factor.column_symbols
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

    def _paid(self, node: ast.AST, names: dict[str, ColumnName]) -> set[ColumnName] | None:
        """Name the columns of ``b`` in code that reads ``a * income + b``; None for other code.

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
        multipliers = self.case_invariant - {self.income}
        if isinstance(node.op, ast.Mult | ast.Div) and _columns(node.right, names) <= multipliers:
            return self._paid(node.left, names)
        if isinstance(node.op, ast.Mult) and _columns(node.left, names) <= multipliers:
            return self._paid(node.right, names)
        return None


def _columns(node: ast.AST, names: dict[str, ColumnName]) -> set[ColumnName]:
    """Name the data columns that some code reads. ``names`` are by their variables in it."""
    return {names[n.id] for n in ast.walk(node) if isinstance(n, ast.Name) and n.id in names}

"""Faulty and odd inputs, and what each must meet with on every path that a table can take.

The fault is put in case 150, whose rows are 750 to 754, and which a partition's end runs through.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

import gevlogit as gl

FORMULA = "choice ~ x + price | 0"


@dataclass
class Row:
    """``outcome`` is an error, a warning, or None for the answer of the unspoilt table."""

    spoil: Callable = lambda t: t
    outcome: type | None = None
    says: str = ""
    formula: str = FORMULA
    kind: str = "MNLogit"
    #: The model's options, or a function of the labels that gives them.
    options: dict | Callable = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    #: For a part of the name of a path or of a call, why the row does not apply there.
    not_for: dict = field(default_factory=dict)


def at(table, row, **values):
    table = table.astype({k: object for k, v in values.items() if isinstance(v, str)})
    table.loc[row, list(values)] = list(values.values())
    return table


def late(table):
    return table["case"] == 150


def chosen_label(table):
    return table["alt"].where(table["choice"] == 1).groupby(table["case"]).transform("first")


def nests(labels, low="ab", high="cde"):
    members = {"low": low, "high": high}
    return {"nests": {n: [k for k in labels if k[0] in own] for n, own in members.items()}}


def repeated(table):
    return pd.concat([table[:755], table[late(table) & (table["choice"] == 0)][:1], table[755:]])


def relabelled(table, label):
    """The label of one row, which is not the chosen one, passed through a function."""
    row = table.index[late(table) & (table["choice"] == 0)][0]
    return table.assign(alt=table["alt"].mask(table.index == row, label(table["alt"][row])))


def never_chosen(table):
    return table[chosen_label(table) != table["alt"].iloc[3]]


def unoffered(table):
    extra = table[::5].assign(
        alt=table["alt"].iloc[0] + "?", on=0, x=np.nan, price=np.inf, choice=0
    )
    return pd.concat([table, extra]).sort_values("case", kind="stable")


ONE_AT_A_TIME = {"packed dask": "it is decided after the table is read; each is tried alone"}
OF_A_FIT = {"new": "it concerns the estimates, and new data change none", **ONE_AT_A_TIME}
OF_A_MODEL = {"new": "it concerns the model's arguments, not a table", **ONE_AT_A_TIME}
NO_RESPONSE = {"new": "these calls do not read the response"}
ONLY_NEW = {"fit": "a fit learns its levels and labels from the table"}
UNWEIGHTED = {"predict": "a case's probabilities do not depend on its weight"}
UNREAD = {"wtp": "with a linear formula it is a ratio of coefficients, and reads no attribute"}
ON_OFFER = {"options": {"available": "on"}}
BY_CHOOSER = {"formula": "choice ~ x + price | 0 + z"}

REFUSED = {
    "a chooser variable in the first part": Row(
        outcome=gl.IdentificationError,
        says=r"'z'.*\|",
        formula="choice ~ x + z | 0",
        not_for=OF_A_MODEL,
    ),
    "x2 = -x1": Row(
        lambda t: t.assign(price=-t["x"]),
        gl.IdentificationError,
        "collinear.*'x'.*'price'",
        not_for=OF_A_FIT,
    ),
    "an attribute of the label, beside constants": Row(
        lambda t: t.assign(price=1.0 * t["alt"].str.startswith("b")),
        gl.IdentificationError,
        r"'price'.*Intercept\[b",
        "choice ~ x + price",
        not_for=OF_A_FIT,
    ),
    "a free scale without a unit": Row(
        outcome=gl.IdentificationError,
        says="numeraire=",
        options={"scale": "free"},
        not_for=OF_A_MODEL,
    ),
    "a numeraire that people like": Row(
        lambda t: t.assign(price=-t["price"]),
        gl.IdentificationError,
        "'price'.*positive",
        options={"numeraire": "price"},
        not_for=OF_A_FIT,
    ),
    "an unidentified nest": Row(
        outcome=gl.IdentificationError,
        says=r"sigma\[all\]",
        kind="NestedLogit",
        options=lambda labels: {"nests": {"all": labels}},
        not_for=OF_A_MODEL,
    ),
    "nothing chosen": Row(
        lambda t: t.assign(choice=t["choice"] * ~late(t)),
        gl.DataError,
        "Nothing is chosen in case 150",
        not_for=NO_RESPONSE,
    ),
    "a chosen row not on offer": Row(
        lambda t: t.assign(on=1 - t["choice"] * late(t)),
        gl.DataError,
        "not on offer in case 150",
        **ON_OFFER,
        not_for=NO_RESPONSE,
    ),
    "several rows chosen": Row(
        lambda t: at(t, [750, 754], choice=1),
        gl.DataError,
        "case 150.*counts=True",
        not_for=NO_RESPONSE,
    ),
    "nothing on offer": Row(lambda t: t.assign(on=~late(t)), gl.DataError, "case 150", **ON_OFFER),
    "a repeated row": Row(repeated, gl.DataError, "repeated.*case 150.*repeated=True"),
    "labels that differ by case or spaces": Row(
        lambda t: relabelled(t, lambda label: label.upper() + " "),
        gl.DataError,
        "'[A-E][0-9]? '.* differ only",
    ),
    "ids that differ by spaces": Row(
        lambda t: at(t.assign(case=t["case"].map("id{:04d}".format)), 754, case="id0150 "),
        gl.DataError,
        "'case', 'id0150' and 'id0150 ' differ only",
    ),
    "an attribute blank for an alternative": Row(
        lambda t: t.assign(x=t["x"].mask(t["alt"].str.startswith("e"))),
        gl.DataError,
        r"'x' is blank on every row of 'e.*only\(x, ",
    ),
    "an undeclared chooser variable on one row": Row(
        lambda t: t.assign(z=t["z"].where(t.index % 5 == 4)),
        gl.DataError,
        r"'z' is blank on every row of 'a.*only\(z, 'e",
        "choice ~ x + price + x:z | 0",
    ),
    "a decimal comma": Row(lambda t: at(t, 753, x="1,5"), gl.DataError, "'x'.*'1,5'"),
    "a currency sign": Row(
        lambda t: t.assign(price=t["price"].map("${:.0f}".format)), gl.DataError, r"'price'.*'\$\d'"
    ),
    "infinity": Row(lambda t: at(t, 753, x=np.inf), gl.DataError, "x.*case 150", not_for=UNREAD),
    "a missing value, with missing='raise'": Row(
        lambda t: at(t, 753, x=np.nan), gl.DataError, "'x'.*case 150", options={"missing": "raise"}
    ),
    "a row without an id": Row(lambda t: at(t, 753, case=np.nan), gl.DataError, "'case'.*753"),
    "a chooser variable that varies": Row(
        lambda t: at(t, 753, z=9.0), gl.DataError, "'z'.*case 150", **BY_CHOOSER
    ),
    "a misspelt column": Row(
        lambda t: t.rename(columns={"price": "Price"}), gl.DataError, "'price'.*'Price'"
    ),
    "a misspelt case column": Row(
        lambda t: t.rename(columns={"case": "Case"}), gl.DataError, "'case'.*'Case'"
    ),
    "a misspelt alternative": Row(
        outcome=gl.DataError,
        says="Did you mean 'a",
        options=lambda labels: {"base": labels[0].upper()},
        not_for=OF_A_MODEL,
    ),
    "a misspelt parameter": Row(
        outcome=ValueError, says="'price'", options={"fixed": {"prise": 0}}, not_for=OF_A_MODEL
    ),
    "a misspelt keyword": Row(
        outcome=TypeError, says="'freq_weights'", options={"freq_weight": "z"}, not_for=OF_A_MODEL
    ),
    "an alternative in two nests": Row(
        outcome=ValueError,
        says="CrossNestedLogit",
        kind="NestedLogit",
        options=lambda labels: nests(labels, low="abc"),
        not_for=OF_A_MODEL,
    ),
    "an OGEV of unordered text": Row(
        outcome=ValueError, says="order=", kind="OGEV", not_for=OF_A_MODEL
    ),
    "a negative weight": Row(
        lambda t: t.assign(weight=1 - 2 * late(t)),
        gl.DataError,
        "'weight'.*negative.*case 150",
        options={"freq_weights": "weight"},
        not_for=UNWEIGHTED,
    ),
    "a weight that varies": Row(
        lambda t: at(t, 753, weight=2),
        gl.DataError,
        "'weight'.*case 150",
        options={"sample_weights": "weight"},
    ),
    "a cluster that varies": Row(
        lambda t: at(t, 753, village=-1),
        gl.DataError,
        "'village'.*case 150",
        fit={"cov_type": "cluster", "cov_kwds": {"groups": "village"}},
        not_for=OF_A_FIT,
    ),
    "an unseen level": Row(
        lambda t: at(t, 753, tier="hihg"),
        gl.DataError,
        "tier.*'hihg'.*'high'",
        "choice ~ x + price + tier | 0",
        not_for={**ONLY_NEW, **UNREAD},
    ),
    "a new alternative that needs coefficients": Row(
        lambda t: relabelled(t, lambda _: "new"),
        gl.DataError,
        "'new'.*add_alternative",
        **BY_CHOOSER,
        not_for=ONLY_NEW,
    ),
    "a new alternative that needs a nest": Row(
        lambda t: relabelled(t, lambda _: "new"),
        gl.DataError,
        "'new'.*nest.*add_alternative",
        kind="NestedLogit",
        options=nests,
        not_for=ONLY_NEW,
    ),
    "an empty table": Row(lambda t: t[:0], gl.DataError, "0 rows"),
    "an id used as a factor": Row(
        lambda t: pd.concat([t.assign(case=t["case"] + 160 * k) for k in range(20)]),
        gl.DataError,
        r"limit|C\(case\)",
        "choice ~ x | C(case)",
        not_for=OF_A_MODEL,
    ),
}

WARNED = {
    "a missing value": Row(
        lambda t: at(at(t, 3, x=np.nan), 753, x=np.nan), ValueWarning, "2 cases.*'x'.*0, 150"
    ),
    "a missing response": Row(
        lambda t: at(t, 753, choice=np.nan), ValueWarning, "'choice'.*case 150", not_for=NO_RESPONSE
    ),
    "a case with one alternative": Row(
        lambda t: t[~late(t) | (t["choice"] == 1)],
        ValueWarning,
        "only one alternative.*1",
        not_for={"new": "its probability is simply 1"},
    ),
    "sigma above delta": Row(
        outcome=gl.RUMWarning,
        says="high.*rum=True",
        kind="NestedLogit",
        options=lambda labels: nests(labels, "ac", "bde"),
        not_for=OF_A_FIT,
    ),
    "an estimate on a bound": Row(
        outcome=Warning, says="x .*bound", fit={"bounds": {"x": (None, 0.1)}}, not_for=OF_A_FIT
    ),
    "separation": Row(
        lambda t: t.assign(w=t["choice"] * late(t)),
        PerfectSeparationWarning,
        "'w'",
        "choice ~ x + w | 0",
        not_for=OF_A_FIT,
    ),
    "a never-chosen alternative": Row(
        never_chosen,
        PerfectSeparationWarning,
        r"Intercept\[d",
        "choice ~ x",
        not_for=OF_A_FIT,
    ),
    "no convergence": Row(
        outcome=ConvergenceWarning,
        says="converge",
        fit={"maxiter": 1, "start_params": [5, 5]},
        not_for=OF_A_FIT,
    ),
}

SAME = {
    "rows shuffled": Row(lambda t: t.sample(frac=1, random_state=0)),
    "a duplicated index": Row(lambda t: t.set_axis([7] * len(t))),
    "a multi-level index": Row(
        lambda t: t.set_index(["case", "alt"]), not_for={"dask": "Dask has no multi-level index"}
    ),
    "ids with gaps": Row(lambda t: t.assign(case=7 * t["case"] - 300)),
    "text ids": Row(lambda t: t.assign(case=t["case"].map("id {:04d}".format))),
    "date ids": Row(lambda t: t.assign(case=pd.to_datetime(t["case"], unit="D"))),
    "junk in rows not on offer": Row(unoffered, **ON_OFFER),
    "junk in an unused column": Row(lambda t: t.assign(w=[np.nan, np.inf] * (len(t) // 2))),
    "yes or no": Row(
        lambda t: t.assign(choice=t["choice"].map({1: " Yes ", 0: "no"})), not_for=NO_RESPONSE
    ),
    "the chosen label repeated": Row(
        lambda t: t.assign(choice=chosen_label(t)), not_for=NO_RESPONSE
    ),
    "no response": Row(lambda t: t.drop(columns="choice"), not_for={"fit": "a fit needs one"}),
    "Arrow dtypes": Row(lambda t: t.convert_dtypes(dtype_backend="pyarrow")),
    "numbers as objects": Row(lambda t: t.astype({"x": object})),
    "unused categories": Row(
        lambda t: t.assign(alt=pd.Categorical(t["alt"], ["ghost", *sorted(set(t["alt"]))]))
    ),
    "a chooser variable on one row": Row(
        lambda t: t.assign(z=t["z"].where(t.index % 5 == 4)),
        formula="choice ~ center(x) + price + x:z | 0 + z",
    ),
}

ROWS = {**REFUSED, **WARNED, **SAME}

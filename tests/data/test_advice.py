"""A message names the cause, and following its remedy reaches the right answer."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import LABELS, LONG, assert_same_fit, build, clean_fit


def read(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)


def as_text(table):
    return table.assign(z=np.where(table["z"] > 0, "old", "young"))


def stray(table, label):
    return table.assign(alt=table["alt"].where(table.index != 3, label))


#: The table as spoilt, what the refusal says, and the remedy that it names.
REMEDIES = {
    "a repeated row": (
        lambda t: pd.concat([t, t[11:12]]),
        "Remove the duplicate rows",
        lambda t: t.drop_duplicates(),
    ),
    "ids on first rows": (
        lambda t: t.assign(case=t["case"].where(t["alt"] == "a")),
        "ffill",
        lambda t: t.assign(case=t["case"].ffill()),
    ),
    "blank for not chosen": (
        lambda t: t.assign(choice=t["choice"].where(t["choice"] == 1)),
        "0 for.*a row not chosen",
        lambda t: t.fillna(0),
    ),
    "nothing chosen": (
        lambda t: pd.concat([t, t[:5].assign(case=-1, choice=0)]),
        "case -1.*leave those cases out",
        lambda t: t[t["case"] >= 0],
    ),
    "a stray label": (
        lambda t: stray(t, "d."),
        r"'alt', 'd\.' is on only 1 row.*Did you mean 'd'",
        lambda t: t.replace("d.", "d"),
    ),
    "a stray label that becomes the base": (
        lambda t: stray(t, "D"),
        "'D' and 'd' differ only",
        lambda t: t.replace("D", "d"),
    ),
    "rounding in a chooser variable": (
        lambda t: t.assign(z=t["z"] + 1e-9 * (t.index == 7)),
        "case 1 has .* and .*Give each case one value",
        lambda t: t.assign(z=t.groupby("case")["z"].transform("first")),
    ),
}


@pytest.mark.parametrize("fault", REMEDIES)
def test_a_remedy_for_the_table(fault, table):
    spoil, message, mend = REMEDIES[fault]
    with pytest.raises(ValueError, match=message):
        build("MNLogit", spoil(table))
    assert_same_fit(build("MNLogit", mend(spoil(table))).fit(), clean_fit("MNLogit"))


@pytest.mark.parametrize(("value", "message"), [(0, "always 0"), (5, "only one value")])
@pytest.mark.parametrize("label", ["a", "e"])
def test_an_attribute_that_is_constant_for_one_alternative(value, message, label, table):
    table["w"] = (table["w"] + 9).where(table["alt"] != label, value)
    with pytest.raises(gl.IdentificationError, match=rf"{message}.*fixed={{'w\[{label}\]': 0}}"):
        build("MNLogit", table, "choice ~ x | 1 | w")
    fit = build("MNLogit", table, "choice ~ x | 1 | w", fixed={f"w[{label}]": 0}).fit()
    terms = " + ".join(f"I(w * (alt == {other!r}))" for other in LABELS if other != label)
    assert_same_fit_values(fit, build("MNLogit", table, f"choice ~ x + {terms}").fit())


def assert_same_fit_values(got, expected):
    assert_allclose(got.params, expected.params, atol=1e-6)
    assert_allclose(got.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("label", ["None", "NA"])
def test_a_label_that_read_csv_makes_missing(label, table):
    table = table.replace("e", label)
    message = r"keep_default_na=False, na_values=\[''\]"
    with pytest.raises(gl.DataError, match=message):
        build("MNLogit", read(table))
    fit = build("MNLogit", read(table, keep_default_na=False, na_values=[""]), base="a").fit()
    assert_allclose(fit.llf, clean_fit("MNLogit").llf)
    choosers = table.loc[table["choice"] == 1, ["alt", "z"]]
    with pytest.warns(ValueWarning, match=message):
        gl.MNLogit.from_formula("alt ~ z", read(choosers))


def test_a_trailing_space_on_one_row(table):
    clean = as_text(table).assign(z=lambda t: t["z"].where(t["case"] != 1, "old"))
    table = clean.assign(z=clean["z"].where(clean.index != 7, "old "))
    message = r"'old' and 'old ' differ only.*\.str\.strip\(\)\.str\.lower\(\)"
    for call in (
        lambda: build("MNLogit", table),
        lambda: build("MixedLogit", table, "choice ~ x", panel="z"),
        lambda: build("MNLogit", table, "choice ~ x").fit(
            cov_type="cluster", cov_kwds={"groups": "z"}
        ),
    ):
        with pytest.raises(gl.DataError, match=message):
            call()
    table["z"] = table["z"].astype("string").str.strip().str.lower()
    assert_same_fit(build("MNLogit", table).fit(), build("MNLogit", clean).fit())


def test_weights_that_vary_are_shown(table):
    with pytest.raises(gl.DataError, match="case 1 has 1 and 2"):
        build("MNLogit", table.assign(n=1 + (table.index == 7)), freq_weights="n")


@pytest.mark.parametrize(
    ("keyword", "message"),
    [
        ("weights", "'freq_weights', 'sample_weights'"),
        ("cause", "Did you mean 'case'"),
        ("bias", "It takes 'base'"),
    ],
)
def test_an_unknown_keyword(keyword, message, table):
    with pytest.raises(TypeError, match=message):
        build("MNLogit", table, **{keyword: 1})


def ordered(table, labels):
    alt = table["alt"].map(dict(zip(LABELS, labels, strict=True)))
    return table.assign(alt=pd.Categorical(alt, sorted(labels), ordered=True))


@pytest.mark.parametrize(
    "labels",
    [
        ["7:00", "8:00", "9:00", "10:00", "11:00"],
        ["6 am", "7 am", "9 am", "1 pm", "2 pm"],
        ["$5", "$20", "$100", "$500", "$1,000"],
        ["0-4", "5-9", "10-19", "20-49", "50+"],
        ["none", "low", "medium", "high", "top"],
    ],
)
def test_an_order_that_is_the_alphabets(labels, table):
    table = ordered(table, labels)
    for order in (None, "alt"):
        with pytest.raises(gl.DataError, match=r"alphabetical order.*Pass order="):
            build("OGEV", table, order=order)
    assert_allclose(build("OGEV", table, order=labels).fit().llf, clean_fit("OGEV").llf)


@pytest.mark.parametrize(
    "labels",
    [
        ["07:00", "08:00", "09:00", "10:00", "11:00"],
        ["18-24", "25-34", "35-49", "50-64", "65+"],
        list("ABCDE"),
        ["0.25", "0.5", "0.75", "1", "1.5"],
    ],
)
def test_an_alphabetical_order_that_is_right(labels, table):
    fit = build("OGEV", ordered(table, labels), order=None).fit()
    assert_allclose(fit.llf, clean_fit("OGEV").llf)


def test_constants_are_dropped_as_advised(table):
    table["size"] = table["alt"].map(LABELS.index)
    with pytest.raises(gl.IdentificationError, match=r"'\| 0' drops them"):
        build("MNLogit", table, "choice ~ x + size")
    assert list(build("MNLogit", table, "choice ~ x + size | 0").fit().params.index) == [
        "x",
        "size",
    ]
    names = build("MNLogit", table, "choice ~ x | z - 1").exog_names
    assert names == ["x", "z[b]", "z[c]", "z[d]", "z[e]"]


def test_labels_of_a_cases_own_are_fitted_as_advised(table):
    with pytest.raises(gl.DataError, match=r"end it with '\| 0'"):
        build("MNLogit", table.assign(alt=table.index))
    fit = build("MNLogit", table.assign(alt=table.index), "choice ~ x | 0").fit()
    assert_same_fit(fit, build("MNLogit", table, "choice ~ x | 0").fit())


def test_several_marks_are_counted_as_advised(table):
    table.loc[table["alt"] == "a", "choice"] = 1
    with pytest.raises(gl.DataError, match="counts=True"):
        build("MNLogit", table)
    marks = table.loc[table["choice"] == 1, ["case", "alt"]].rename(columns={"alt": "took"})
    each = marks.reset_index().merge(table, on="case")
    expected = build("MNLogit", each, "took ~ x + price | z", case="index").fit()
    assert_same_fit(build("MNLogit", table, counts=True).fit(), expected)


def test_blank_rows_are_closed_as_advised(table):
    shut = (table["choice"] == 0) & (table.index % 7 == 0)
    table["x"] = table["x"].mask(shut)
    with pytest.warns(ValueWarning, match="available="):
        build("MNLogit", table)
    fit = build("MNLogit", table.assign(open=~shut), available="open").fit()
    assert_same_fit(fit, build("MNLogit", table[~shut]).fit())


def test_an_unidentified_scale_is_held_as_advised(table):
    with pytest.raises(gl.IdentificationError, match="hold it with fixed="):
        build("NestedLogit", table, nests={"all": LABELS})
    fit = build("NestedLogit", table, nests={"all": LABELS}, fixed={"sigma[all]": 1}).fit()
    assert_same_fit(fit, clean_fit("MNLogit"))


def test_counts_with_one_row_per_chooser_are_weighted_as_advised(table):
    choosers = table.loc[table["choice"] == 1, ["alt", "z"]].assign(n=2)
    with pytest.raises(gl.DataError, match="freq_weights="):
        gl.MNLogit.from_formula("alt ~ z", choosers, counts=True)
    fit = gl.MNLogit.from_formula("alt ~ z", choosers, freq_weights="n").fit()
    assert_same_fit(fit, gl.MNLogit.from_formula("alt ~ z", pd.concat([choosers] * 2)).fit())


def test_a_long_table_is_named_as_advised(table):
    with pytest.raises(gl.DataError, match="pass alt= as well"):
        gl.MNLogit.from_formula("choice ~ x", table, case="case")
    assert gl.MNLogit.from_formula("choice ~ x", table, **LONG).fit().nobs == 400

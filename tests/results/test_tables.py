"""Summaries as CSV, and statsmodels' ways of editing them."""

import csv
import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.iolib.table import SimpleTable
from statsmodels.regression.linear_model import OLS

from gevlogit._text_table import TextTable
from tests.selection.support import wages
from tests.support import LABELS, build, clean_fit, simulated

ODD = ["=1+1", "+SUM(A1)", '@a,"b"', "-2+3", "<b>&_"]
RENDERINGS = ["as_text", "as_html", "as_latex", "as_csv"]


def cells(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@cache
def summaries():
    table = simulated(1200).replace({"alt": dict(zip(LABELS, ODD, strict=True))})
    fit, logit = (build(kind, table, labels=ODD).fit() for kind in ("NestedLogit", "MNLogit"))
    dearer = table.assign(price=table["price"] * 1.1)
    results = [fit, fit.elasticities("price"), fit.lr_test(logit), wages().fit()]
    return [*results, logit.welfare(dearer, cost="price")]


def test_every_summary_is_a_rectangle_with_no_formula():
    for result in summaries():
        summary = result.summary()
        for part in (summary, *summary.tables):
            rows = cells(part.as_csv())
            assert len({len(row) for row in rows}) == 1
            assert len(rows[0]) > 1
            for cell in np.ravel(rows):
                if cell.startswith(("=", "+", "-", "@")):
                    float(cell)


def test_numbers_stay_numbers_and_labels_text():
    fit, *_, welfare = summaries()
    read = pd.read_csv(io.StringIO(fit.summary().tables[1].as_csv()), index_col=0)
    assert_allclose(read["coef"], fit.params[read.index], atol=1e-4)
    assert ["No. Observations:", "1200"] in [row[:2] for row in cells(fit.summary().as_csv())]
    assert "'=1+1" in np.ravel(cells(welfare.summary().as_csv()))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.text(st.sampled_from('=+-@,;"\n\r\t a1.'), min_size=1))
def test_any_label_is_one_cell(label):
    _, (name, value) = cells(TextTable([["", "coef"], [label, "-1.5"]]).as_csv())
    assert (name.removeprefix("'"), value) == (label, "-1.5")


@pytest.mark.parametrize("rendering", RENDERINGS)
@pytest.mark.parametrize("which", [0, 3])
def test_summary2_shows_additions_and_edits(rendering, which):
    fit = summaries()[which]
    summary = fit.summary2()
    assert getattr(summary, rendering)() == getattr(fit.summary(), rendering)()
    summary.add_title("Heading <i>")
    summary.add_text("Remark")
    summary.add_df(
        pd.DataFrame({"Extra": [1.23456], "Words": ["=x_y"]}, ["<u>"]), float_format="%.2f"
    )
    summary.add_dict({"Key": 7.5})
    summary.tables[1].iloc[0, 0] = 987.0
    summary.tables[2] = summary.tables[2].rename(index=lambda name: f"Renamed {name}")
    text = getattr(summary, rendering)()
    for shown in ("Heading", "Remark", "Extra", "1.23", "Key", "7.5000", "987.0000", "Renamed"):
        assert shown in text
    assert "1.234" not in text.partition("Extra")[2]
    assert "Regression Results" not in text
    for raw in {"as_html": ["<i>", "<u>"], "as_latex": ["x_y"], "as_csv": [",=x"]}.get(
        rendering, []
    ):
        assert raw not in text

    del summary.tables[:2]
    summary.title, summary.extra_txt = "Other", []
    text = getattr(summary, rendering)()
    assert all(shown in text for shown in ("Other", "Renamed", "1.23"))
    assert not any(gone in text for gone in ("Dep. Variable", "987.0", "Remark"))
    assert "Remark" not in str(fit.summary2())


@pytest.mark.parametrize("rendering", RENDERINGS)
def test_summary_shows_additions_and_edits(rendering):
    fit = clean_fit("NestedLogit")
    summary = fit.summary()
    summary.tables[0].title = "Heading"
    summary.tables[1][1][0].data = "Edited"
    del summary.tables[1][2]
    summary.tables = [
        *summary.tables,
        SimpleTable([[1.23456]], ["<u>"], ["Stub"], data_fmts=["%.2f"]),
    ]
    summary.add_table_params(OLS(np.arange(4.0) ** 2, np.ones(4)).fit(), xname=["Name3"])
    summary.add_table_2cols(fit, title="Top", gleft=[("Left", ["L"])], gright=[("Right", ["R"])])
    summary.extra_txt = "First"
    summary.add_extra_txt(["Second"])
    text = getattr(summary, rendering)()
    for shown in ("Heading", "Edited", "Stub", "1.23", "Name3", "Left", "First", "Second"):
        assert shown in text
    assert fit.params.index[1] not in text
    assert "Normalisation" not in text
    assert rendering != "as_html" or "<u>" not in text


def test_summary2_takes_a_second_fit():
    summary = clean_fit("MNLogit").summary2()
    summary.add_base(clean_fit("NestedLogit"))
    assert "sigma[low]" in summary.as_text()

"""Labels and ids that differ only in spaces, case or Unicode form."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import assert_same_fit, build, clean_fit


def cleaned(values):
    return values.astype("string").str.normalize("NFKC").str.strip().str.lower()


@pytest.mark.parametrize("twin", ["Caf\xe9", "caf\xe9 ", "caf\xe9\xa0", "cafe\u0301"])
def test_alternatives(twin, table):
    table["alt"] = table["alt"].replace("e", "caf\xe9")
    expected = build("MNLogit", table).fit()
    table["alt"] = table["alt"].mask((table["alt"] == "caf\xe9") & (table["case"] < 200), twin)
    choosers = table.loc[table["choice"] == 1, ["alt", "z"]]
    for call in (
        lambda: build("MNLogit", table),
        lambda: build("MNLogit", dd.from_pandas(table, 2)),
        lambda: gl.MNLogit.from_formula("alt ~ z", choosers),
        lambda: expected.predict(table[:5]),
    ):
        with pytest.raises(gl.DataError, match="differ only") as refusal:
            call()
        assert ascii(twin) in str(refusal.value)
    assert_same_fit(build("MNLogit", table.assign(alt=cleaned(table["alt"]))).fit(), expected)


def test_a_categoricals_labels_stand(table):
    table["alt"] = table["alt"].replace("b", "A")
    fit = build("MNLogit", table.astype({"alt": "category"})).fit()
    assert_allclose(fit.llf, clean_fit("MNLogit").llf)
    assert_allclose(fit.predict(table), fit.predict())


def test_nests(table):
    nest = np.where(table["alt"] < "c", "low", "high")
    table["nest"] = np.where((table["alt"] == "c") & (table["case"] < 9), "High", nest)
    with pytest.raises(gl.DataError, match="'nest', 'High' and 'high' differ only"):
        build("NestedLogit", table, nests="nest")
    fit = build("NestedLogit", table.assign(nest=cleaned(table["nest"])), nests="nest").fit()
    assert_allclose(fit.llf, clean_fit("NestedLogit").llf)


def test_choosers_and_clusters(hold, table):
    table["person"] = (table["case"] % 40).map("p{}".format).mask(table["case"] == 399, "P39")
    for call in (
        lambda: build("MixedLogit", hold(table), panel="person"),
        lambda: build("MNLogit", hold(table), case=["person", "case"]),
        lambda: build("MNLogit", hold(table)).fit(
            cov_type="cluster", cov_kwds={"groups": "person"}
        ),
    ):
        with pytest.raises(gl.DataError, match=r"'p39' and 'P39'|'P39' and 'p39'"):
            call()
    table["number"] = (table["case"] % 40).mask(table["case"] == 399, 40)
    model = build("MNLogit", hold(table.astype({"person": "category"})))
    fits = (model.fit(cov_type="cluster", cov_kwds={"groups": g}) for g in ("person", "number"))
    assert_same_fit(*fits)

"""Effects at a typical case against those of a table that holds that one case."""

import pytest
from numpy.testing import assert_allclose

from tests.support import build

from .support import ragged, small_fit, unlike, weights_of


def test_at_the_mean(kind):
    table = ragged()
    fit = build(
        kind, table, "choice ~ x + np.log(price) + price:z | z", freq_weights="weight"
    ).fit()
    totals = table[["x", "price"]].mul(table["weight"], axis=0).groupby(table["alt"]).sum()
    person = totals.div(table.groupby("alt")["weight"].sum(), axis=0).reset_index()
    person = person.assign(
        case=0, weight=1, z=weights_of(table) @ table.groupby("case")["z"].first()
    )
    for column in ("price", "z"):
        expected = fit.elasticities(column, person, at="each").estimate
        assert_allclose(fit.elasticities(column, at="mean").estimate, expected, atol=1e-10)


@pytest.mark.parametrize(("digits", "weighted"), [(0, True), (1, False), (9, True), (9, False)])
def test_a_median_is_exact(digits, weighted, hold):
    """With ties, an even split and a far outlier."""
    table = unlike()[:300].assign(
        x=lambda t: t["x"].round(digits), times=lambda t: 1 + weighted * (t["case"] % 4)
    )
    table.loc[7, "x"] = 1e9
    on_offer = table[table["on"]]
    repeated = on_offer.loc[on_offer.index.repeat(on_offer["times"])]
    person = repeated.groupby("alt", as_index=False)["x"].median().assign(case=0)
    found = small_fit().get_margeff("median", "eyex", data=hold(on_offer))
    expected = small_fit().get_margeff("all", "eyex", data=person)
    assert_allclose(found.margeff, expected.margeff[0], rtol=1e-12)
    assert_allclose(found.margeff_se, expected.margeff_se[0], rtol=1e-12)

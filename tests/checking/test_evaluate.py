"""A fit's figures on other data, and fits side by side."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import KINDS, ONE_TASTE, build, clean_fit, clean_table, grid, recorded, simulated

LATER = simulated(90, seed=5).query("choice == 1 or w < 1")


def by_hand(fit, table, weights=1.0):
    """The figures, row by row, from the predicted probabilities."""
    rows = table.assign(p=fit.predict(table, layout="long"), count=table["choice"] * weights)
    by_case, total = rows.groupby("case"), rows["count"].sum()
    llf = rows["count"] @ np.log(rows["p"])
    gaps = rows["p"] * by_case["count"].transform("sum") - rows["count"]
    return {
        "llf": llf,
        "llf_per_choice": llf / total,
        "rho_squared": 1 + llf / (rows["count"] @ np.log(by_case["p"].transform("size"))),
        "hit_rate": rows["count"] @ (rows["p"] == by_case["p"].transform("max")) / total,
        "max_share_error": gaps.groupby(rows["alt"]).sum().abs().max() / total,
    }


def assert_figures(found, expected):
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-9)


@pytest.mark.parametrize("kind", [*ONE_TASTE, KINDS[-1]])
def test_figures_on_ragged_choice_sets(kind):
    assert_figures(clean_fit(kind).evaluate(LATER), {**by_hand(clean_fit(kind), LATER), "nobs": 90})


def test_weights_and_counts():
    def weighted(table):
        extra = table["choice"] + 2 * (table["w"] > 0.5)
        return table.assign(choice=extra, times=1 + table["case"] % 3, weight=table["z"] ** 2)

    options = {"counts": True, "freq_weights": "times", "sample_weights": "weight"}
    fit, later = build("MNLogit", weighted(clean_table()), **options).fit(), weighted(LATER)
    expected = by_hand(fit, later, later["times"] * later["weight"])
    assert_figures(fit.evaluate(later), {**expected, "nobs": later["choice"] @ later["times"]})
    with pytest.raises(gl.DataError, match="weighted by 'times', 'weight', which this table lacks"):
        fit.evaluate(later.drop(columns=["times", "weight"]))
    assert_figures(fit.evaluate(later.assign(times=1, weight=1)), by_hand(fit, later))
    with pytest.raises(gl.DataError, match="weight of zero"):
        fit.evaluate(later.assign(weight=0))


def test_a_panel_is_judged_on_whole_sequences():
    """Against Gauss–Hermite quadrature over the one random coefficient."""
    table, later = (t.assign(person=t["case"] // 6) for t in (clean_table().head(300), LATER))
    with recorded():
        model = build("MixedLogit", table, "choice ~ x | 0", panel="person", draws=1024)
        fit = model.fit({"x": 1.0, "sd[x]": 1.5}, maxiter=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    e = pd.DataFrame(np.exp(np.outer(later["x"], 1 + 1.5 * nodes)), later.index)
    chosen = (e / e.groupby(later["case"]).transform("sum"))[later["choice"] == 1]
    expected = np.log(chosen.groupby(later["person"]).prod() @ weights / weights.sum()).sum()
    assert_allclose(fit.evaluate(later)["llf"], expected, atol=0.01)
    assert abs(by_hand(fit, later)["llf"] - expected) > 0.5
    with pytest.raises(gl.DataError, match="person"):
        fit.evaluate(LATER)
    assert_allclose(fit.evaluate(dd.from_pandas(later, npartitions=2)), fit.evaluate(later))


def test_arrays_against_statsmodels():
    anes = gl.datasets.load_anes96()
    y, x = anes["PID"], sm.add_constant(anes[["selfLR", "age"]])
    peer = sm.MNLogit(y[:600], x[:600]).fit(disp=False)
    found = gl.MNLogit(y[:600], x[:600]).fit().evaluate(x.assign(PID=y)[600:])
    assert_allclose(found["llf"], sm.MNLogit(y[600:], x[600:]).loglike(peer.params.to_numpy()))
    assert_allclose(found["hit_rate"], (peer.predict(x[600:]).idxmax(axis=1) == y[600:]).mean())


def test_alternatives_that_tie_share_the_hit():
    fit = build("MNLogit", clean_table(), "choice ~ x | 0").fit()
    assert_allclose(fit.evaluate(clean_table().assign(x=0.1))["hit_rate"], 1 / 5)


def test_added_and_unseen_alternatives():
    later = LATER.assign(
        alt=LATER["alt"].where((LATER["alt"] != "b") | (LATER["case"] < 40), "new")
    )
    added = clean_fit("NestedLogit").add_alternative("new", like="b", shift=-0.7)
    generic = build("MNLogit", clean_table(), "choice ~ x + price | 0").fit()
    for fit in (added, generic):
        assert_figures(fit.evaluate(later), by_hand(fit, later))
    assert_allclose(added.evaluate()["llf"], added.llf)
    with pytest.raises(gl.DataError, match="add_alternative"):
        clean_fit("NestedLogit").evaluate(later)


def test_lost_cases(hold):
    fit, later = clean_fit("OGEV"), LATER.assign(x=LATER["x"].where(LATER["case"] > 40))
    expected = fit.evaluate(LATER[LATER["case"] > 40])
    with pytest.warns(ValueWarning, match="41"):
        assert_series_equal(fit.evaluate(hold(later)), expected)
    with pytest.raises(gl.DataError, match="choice"):
        fit.evaluate(hold(LATER.drop(columns="choice")))
    with pytest.raises(gl.DataError, match="0 rows"):
        fit.evaluate(hold(LATER.head(0)))


def test_compare():
    fits = {kind: clean_fit(kind) for kind in KINDS}
    table = gl.compare(fits, LATER)
    assert list(table.index) == KINDS
    assert list(gl.compare(fits)) == ["n_params", "llf", "aic", "bic", "converged"]
    for kind, fit in fits.items():
        k, row = len(fit.params), table.loc[kind]
        expected = [k, fit.llf, 2 * (k - fit.llf), k * np.log(400) - 2 * fit.llf, 1]
        assert_allclose(row.astype(float), [*expected, *fit.evaluate(LATER)])
    # The choices were simulated with overlapping nests.
    assert table["bic"].idxmin() == "CrossNestedLogit"


def swapped_choices(table):
    """The same number of choices of each alternative, by other cases."""
    return table.assign(choice=np.roll(table["choice"], 5))


def other_sets(table):
    return table.drop(table.index[(table["choice"] == 0) & (table["case"] == 7)][:1])


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (lambda t: t[t["case"] != 7], {}, "only one of them has case 7"),
        (lambda t: t.assign(case=t["case"] + 400), {}, "only one of them has cases 0, 1"),
        (swapped_choices, {}, "choices, choice sets or weights differ"),
        (other_sets, {}, "choices, choice sets or weights differ"),
        (lambda t: t.assign(n=2), {"freq_weights": "n"}, "400 and 800 observations"),
        (lambda t: t.assign(n=2), {"sample_weights": "n"}, "weights differ"),
        (lambda t: t.assign(n=0.5 + t["case"] % 2), {"sample_weights": "n"}, "weights differ"),
    ],
)
def test_fits_to_other_data_are_refused(change, options, reason):
    other = build("MNLogit", change(clean_table()), **options).fit()
    with pytest.raises(gl.DataError, match=f"'one' and 'two' were not fitted.*{reason}"):
        gl.compare({"one": clean_fit("MNLogit"), "two": other})


def test_a_fit_without_data_hides_no_difference_between_the_others():
    bare, other = (
        build("MNLogit", t).fit() for t in (clean_table(), swapped_choices(clean_table()))
    )
    bare.remove_data()
    assert len(gl.compare({"bare": bare, "one": clean_fit("OGEV")}, LATER)) == 2
    with pytest.raises(gl.DataError, match="'one' and 'two'"):
        gl.compare({"bare": bare, "one": clean_fit("OGEV"), "two": other})


def test_the_same_choices_in_another_form_are_compared():
    table = clean_table()
    wide = table[table["choice"] == 1].astype({"case": str}).sample(frac=1, random_state=0)
    fits = {
        "long": build("MNLogit", table, "choice ~ 0 | z").fit(),
        "wide": gl.MNLogit.from_formula("alt ~ z", wide, case="case").fit(),
    }
    found = gl.compare(fits, folds=2).astype(float)
    assert_allclose(found.loc["wide"], found.loc["long"], rtol=1e-6)


def test_held_out_cases_that_only_one_formula_loses_are_refused():
    fits = {"x": build("MNLogit", clean_table(), "choice ~ x").fit(), "all": clean_fit("MNLogit")}
    later = LATER.assign(price=LATER["price"].where(LATER["case"] != 3))
    with pytest.raises(gl.DataError, match="from data: only one of them has case 3"), recorded():
        gl.compare(fits, later)


def test_what_is_not_a_dict_of_fits():
    fit = clean_fit("MNLogit")
    for fits in ([fit], {}, {"model": fit.model}):
        with pytest.raises(TypeError, match=r"dict of fitted|what the model's fit"):
            gl.compare(fits)
    with pytest.raises(ValueError, match="goes with folds="):
        gl.compare({"fit": fit}, groups="z")


def test_a_repeated_alternative_is_hit_by_the_sum_of_its_rows():
    sampled = grid(300, [f"z{k}" for k in range(60)]).sample(frac=0.1, random_state=0)
    sampled = sampled.assign(choice=1 * ~sampled["case"].duplicated())
    case = pd.DataFrame(
        {"case": 0, "alt": ["z1", "z2", "z1"], "x": [0, 0.5, 0], "choice": [1, 0, 0]}
    )
    with recorded():
        model = build("MNLogit", sampled, "choice ~ x | 0", repeated=True)
        fit = model.fit({"x": 1.0}, maxiter=0)
        found = fit.evaluate(case)
    assert_allclose(found[["llf", "hit_rate"]], [-np.log(2 + np.exp(0.5)), 1])


@pytest.mark.parametrize("kind", ["MNLogit", "MixedLogit"])
def test_an_added_alternative_has_its_shift_in_the_likelihood(kind):
    later, fit = LATER.replace({"alt": {"b": "new"}}), clean_fit(kind)
    moved = fit.params + 0.7 * (fit.params.index == "Intercept[b]")
    found = fit.add_alternative("new", like="b", shift=0.7).evaluate(later)
    assert_allclose(found["llf"], build(kind, LATER).loglike(moved))

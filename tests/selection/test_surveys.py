"""First stages fitted to surveys: joint ids and clusters, subsets, and other responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.selection.support import assert_same, fitted, long_table, outcomes
from tests.support import build, recorded


def survey():
    table = long_table()
    parts = {"resp": table["case"] // 10, "task": table["case"] % 10}
    clusters = {"town": table["group"] // 9, "street": "s" + (table["group"] % 9).astype(str)}
    return table.assign(**parts, **clusters).drop(columns="case")


def test_joint_ids_and_clusters_are_one_combined_id():
    table, options = survey(), {"alternative": ["b", "c"], "correction": "own"}
    first = build("MNLogit", table, case=["resp", "task"]).fit(rum=True)
    expected = outcomes(fitted("MNLogit"), **options).fit("cluster", {"groups": "group"})
    people = table.query("choice == 1").sample(frac=1, random_state=0)
    by_id = people.set_index(["task", "resp"])
    renamed = people.rename(columns={"resp": "r", "task": "t"})[["r", "t", "y", "z"]]
    exog = by_id[["z"]].assign(const=1.0)[["const", "z"]]
    for model, groups in [
        (outcomes(first, table, **options), ["town", "street"]),
        (outcomes(first, renamed, case=["r", "t"], **options), ("street", "town")),
        (outcomes(first, by_id, **options), by_id["group"]),
        (gl.SelectionModel(by_id["y"], exog, selection=first, **options), ["town", "street"]),
    ]:
        fit = model.fit("cluster", {"groups": groups})
        assert_same(fit, expected)
    fit = pickle.loads(
        pickle.dumps(outcomes(first, table, **options).fit("cluster", {"groups": groups}))
    )
    assert "125 clusters of town and street" in " ".join(str(fit.summary()).split())
    assert fit.resid.index.names == fit.predict(table).index.names == ["resp", "task"]
    got, plain = (own.treatment_effects("c", "b").summary_frame() for own in (fit, expected))
    pd.testing.assert_frame_equal(got, plain)
    with pytest.raises(gl.DataError, match="'task', which the table lacks"):
        outcomes(first, table.drop(columns="task"))
    with pytest.raises(gl.DataError, match="never saw"):
        outcomes(first, people, case="resp")
    with pytest.raises(gl.DataError, match="no column 'stret'"):
        fit.model.fit("cluster", {"groups": ["town", "stret"]})


def test_the_outside_alternative_is_a_regime_without_rows():
    table = long_table().assign(y=lambda t: t.groupby("case")["y"].transform("max"))
    fits = [
        outcomes(build("MNLogit", own, outside="e").fit(), own, alternative=["c", "e"]).fit()
        for own in (table, table.query("alt != 'e'"))
    ]
    assert_same(*fits)
    np.testing.assert_allclose(
        *(fit.treatment_effects("c", "e").summary_frame() for fit in fits), 1e-5
    )


def test_a_subset_is_the_filtered_table():
    table = long_table()
    mask = (table["case"] < 400) & (table["alt"] != "e")
    kept = table[mask & (table["choice"].where(mask).groupby(table["case"]).transform("sum") == 1)]
    with pytest.warns(ValueWarning, match="subset="):
        first = build("MNLogit", table, subset=mask).fit()
    for method in ("two-step", "ml"):
        expected = outcomes(build("MNLogit", kept).fit(), kept, alternative="c").fit(method=method)
        for own in (kept, table):
            fit = outcomes(first, own, alternative="c").fit(method=method)
            assert_same(pickle.loads(pickle.dumps(fit)).model.fit(), expected)
    assert "left out here too" in " ".join(str(fit.summary()).split())
    people = table.query("choice == 1")
    first = gl.MNLogit.from_formula("alt ~ z + x", people, subset=people["case"] < 400).fit()
    assert outcomes(first, people, correction="lee").fit().nobs == 400


@pytest.mark.parametrize(
    ("response", "option", "name"),
    [
        ("rank", {"ranks": True}, "ranks=True"),
        ("choice", {"worst": "last"}, "worst="),
        ("choice", {"shares": True}, "shares=True"),
    ],
)
def test_responses_that_are_not_one_choice_are_refused(response, option, name):
    table = long_table().assign(
        rank=lambda t: (-t["x"] - 99 * t["choice"] + t["w"]).groupby(t["case"]).rank()
    )
    with recorded():
        first = build(
            "MNLogit", table.eval("last = rank == 5"), f"{response} ~ x + price", **option
        ).fit()
    with pytest.raises(gl.DataError, match=name):
        outcomes(first)


def test_a_calibrated_first_stage_is_refused():
    first = fitted("MNLogit").calibrate(dict.fromkeys("abcde", 0.2))
    with pytest.raises(ValueError, match="calibrated"):
        outcomes(first)

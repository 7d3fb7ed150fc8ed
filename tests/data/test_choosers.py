"""A panel's choosers are kept whole, and numbered by their ids, however the table is held."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import gevlogit as gl
from tests.partitions import assert_equal_fits, split
from tests.support import LONG, build, clean_table

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")


FORMULA, POINT = "choice ~ x + price | 0", [0.7, -1.0, 0.8]


PANEL = {"panel": "person"}


def people(n_cases=120):
    table = clean_table()[: 5 * n_cases]
    case = table["case"]
    return table.assign(person=case // 4, village=case // 12, times=1 + case // 4 % 3)


def on_one_row(table):
    """The id is only on a case's third row, and two choosers have lost cases: one has lost all."""
    lost = table["case"].isin([3, 8, 9, 10, 11])
    return table.assign(person=table["person"].where(table["alt"] == "c"), x=table["x"].mask(lost))


def with_closed_rows(table):
    closed = (table["alt"] == "e") & (table["choice"] == 0) & (table["case"] % 2 == 0)
    return table.assign(on=~closed, person=table["person"].mask(closed, 999))


LAYOUTS = {
    "no panel": (lambda t: t, {}),
    "no panel, scattered": (lambda t: t.sample(frac=1, random_state=0), {}),
    "straddling": (lambda t: t, PANEL),
    "scattered": (lambda t: t.sample(frac=1, random_state=0), PANEL),
    "by wave": (lambda t: t.assign(person=t["case"] % 31), PANEL),
    "text ids": (lambda t: t.assign(person="p" + t["person"].astype(str)), PANEL),
    "joint ids": (
        lambda t: t.assign(town=np.where(t["person"] % 2, "b", "a"), task=t["case"] % 4),
        {"panel": ["town", "village"], "case": ["person", "task"]},
    ),
    "dropped cases": (on_one_row, PANEL),
    "closed rows": (with_closed_rows, {**PANEL, "available": "on"}),
    "subset": (
        lambda t: t.assign(kept=(t["person"] % 5 > 0) & (t["alt"] != "d")),
        {**PANEL, "subset": "kept", "freq_weights": "times"},
    ),
}


QUICK = ["no panel, scattered", "dropped cases"]


def assert_same_terms(lazy, model, point):
    assert_allclose(lazy.loglikeobs(point).compute(), model.loglikeobs(point), rtol=1e-10)
    assert (lazy.loglike(point), repr(lazy)) == (pytest.approx(model.loglike(point)), repr(model))


@pytest.mark.parametrize(
    "layout", [pytest.param(k, marks=() if k in QUICK else pytest.mark.slow) for k in LAYOUTS]
)
def test_each_chooser_has_the_same_draws(layout):
    arrange, options = LAYOUTS[layout]
    table = arrange(people())
    lazy, model = (
        build("MixedLogit", data, FORMULA, draws=4, **options)
        for data in (split(table, [202, 202, 213]), table)
    )
    assert_same_terms(lazy, model, POINT)


@settings(max_examples=3)
@given(st.lists(st.integers(0, 200), min_size=1, max_size=3), st.integers(1, 40))
def test_any_cuts_and_any_lengths_of_panel(cuts, length):
    table = people(40).assign(person=lambda t: -(t["case"] // length))
    lazy, model = (
        build("MixedLogit", data, FORMULA, draws=4, **PANEL)
        for data in (split(table, sorted(cuts)), table)
    )
    assert_same_terms(lazy, model, POINT)


@pytest.mark.parametrize("index", [np.arange(300)[::-1], np.arange(300) % 100], ids=["ids", "none"])
def test_without_a_case_column_draws_follow_the_index_if_it_is_unique(index):
    anes = gl.datasets.load_anes96()[:300].set_axis(index)
    lazy, model = (
        gl.MixedLogit.from_formula("vote ~ selfLR", data, random={"selfLR": "normal"}, draws=4)
        for data in (split(anes, [100, 200]), anes)
    )
    assert_same_terms(lazy, model, [-4.0, 1.0, 0.3])


@pytest.mark.parametrize(
    "covariance",
    [
        {"cov_type": "cluster", "cov_kwds": {"groups": "village"}},
        *(pytest.param({"cov_type": name}, marks=pytest.mark.slow) for name in ("opg", "HC0")),
    ],
)
def test_a_fit_and_what_follows(covariance):
    table = people()
    # The outer product is not valid under sample weights.
    weights = "freq_weights" if covariance["cov_type"] == "opg" else "sample_weights"
    frame, options = split(table, [213]), {"draws": 8, weights: "times", **PANEL}
    expected = build("MixedLogit", table, FORMULA, **options).fit(**covariance)
    got = build("MixedLogit", frame, FORMULA, **options).fit(expected.params, **covariance)
    assert_equal_fits(pickle.loads(pickle.dumps(got)), expected)
    assert_frame_equal(got.posterior_means(), expected.posterior_means())
    assert_series_equal(*(fit.simulation_error(replications=2) for fit in (got, expected)))
    for figures in (got.evaluate(), expected.evaluate(frame)):
        assert_series_equal(figures, expected.evaluate())
    scores = got.model.score_obs(got.params).compute()
    assert list(scores.index) == list(range(30))
    assert_allclose(scores, expected.model.score_obs(got.params), atol=1e-10)


def test_what_must_be_constant_within_a_chooser(hold):
    # Dask's first cut runs through chooser 10, and each side of it is constant.
    table = people(126).assign(side=lambda t: 1 + (t["case"] >= 42))
    data = hold(table)
    with pytest.raises(gl.DataError, match="weight 'side' varies within the panel's choosers 10"):
        build("MixedLogit", data, FORMULA, freq_weights="side", **PANEL)
    with pytest.raises(gl.DataError, match="cluster varies within the panel's choosers 10"):
        build("MixedLogit", data, FORMULA, draws=2, **PANEL).fit(
            POINT, maxiter=0, cov_type="cluster", cov_kwds={"groups": "side"}
        )
    with pytest.raises(gl.DataError, match=r"membership variable 'side' varies within .* 10"):
        gl.LatentClassLogit.from_formula(
            FORMULA, data, classes=2, membership="side", **LONG, **PANEL
        )


def test_a_case_has_one_chooser(hold):
    # Dask's first cut falls just before the odd row, inside its case.
    table = people(127)
    moved = table.assign(person=table["person"].mask(table.index == 212, 29))
    with pytest.raises(gl.DataError, match="'person' is the panel but varies within case 42"):
        build("MixedLogit", hold(moved), FORMULA, **PANEL)


def test_a_spread_that_the_shares_cannot_identify_is_refused(hold):
    with pytest.raises(gl.IdentificationError, match="fewer distinct shares"):
        build("MixedLogit", hold(people()), "choice ~ 1", random={"Intercept[b]": "normal"})


def test_rows_by_chooser_are_in_the_order_of_the_ids(hold):
    table = people().assign(person=lambda t: 7 * t["case"] % 31)

    def mean_z(block):
        choosers, of_case = np.unique(block.panel, return_inverse=True)
        return choosers, (np.bincount(of_case, block.chooser[1]) / np.bincount(of_case))[:, None]

    dataset = build("MixedLogit", hold(table), "choice ~ x | z", draws=2, **PANEL)._model.data
    expected = pd.DataFrame({0: table.groupby("person")["z"].mean()})
    assert_frame_equal(dataset.by_chooser(mean_z), expected)

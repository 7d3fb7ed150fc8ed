"""Answers for known choosers, against Bayes' rule on the likelihood."""

import copy
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special

import gevlogit as gl
from tests.classes.support import VARIANTS, fitted, model_of, table
from tests.classes.test_likelihood import ranked
from tests.support import LONG, recorded


def early_and_last(data):
    last = data["case"] % 5 == 4
    return data[~last], data[last]


def chosen_chance(fit, data):
    return fit.predict(data, layout="long")[data["choice"] == 1].to_numpy()


@pytest.mark.parametrize("variant", ["plain", "money", "curved"])
def test_the_next_choice_has_the_ratio_of_two_likelihoods(variant):
    fit, (early, last) = fitted(variant), early_and_last(table())
    options = {k: v for k, v in VARIANTS[variant].items() if k != "sample_weights"}
    whole, part = (model_of(own, **options).loglikeobs(fit.params) for own in (table(), early))
    known = fit.given_choices(early.drop(columns="weight"))
    np.testing.assert_allclose(np.log(chosen_chance(known, last)), whole - part, rtol=1e-10)
    weights = last.groupby("person")["weight"].first() if variant == "curved" else np.ones(90)
    assert known.evaluate(last)["llf"] == pytest.approx(weights @ (whole - part), rel=1e-11)
    pd.testing.assert_frame_equal(known.posterior_classes(), fit.posterior_classes(early))
    each = np.array([fit.for_class(c).wtp("price").estimate["x"] for c in (1, 2)])
    by_person = known.wtp("price", last, by="person").estimate.loc["x"]
    np.testing.assert_allclose(by_person, fit.posterior_classes(early) @ each, rtol=1e-11)


def mixed_fit(draws=None):
    options = {**LONG, "panel": "person", "random": {"x": "normal"}, "draws": draws}
    model = gl.MixedLogit.from_formula(
        "choice ~ x + price | 0", table()[table()["person"] < 20], **options
    )
    with recorded():
        return model.fit([0.8, -1.2, 0.9], maxiter=0)


def test_a_mixed_logit_against_quadrature():
    fit, (early, last) = mixed_fit(), early_and_last(table()[table()["person"] < 20])
    z, masses = special.roots_hermitenorm(80)
    slopes = 0.8 + 0.9 * z

    def log_chances(data):
        u = (data["x"].to_numpy()[:, None] * slopes - 1.2 * data[["price"]].to_numpy()).reshape(
            -1, 4, 80
        )
        return special.log_softmax(u, axis=1).reshape(-1, 80)[data["choice"] == 1]

    posterior = special.softmax(
        log_chances(early).reshape(20, 4, 80).sum(axis=1) + np.log(masses), 1
    )
    known, expected = fit.given_choices(early), (posterior * np.exp(log_chances(last))).sum(axis=1)
    np.testing.assert_allclose(chosen_chance(known, last), expected, rtol=1e-4)
    assert known.evaluate(last)["llf"] == pytest.approx(np.log(expected).sum(), abs=1e-3)
    np.testing.assert_allclose(known.posterior_means()["x"], posterior @ slopes, atol=3e-4)
    by_person = known.wtp("price", last, by="person").estimate.loc["x"]
    np.testing.assert_allclose(by_person, posterior @ slopes / 1.2, atol=3e-4)
    grid = np.linspace(-4, 6, 4001)
    share = np.interp(grid, slopes, posterior.mean(axis=0) / masses) * np.exp(
        -(((grid - 0.8) / 0.9) ** 2) / 2
    )
    median = np.interp(0.5, share.cumsum() / share.sum(), grid) / 1.2
    assert known.wtp("price", last, quantile=0.5).estimate["x"] == pytest.approx(median, abs=0.03)


@pytest.mark.parametrize("kind", ["classes", "mixed"])
def test_an_unknown_chooser_keeps_the_population_law(kind):
    fit, data = fitted("plain") if kind == "classes" else mixed_fit(64), table()
    known, others = fit.given_choices(data[data["person"] < 5]), data["person"].between(5, 9)
    both, after = data[data["person"] < 10], data.assign(price=data["price"] + (data["alt"] == "a"))
    np.testing.assert_allclose(known.predict(both).iloc[25:], fit.predict(data[others]), rtol=1e-12)
    assert (known.predict(both).iloc[:25] - fit.predict(both).iloc[:25]).abs().max().max() > 0.05
    means = [
        own.welfare(after.loc[both.index], data=both, cost="price").mean() for own in (known, fit)
    ]
    np.testing.assert_allclose(means[0].iloc[25:], means[1].iloc[25:], rtol=1e-10)
    strangers = known.wtp("price", data[others])
    np.testing.assert_allclose(strangers.estimate, fit.wtp("price", data[others]).estimate, 1e-12)


def test_a_ranking_counts_whole():
    data = ranked(table())
    fit = model_of(data, ranks=True).fit(restarts=3)
    weights = fit.posterior_classes().loc[data.groupby("case")["person"].first()]
    expected = sum(fit.for_class(c).predict() * weights[[c]].to_numpy() for c in (1, 2))
    np.testing.assert_allclose(fit.given_choices().predict(), expected, rtol=1e-11)


@pytest.mark.parametrize("own", [True, False])
def test_it_is_saved_copied_and_asked_about_a_dask_dataframe(own, tmp_path):
    data = table().assign(street=table()["person"] // 7, door=table()["person"] % 7)
    fit = model_of(data, panel=["street", "door"], freq_weights="weight").fit(restarts=3)
    early, last = early_and_last(data)
    known = fit.given_choices(None if own else early.sample(frac=1, random_state=0))
    expected = known.predict(last)
    known.save(tmp_path / "fit")
    for other in (
        gl.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(known)),
        copy.deepcopy(known),
    ):
        pd.testing.assert_frame_equal(other.predict(last), expected)
    lazy, dear = (
        dd.from_pandas(last, 3),
        last.assign(price=last["price"] + 1 * (last["alt"] == "a")),
    )
    np.testing.assert_allclose(known.predict(lazy).compute().sort_index(), expected, rtol=1e-12)
    np.testing.assert_allclose(known.shares(lazy).bse, known.shares(last).bse, rtol=1e-9)
    if not own:
        np.testing.assert_allclose(known.evaluate(lazy), known.evaluate(last), rtol=1e-11)
    people = [
        known.welfare(*pair[:1], data=pair[1], cost="price").population()
        for pair in ((dd.from_pandas(dear, 2), lazy), (dear, last))
    ]
    np.testing.assert_allclose(*people, rtol=1e-8)
    with pytest.raises(ValueError, match="cannot let go of the data"):
        known.save(tmp_path / "bare", remove_data=True)


def test_what_it_refuses():
    known, data = fitted("plain").given_choices(), table()
    for call in (known.evaluate, known.conditional_means):
        for again in (None, data.sample(frac=1, random_state=0), data[data["person"] == 3]):
            with pytest.raises(gl.DataError, match="counted twice"):
                call(again)
    as_text = data.astype({"person": str})
    with pytest.raises(gl.DataError, match="their ids as text"):
        known.predict(as_text)
    pd.testing.assert_frame_equal(known.predict(as_text.astype({"person": int})), known.predict())
    with pytest.raises(ValueError, match="no known chooser"):
        known.elasticities("price", at="mean")
    with pytest.raises(gl.DataError, match="person"):
        known.predict(data.drop(columns="person"))
    with pytest.raises(gl.DataError, match="chooser differs between the two tables"):
        known.welfare(data.assign(person=data["person"] // 2), cost="price")
    with pytest.raises(gl.DataError, match="in memory"):
        known.given_choices(dd.from_pandas(data, 2))
    targets = dict.fromkeys("abcd", 0.25)
    with pytest.raises(ValueError, match="cannot be calibrated"):
        known.calibrate(targets)
    with pytest.raises(ValueError, match="constants were calibrated"):
        fitted("plain").calibrate(targets).given_choices()
    with pytest.raises(ValueError, match="use them twice"):
        gl.SelectionModel.from_formula("w ~ z", data, selection=known, alternative="a").fit()
    twice = mixed_fit(8).given_choices().given_choices()
    notes = " ".join(str(twice.shares().summary()).split())
    assert notes.count("Answers are given") == 1


def test_new_choices_may_be_numbered_as_the_known_ones_were():
    early, last = early_and_last(table())
    known = fitted("plain").given_choices(early)
    renumbered = last.assign(case=last["case"] - 1)
    pd.testing.assert_series_equal(known.evaluate(renumbered), known.evaluate(last))
    with pytest.raises(gl.DataError, match="counted twice"):
        known.evaluate(table())


def test_rows_are_not_matched_by_their_numbers_in_silence():
    people = table()[table()["choice"] == 1].reset_index(drop=True)
    model = gl.MixedLogit.from_formula("alt ~ z", people, random={"z[d]": "normal"}, draws=64)
    with recorded():
        known = model.fit(maxiter=0).given_choices()
    own = known.predict()
    with pytest.raises(gl.DataError, match="rename_axis"):
        known.predict(people)
    np.testing.assert_allclose(known.predict(people.rename_axis("who")), own, rtol=1e-12)

"""Constants moved to meet target shares."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from gevlogit.effects._targets import ChoiceSets
from tests.support import (
    KINDS,
    LABELS,
    build,
    choose,
    clean_fit,
    clean_table,
    grid,
    recorded,
)

from .support import at_parameters

TARGETS = pd.Series([0.5, 0.05, 0.15, 0.1, 0.2], LABELS)
MARKET = grid(30, seed=8)
DEARER = MARKET.assign(price=MARKET["price"] + (MARKET["alt"] == "a"))


def constants(fit):
    return fit.params.filter(like="Intercept")


@given(st.sampled_from(KINDS), st.lists(st.floats(-12, 0), min_size=5, max_size=5))
@settings(max_examples=15)
def test_any_positive_targets_are_met_by_the_constants_alone(kind, logs):
    fit, targets = clean_fit(kind), pd.Series(np.exp(logs) / np.exp(logs).sum(), LABELS)
    moved = fit.calibrate(targets, MARKET)
    assert_allclose(moved.predict(MARKET).mean(), targets, rtol=1e-9)
    assert moved.params.drop(constants(fit).index).equals(fit.params.drop(constants(fit).index))


def test_a_logit_sampled_by_choice_takes_the_known_correction():
    """With the sample weighted back to the population, constants move by ln(population/sample)."""
    table, fit = clean_table(), clean_fit("MNLogit")
    ratios = TARGETS / table.groupby("alt")["choice"].mean()
    corrected = fit.params.copy()
    corrected[constants(fit).index] += np.log(ratios / ratios["a"]).to_numpy()[1:]
    # A case's weight in the population, given its attributes, is Σ P_a ratio_a.
    weights = (fit.predict() @ ratios).to_numpy()[table["case"]]
    weighted = build("MNLogit", table.assign(weight=1), sample_weights="weight").fit()
    found = weighted.calibrate(TARGETS, table.assign(weight=weights))
    assert_allclose(found.params, corrected, atol=1e-7)


@pytest.mark.parametrize("kind", ["NestedLogit", "MixedLogit"])
def test_errors_are_those_of_calibrating_again_at_other_parameters(kind):
    fit = clean_fit(kind)
    moved, others = fit.calibrate(TARGETS, MARKET), fit.params.drop(constants(fit).index)

    def solved(values):
        def gaps(own):
            return (fit.model.predict([*own, *values], MARKET).mean() - TARGETS)[1:]

        return optimize.fsolve(gaps, constants(moved), xtol=1e-10)

    direction = np.linalg.cholesky(fit.cov_params().loc[others.index, others.index]).sum(axis=1)
    slope = (solved(others + 1e-3 * direction) - solved(others - 1e-3 * direction)) / 2e-3
    covariance = moved.cov_params()
    following = np.linalg.solve(covariance.loc[others.index, others.index], direction)
    assert_allclose(covariance.iloc[:4][others.index] @ following, slope, rtol=1e-5)
    assert_allclose(covariance.loc[others.index, others.index], fit.cov_params().iloc[4:, 4:])
    assert np.linalg.matrix_rank(covariance, 1e-12) == len(others)
    assert (moved.shares(MARKET).bse == 0).all()


def test_effects_and_welfare_use_the_moved_constants_and_say_so():
    fit = clean_fit("NestedLogit")
    moved = fit.calibrate(TARGETS, MARKET)
    money = -moved.params["price"]
    assert_allclose(moved.wtp("price").estimate[constants(fit).index], constants(moved) / money)

    def forecasts(params):
        shares = [fit.model.predict(params, table).to_numpy() for table in (DEARER, MARKET)]
        u = [fit.model.predict(params, table, "utility").to_numpy() for table in (DEARER, MARKET)]
        shocks = gl.shocks.NestedGEV([[0, 1], [2, 3, 4]], params[-2:])
        gain = (shocks.surplus(u[0]) - shocks.surplus(u[1])).mean() / -params[5]
        return np.append((shares[0] - shares[1]).mean(axis=0), gain)

    slopes = optimize.approx_fprime(moved.params.to_numpy(), forecasts, 1e-7)
    errors = np.sqrt(np.diag(slopes @ moved.cov_params().to_numpy() @ slopes.T))
    change, welfare = (
        moved.shares(DEARER, baseline=MARKET),
        moved.welfare(DEARER, cost="price", data=MARKET),
    )
    overall = welfare.population().iloc[0]
    assert_allclose([*change.estimate, overall["mean"]], forecasts(moved.params.to_numpy()))
    assert_allclose([*change.bse, overall["mean_se"]], errors, rtol=1e-4)
    for found in (moved, change, welfare, moved.elasticities("price", MARKET)):
        assert "calibrated to target shares" in " ".join(str(found.summary()).split())


@pytest.mark.slow
def test_intervals_of_a_calibrated_forecast_cover():
    """Over simulated samples, the spread of the forecasts is their standard error."""
    table, estimates, errors = grid(1000), [], []
    shocks = gl.shocks.NestedGEV([[0, 1], [2, 3, 4]], [0.5, 0.5])
    for seed in range(200):
        sample = choose(table, table["x"] - table["price"], shocks, seed)
        moved = build("NestedLogit", sample, "choice ~ x + price").fit().calibrate(TARGETS, MARKET)
        found = moved.shares(DEARER)
        estimates.append([*found.estimate, *constants(moved)])
        errors.append([*found.bse, *moved.bse[:4]])
    assert_allclose(np.std(estimates, axis=0), np.mean(errors, axis=0), rtol=0.15)


def test_nothing_stale_is_given():
    logit, nested, mixed = map(clean_fit, ["MNLogit", "NestedLogit", "MixedLogit"])
    moved = logit.calibrate(TARGETS)
    names = ["llf", "llr", "llr_pvalue", "prsquared", "aic", "bic"]
    assert np.isnan([*(getattr(moved, name) for name in names), moved.mle_retvals["fopt"]]).all()
    assert moved.maxima.empty
    assert "calibrated" in repr(moved)
    assert_allclose(moved.evaluate()["llf"], logit.model.loglike(moved.params))
    outcome = clean_table().query("choice == 1")
    for call in (
        lambda: nested.lr_test(moved),
        lambda: nested.calibrate(TARGETS).lr_test(logit),
        lambda: moved.iia_test(["a"]),
        lambda: moved.profile("x"),
        lambda: gl.compare({"moved": moved, "logit": logit}),
        lambda: gl.SelectionModel.from_formula("w ~ z", outcome, selection=moved).fit(),
        mixed.calibrate(TARGETS).simulation_error,
        mixed.calibrate(TARGETS).posterior_means,
    ):
        with pytest.raises(ValueError, match="were calibrated"):
            call()
    assert np.isfinite(logit.llf)


def test_saved_and_calibrated_again():
    fit = clean_fit("OGEV")
    moved, file = fit.calibrate(TARGETS), io.BytesIO()
    moved.save(file, remove_data=True)
    loaded = pickle.loads(pickle.dumps(gl.load(io.BytesIO(file.getvalue()))))
    assert str(loaded.shares(DEARER).summary()) == str(moved.shares(DEARER).summary())
    with pytest.raises(ValueError, match="were calibrated"):
        loaded.lr_test(clean_fit("MNLogit"))
    twice, once = (f.calibrate(TARGETS[::-1].set_axis(LABELS), MARKET) for f in (loaded, fit))
    assert_allclose([twice.params, twice.bse], [once.params, once.bse], rtol=1e-8)
    assert str(twice.summary()).count("calibrated") == 1


@pytest.mark.parametrize("kind", ["NestedLogit", "MixedLogit"])
def test_added_alternatives(kind):
    fit = clean_fit(kind)
    wider = pd.concat([MARKET, MARKET[MARKET["alt"] == "b"].assign(alt="new")])
    first = fit.calibrate(TARGETS, MARKET).add_alternative("new", like="b").shares(wider)
    added = fit.add_alternative("new", like="b")
    second = added.calibrate(TARGETS, MARKET).shares(wider)
    assert_allclose([first.estimate, first.bse], [second.estimate, second.bse], rtol=1e-8)

    targets = pd.Series({**TARGETS * 0.7, "new": 0.3})
    found = added.calibrate(targets, wider).shares(wider)
    assert_allclose(found.estimate, targets, rtol=1e-9)
    assert (found.bse == 0).all()
    assert "shift of 'new' was calibrated" in " ".join(str(found.summary()).split())
    with pytest.raises(gl.DataError, match="'b', 'new' have no estimated constants"):
        added.calibrate(TARGETS, wider)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("NestedLogit", {}),
        ("MixedLogit", {}),
        ("LatentClassLogit", {}),
        ("MNLogit", {"numeraire": "price"}),
        ("MNLogit", {"scale_by": "z"}),
    ],
)
def test_errors_are_those_of_calibrating_an_added_alternative_again(kind, options):
    fit = build(kind, clean_table(), **options).fit() if options else clean_fit(kind)
    wider = pd.concat([MARKET, MARKET[MARKET["alt"] == "b"].assign(alt="new", x=0.5)])
    dearer = wider.assign(price=wider["price"] + (wider["alt"] == "new"))
    targets = pd.Series({**TARGETS * 0.7, "new": 0.3})

    def calibrated(results):
        return results.add_alternative("new", like="b").calibrate(targets, wider)

    def answers(results):
        effects = results.shares(dearer), results.elasticities("price", wider, own=True)
        welfare = results.welfare(dearer, cost="price", data=wider).population().iloc[0]
        return (
            np.concatenate([*(effect.estimate for effect in effects), [welfare["mean"]]]),
            np.concatenate([*(effect.bse for effect in effects), [welfare["mean_se"]]]),
        )

    # With a covariance of rank one, a standard error is the size of the slope along it.
    direction = np.linalg.cholesky(fit.cov_params()).sum(axis=1)
    high, low = (
        answers(calibrated(at_parameters(fit, fit.params + h * direction)))[0]
        for h in (1e-4, -1e-4)
    )
    moved = calibrated(at_parameters(fit, fit.params, direction[:, None]))
    assert_allclose(answers(moved)[1], np.abs(high - low) / 2e-4, rtol=1e-5)

    file = io.BytesIO()
    calibrated(fit).save(file)
    loaded = gl.load(io.BytesIO(file.getvalue()))
    assert (loaded.shares(wider).bse == 0).all()
    assert (loaded.calibrate(TARGETS, MARKET).shares(MARKET).bse == 0).all()


def test_one_class_says_that_it_takes_a_calibrated_shift_as_known():
    wider = pd.concat([MARKET, MARKET[MARKET["alt"] == "b"].assign(alt="new")])
    added = clean_fit("LatentClassLogit").add_alternative("new", like="b")
    moved = added.calibrate({**TARGETS * 0.7, "new": 0.3}, wider)
    with pytest.warns(ValueWarning, match="take it as known"):
        one = moved.for_class(1)
    assert "take it as known" in " ".join(str(one.shares(wider).summary()).split())


def test_constants_written_as_dummies_are_named():
    table = clean_table()
    table = table.assign(**{f"is_{a}": 1 * (table["alt"] == a) for a in "bcde"})
    formula = "choice ~ x + is_b + is_c + is_d + is_e | 0"
    with pytest.raises(gl.DataError, match="'is_b', 'is_c', 'is_d', 'is_e'") as caught:
        build("MNLogit", table, formula).fit().calibrate(TARGETS)
    remedy = str(caught.value).rpartition("formula as ")[2].rstrip(".")
    expected = build("MNLogit", table, "choice ~ x").fit().calibrate(TARGETS)
    moved = build("MNLogit", table, f"choice ~ x + {remedy} | 0").fit().calibrate(TARGETS)
    assert_allclose(moved.predict(), expected.predict(), rtol=1e-6)
    mixed = build("MNLogit", table, "choice ~ x + only(1, 'b', 'c') + is_d | 0").fit()
    with pytest.raises(gl.DataError, match=r"'is_d' are attributes.*only\(1, 'd'\)"):
        mixed.calibrate(TARGETS)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("choice ~ x + price", {"base": "d"}),
        ("choice ~ x + price", {"numeraire": "price"}),
        ("choice ~ x + price + C(alt, Sum) | 0", {}),
    ],
)
def test_constants_in_any_form(formula, options):
    """An alternative that the targets' table lacks is placed alike, whichever is the base."""
    table, targets = MARKET[MARKET["alt"] != "a"], {"a": 0, "b": 0.1, "c": 0.2, "d": 0.3, "e": 0.4}
    plain = build("NestedLogit", clean_table(), "choice ~ x + price").fit()
    other = build("NestedLogit", clean_table(), formula, **options).fit()
    expected, found = (f.calibrate(targets, table).shares(DEARER) for f in (plain, other))
    assert_allclose([found.estimate, found.bse], [expected.estimate, expected.bse], rtol=1e-5)


def test_constants_alone_have_no_error_left():
    moved = build("MNLogit", clean_table(), "choice ~ 1").fit().calibrate(TARGETS)
    assert_allclose(moved.params, np.log(TARGETS / TARGETS["a"])[1:])
    assert (moved.bse == 0).all()


def test_alternatives_without_constants_share_the_rest():
    fit = build("MNLogit", clean_table(), "choice ~ x + price + I(alt == 'e') | 0").fit()
    assert_allclose(fit.calibrate({"e": 0.6}).predict()["e"].mean(), 0.6)
    with pytest.raises(gl.DataError, match="Give targets for 'e' alone"):
        fit.calibrate(TARGETS)
    with pytest.raises(ValueError, match="leaves nothing"):
        fit.calibrate({"e": 1})


def test_a_constant_that_diverged_is_pinned_down_by_its_target():
    table = clean_table()
    chose_e = table.loc[(table["alt"] == "e") & (table["choice"] == 1), "case"]
    with recorded():
        moved = build("MNLogit", table[~table["case"].isin(chose_e)], "choice ~ x").fit()
        moved = moved.calibrate(TARGETS)
    assert_allclose(moved.predict().mean(), TARGETS)
    assert (moved.bse < 0.2).all()


@pytest.mark.parametrize(
    ("targets", "error", "message"),
    [
        (TARGETS.to_numpy(), TypeError, "dict or a Series"),
        (100 * TARGETS, ValueError, "add up to 100, not 1"),
        (TARGETS * 0.999, ValueError, "add up to 0.999, not 1"),
        ({**TARGETS, "a": 0.55, "b": 0}, ValueError, "gives 'b' a share of zero"),
        ({**TARGETS, "a": 0.6, "b": -0.05}, ValueError, "'b' is not a number between"),
        ({**TARGETS, "b": np.nan}, ValueError, "'b' is not a number between"),
        ({**TARGETS, "b": "few"}, ValueError, "'b' is not a number between"),
        (TARGETS.drop("a"), ValueError, "no target for 'a'"),
        ({}, ValueError, "no target for 'a', 'b'"),
        (TARGETS.rename({"e": "E"}), gl.DataError, "Did you mean 'e'"),
        (TARGETS.rename({"e": "a"}), ValueError, "'a' twice"),
    ],
)
def test_bad_targets(targets, error, message):
    with pytest.raises(error, match=message):
        clean_fit("MNLogit").calibrate(targets)


def test_too_few_constants():
    with pytest.raises(gl.DataError, match="no estimated constants to move"):
        build("MNLogit", clean_table(), "choice ~ x | 0").fit().calibrate(TARGETS)
    fit = build("MNLogit", clean_table(), fixed={"Intercept[c]": 0.1}).fit()
    with pytest.raises(gl.DataError, match="'a', 'c' have no estimated constants"):
        fit.calibrate(TARGETS)


def test_targets_beyond_the_choice_sets():
    """Half of the cases offer c and d. Each alone is within reach, but not both."""
    fit = clean_fit("NestedLogit")
    table = MARKET[~MARKET["alt"].isin(["c", "d"]) | (MARKET["case"] < 15)]

    def targets(both):
        return dict(zip(LABELS, [0.6 - both, 0.2, 0.3, both - 0.3, 0.2], strict=True))

    for both in (0.55, 0.5):
        with pytest.raises(gl.DataError, match=f"'c', 'd' a share of {both} in all.*only 0.5 of"):
            fit.calibrate(targets(both), table)
    assert_allclose(fit.calibrate(targets(0.49999), table).predict(table)["d"].mean(), 0.19999)
    with pytest.raises(gl.DataError, match="'c' has a target, but is on offer in no case"):
        fit.calibrate(TARGETS, MARKET[MARKET["alt"] != "c"])


def test_choice_sets_that_never_meet():
    fit, table = (
        clean_fit("MNLogit"),
        MARKET[MARKET["alt"].isin(["a", "b"]) == (MARKET["case"] < 15)],
    )
    targets = pd.Series([0.1, 0.4, 0.2, 0.2, 0.1], LABELS)
    found = fit.calibrate(targets, table).shares(table)
    assert_allclose(found.estimate, targets)
    assert (found.bse == 0).all()
    with pytest.raises(gl.DataError, match=r"'a', 'b' a share of 0\.55"):
        fit.calibrate(TARGETS, table)


@given(st.integers(0, 10**6))
@settings(max_examples=50)
def test_the_cut_agrees_with_trying_every_subset(seed):
    """In twelfths, so that targets often lie exactly on a limit."""
    rng = np.random.default_rng(seed)
    offered = rng.random((12, 4)) < rng.uniform(0, 0.6)
    offered[np.arange(12), np.append(np.arange(4), rng.integers(4, size=8))] = True
    asked = 1 + rng.multinomial(8, [0.25] * 4)

    def overdrawn(some):
        reach, shared = offered[:, some].any(axis=1), offered[:, ~some].any(axis=1)
        return asked[some].sum() + (reach & shared).any() > reach.sum()

    subsets = map(np.array, itertools.product([False, True], repeat=4))
    found = ChoiceSets(*np.nonzero(offered), np.full(12, 1 / 12), 4).overdrawn(asked / 12)
    assert overdrawn(found) if found is not None else not any(map(overdrawn, subsets))


def test_the_rounding_of_many_weights_refuses_nothing():
    n = 200_000
    sets = ChoiceSets(np.arange(n).repeat(2), np.tile([0, 1], n), np.full(n, 1 / n), 2)
    assert sets.overdrawn(np.array([0.3, 0.7])) is None


def test_constraints_still_hold():
    """Constants that are tied together, or to a slope, cannot be set apart."""
    fit = build("MNLogit", clean_table(), constraints="Intercept[b] = Intercept[c]").fit()
    moved = fit.calibrate({"a": 0.5, "d": 0.1, "e": 0.2})
    assert_allclose(moved.predict().mean()[["a", "d", "e"]], [0.5, 0.1, 0.2])
    assert moved.all_params["Intercept[b]"] == moved.all_params["Intercept[c]"]
    fit = build("MNLogit", clean_table(), constraints="Intercept[b] = z[b]").fit()
    with pytest.raises(gl.DataError, match="'a', 'b' have no estimated constants"):
        fit.calibrate(TARGETS)

"""Treatment effects, and the errors of σ and ρ, against their definitions and against the truth."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import gevlogit as gl
from tests.formats.write import FOLDER
from tests.selection.support import (
    fitted,
    glm,
    long_table,
    outcomes,
    slow,
    switch,
    switching,
    wages,
)
from tests.support import build, differences, recorded
from tests.switches import switched


def moments(table, weights, params, held):
    """Heckman's two steps in both regimes, their σ and ρ, and the effects, as stacked equations.

    The residuals in the equation for σ are those at ``held``.
    """
    took, y = table["took"].to_numpy(), table["y"].to_numpy()
    w = sm.add_constant(table[["x", "z"]].to_numpy())

    def parts(values):
        z = (2 * took - 1) * (w @ values[:3])
        mills = stats.norm.pdf(z) / special.ndtr(z)
        design, own = np.column_stack([w[:, :2], mills]), values[3:9].reshape(2, 3)
        return z, mills, design, own, y - (design * own[took]).sum(axis=1)

    (z, mills, design, own, resid), old = parts(params), parts(held)[-1]
    sigma, rho, effects = params[9:11], params[11:13], params[13:]
    anyone = w[:, :2] @ (own[1, :2] - own[0, :2])
    chooser = anyone + (2 * took - 1) * mills * own[:, 2].sum()
    variance = old**2 + own[took, 2] ** 2 * mills * (mills + z) - sigma[took] ** 2
    columns = [
        w * ((2 * took - 1) * mills)[:, None],
        *(design * (resid * (took == k))[:, None] for k in (0, 1)),
        *(variance * (took == k) for k in (0, 1)),
        np.tile(own[:, 2] / sigma - rho, (len(y), 1)),
        anyone - effects[0],
        took * (chooser - effects[1]),
        (1 - took) * (chooser - effects[2]),
    ]
    return np.column_stack(columns) * weights[:, None]


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_errors_are_the_sandwich_of_all_the_equations(weighted, clustered):
    table = switching()
    weights = table["s"].to_numpy() if weighted else np.ones(600)
    model = switch(first=glm(table, var_weights="s") if weighted else None)
    fit = model.fit("cluster", {"groups": "group"}) if clustered else model.fit()
    effects = fit.treatment_effects(1, 0)
    params = np.r_[fit.selection_params, fit.params, fit.sigma, fit.rho, effects.estimate]
    rows = moments(table, weights, params, params)
    np.testing.assert_allclose(rows.mean(axis=0), 0, atol=1e-7)
    slope = differences(lambda p: moments(table, weights, p, params).sum(axis=0), params)
    rows = rows.reshape(100, 6, -1).sum(axis=1) * np.sqrt(100 / 99) if clustered else rows
    got = np.r_[fit.selection_bse, fit.bse, fit.sigma_bse, fit.rho_bse, effects.bse]
    np.testing.assert_allclose(got, np.linalg.norm(np.linalg.solve(slope, rows.T), axis=1), 2e-5)


@pytest.mark.parametrize(
    ("kind", "correction"),
    [
        slow("MNLogit", "dmf2"),
        ("MNLogit", "own"),
        slow("NestedLogit", "dmf"),
        slow("MixedLogit", "dmf1"),
    ],
)
def test_the_effects_are_means_of_predictions(kind, correction):
    with recorded():
        fit = outcomes(fitted(kind), alternative=["b", "c"], correction=correction).fit()
    chosen = long_table().query("choice == 1").set_index("case")["alt"]
    given = {k: fit.predict(which="counterfactual", given=k).eval("c - b") for k in "cb"}
    expected = [fit.predict().eval("c - b").mean(), *(given[k][chosen == k].mean() for k in "cb")]
    effects = fit.treatment_effects("c", "b")
    np.testing.assert_allclose(effects.estimate, expected)
    assert list(effects.estimate.index) == ["ATE", "ATT", "ATU"]
    reverse = fit.treatment_effects("b", "c")
    np.testing.assert_allclose(reverse.estimate.iloc[[0, 2, 1]], -effects.estimate)
    np.testing.assert_allclose(reverse.bse.iloc[[0, 2, 1]], effects.bse)
    np.testing.assert_allclose(fit.treatment_effects("c", "b", long_table()).estimate, expected)
    unseen = fit.treatment_effects("c", "b", long_table().drop(columns=["choice", "y"]))
    shares = fitted(kind).predict()
    by_chance = [np.average(given[k], weights=shares[k]) for k in "cb"]
    np.testing.assert_allclose(unseen.estimate, [expected[0], *by_chance])
    assert "holds no choices" in str(unseen.summary())


@pytest.mark.parametrize("method", ["two-step", "ml"])
def test_new_cases_are_taken_as_fixed(method):
    fit, some = switch().fit(method=method), switching().head(50)
    contrast = f"Intercept[1] - Intercept[0] + {some['x'].mean():.12f} * (x[1] - x[0]) = 0"
    test, effects = fit.t_test(contrast), fit.treatment_effects(1, 0, some)
    assert effects.estimate["ATE"] == pytest.approx(test.effect[0])
    assert effects.bse["ATE"] == pytest.approx(test.sd[0])


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["linear", "binary"])
def test_the_potential_outcomes_are_recovered(outcome):
    table = switching(20_000)
    first, formula = glm(table), "y ~ x" if outcome == "linear" else "high ~ x"
    gain = table.eval("y1 - y0" if outcome == "linear" else "1 * (y1 > 0.7) - 1 * (y0 > 0.7)")
    truth = [gain.mean(), *gain.groupby(table["took"]).mean()[[1, 0]]]
    effects = (
        switch(formula, table, first, outcome=outcome).fit(method="ml").treatment_effects(1, 0)
    )
    assert (abs(effects.estimate - truth) < 3 * effects.bse).all()
    assert (abs(np.diff(truth)) > 6 * effects.bse.iloc[1:]).all()


@pytest.mark.parametrize("method", ["two-step", slow("ml")])
def test_the_bootstrap_is_that_of_the_resampled_table(method):
    table, rng = switching(), np.random.default_rng(4)
    fit = switch().fit("bootstrap", method=method, replications=4, seed=np.random.default_rng(4))
    rows = []
    for _ in range(4):
        counts = rng.multinomial(600, np.full(600, 1 / 600))
        own = switch(table=table.loc[table.index.repeat(counts)].reset_index()).fit(method=method)
        rows.append([*own.params, *own.treatment_effects(1, 0).estimate, *own.sigma, *own.rho])
    expected = np.std(rows, axis=0, ddof=1)
    got = [*fit.bse, *fit.treatment_effects(1, 0).bse, *fit.sigma_bse, *fit.rho_bse]
    np.testing.assert_allclose(got, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind", "robust"), [("two-step", "heckman", "two-step"), ("ml", "nonrobust", "HC0")]
)
def test_under_normal_errors_the_classic_covariances_agree_with_the_robust(method, kind, robust):
    model = switch(table=switching(20_000))
    classic, sandwich = (
        [*fit.treatment_effects(1, 0).bse, *fit.sigma_bse, *fit.rho_bse]
        for fit in (model.fit(name, method=method) for name in (kind, robust))
    )
    np.testing.assert_allclose(classic, sandwich, rtol=0.04)


def test_the_interval_for_rho_holds_the_values_that_are_not_rejected():
    """At each end r, the error of ``σρ − rσ`` comes from the slopes in each cluster's weight."""
    table = switching().assign(g=lambda t: t.index % 8)

    def fit_to(weights):
        first = glm(table.assign(s=weights), var_weights="s")
        model = switch(first=first, alternative=1)
        return model.fit("cluster", {"groups": "g", "use_correction": False})

    def values(weights):
        fit = fit_to(weights)
        return np.array([fit.params["lambda"], fit.sigma])

    steps = [1e-3 * (table["g"] == g) for g in range(8)]
    slopes = np.array([(values(1 + step) - values(1 - step)) / 2e-3 for step in steps])
    ends = fit_to(1.0).rho_conf_int(0.1).loc["rho"]
    z = [values(1.0) @ [1, -r] / np.linalg.norm(slopes @ [1, -r]) for r in ends]
    np.testing.assert_allclose(z, stats.norm.ppf([0.95, 0.05]), rtol=0.01)


def test_the_intervals_for_rho_are_printed_and_saved():
    fit, file = wages().fit(), io.BytesIO()
    intervals = fit.rho_conf_int()
    lower, upper = intervals.loc["rho[home][public]"]
    assert lower < fit.rho.loc["home", "public"] < upper
    assert f"[{lower:.3f}, {upper:.3f}]" in str(fit.summary())
    fit.save(file, remove_data=True)
    pd.testing.assert_frame_equal(pickle.loads(file.getvalue()).rho_conf_int(), intervals)


def test_the_intervals_for_rho_under_the_bootstrap_and_the_likelihood():
    model = switch()
    resampled = model.fit("bootstrap", replications=200).rho_conf_int()
    np.testing.assert_allclose(resampled, model.fit().rho_conf_int(), atol=0.05)
    joint = model.fit(method="ml")
    expected = joint.conf_int(method="bounded").loc[["rho[0]", "rho[1]"]]
    pd.testing.assert_frame_equal(joint.rho_conf_int(), expected)
    np.testing.assert_allclose(joint.pvalues, joint.summary2().tables[1]["P>|z|"])


@pytest.mark.slow
def test_a_scale_held_at_its_parents_is_the_logit():
    nests, logit = {"apart": ["a", "e"]}, build("MNLogit", long_table()).fit()
    with recorded():
        first = build("NestedLogit", long_table(), nests=nests, numeraire="price").fit(rum=True)
        held, plain = (outcomes(own, alternative=["b", "c"]).fit() for own in (first, logit))
    assert first.params["sigma[apart]"] == first.params["delta"]
    np.testing.assert_allclose(held.sigma_bse, plain.sigma_bse, rtol=0.03)
    np.testing.assert_allclose(held.rho_bse, plain.rho_bse, rtol=0.03)
    got, expected = (fit.treatment_effects("c", "b").bse for fit in (held, plain))
    np.testing.assert_allclose(got, expected, rtol=1e-4)


def answers(fit, data):
    effects = fit.treatment_effects(1, 0, data)
    errors = [fit.sigma_bse, fit.rho_bse, fit.selection_bse, effects.bse, effects.estimate]
    return pd.concat([*errors, fit.predict(data, "conditional").iloc[0]])


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster", "cov_kwds": {"groups": "group"}},
        {"cov_type": "bootstrap", "replications": 3},
        {"method": "ml", "cov_type": "cluster", "cov_kwds": {"groups": "group"}},
        {"outcome": "binary"},
    ],
    ids=["cluster", "bootstrap", "ml", "binary"],
)
def test_saved_and_copied_results_answer_alike(options):
    binary, table, file = "outcome" in options, switching(), io.BytesIO()
    fit = switch("high ~ x", **options).fit() if binary else switch().fit(**options)
    for twin in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        np.testing.assert_allclose(answers(twin, None), answers(fit, None))
    fit.save(file, remove_data=True)
    emptied = copy.copy(fit)
    emptied.remove_data()
    for bare in (pickle.loads(file.getvalue()), emptied):
        np.testing.assert_allclose(answers(bare, table), answers(fit, table))
        assert str(bare.summary()) == str(fit.summary())
        assert bare._fit.covariance.cluster_codes is None
        with pytest.raises(gl.DataError, match="remove_data"):
            bare.treatment_effects(1, 0)


def test_a_file_of_the_first_release_says_what_it_lacks():
    results = pickle.loads((FOLDER / "format_1.pickle").read_bytes())
    old = next(result for result in results.values() if result._kind == "selection")
    with pytest.raises(gl.DataError, match="Fit the model again"):
        _ = old.sigma_bse
    assert np.array_equal(copy.deepcopy(old).sigma, old.sigma)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "correction"), [("MNLogit", "dmf1"), ("NestedLogit", "dmf")])
def test_clustered_errors_are_the_slopes_in_each_clusters_weight(kind, correction):
    table = long_table(1500).assign(g=lambda t: t["case"] % 6)

    def fit_to(weights):
        first = build(kind, table.assign(s=weights), "choice ~ x + price", sample_weights="s").fit()
        model = outcomes(first, table, correction=correction, alternative="c")
        return model.fit("cluster", {"groups": "g", "use_correction": False})

    def values(weights):
        fit = fit_to(weights)
        return np.r_[fit.sigma, fit.rho]

    # Differences of a simulated σ need more draws than σ itself.
    with recorded(), switched(selection_fewest_draws=2**20):
        fit, steps = fit_to(1.0), [0.3 * (table["g"] == g) for g in range(6)]
        slopes = [(values(1 + step) - values(1 - step)) / 0.6 for step in steps]
        errors = np.r_[fit.sigma_bse, fit.rho_bse]
    np.testing.assert_allclose(errors, np.linalg.norm(slopes, axis=0), rtol=0.05)

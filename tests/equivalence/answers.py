"""Every public answer of a fitted choice model, as labelled numbers.

Each entry names the public members that it exercises, and what it depends on; see `spellings`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import gevlogit as gl
from tests.equivalence.spellings import overall_scale
from tests.equivalence.surveys import plain_ids
from tests.support import differences

ANSWERS = {}


def answer(members, *depends, by_case=False, when=lambda fit: True, tolerance=2e-5):
    def register(function):
        function.members, function.depends = members.split(), set(depends)
        function.by_case, function.when, function.tolerance = by_case, when, tolerance
        ANSWERS[function.__name__] = function
        return function

    return register


@dataclass
class Fitted:
    study: object
    results: object
    #: The names of the other spelling's estimated parameters.
    names: list
    answers: dict = field(default_factory=dict)

    @classmethod
    def of(cls, study, names=None):
        results = study.fit()
        return cls(study, results, names or list(results.params.index))

    @cached_property
    def scale(self):
        return overall_scale(self.results.all_params)

    @cached_property
    def welfare(self):
        return self.results.welfare(self.study.policy, cost="price", data=self.study.data)

    @cached_property
    def summed_welfare(self):
        study = self.study
        return (
            self.results.welfare(study.summed_policy, cost="price")
            if study.is_lazy
            else self.welfare
        )

    @cached_property
    def jacobian(self):
        """The derivative of the other spelling's parameters in this one's."""
        params, everything = self.results.params, self.results.all_params
        if self.study.restated is None:
            return pd.DataFrame(np.eye(len(params)), params.index).loc[self.names].to_numpy()

        def restated(values):
            moved = everything.copy()
            moved[params.index] = values
            return self.study.restated(moved)[self.names].to_numpy()

        return differences(restated, params, 1e-4 * np.abs(params) + 1e-9)

    def summed(self, table):
        """Figures by label, added up under the labels of the study's own table."""
        labels = self.study.plain_labels
        return computed(table).T.rename(index=labels).groupby(level=0).sum().T


def computed(value):
    return value.compute() if hasattr(value, "compute") else value


def attributes(owner, names):
    return {name: getattr(owner, name) for name in names.split()}


def case_numbers(by_case):
    return pd.Series(plain_ids(by_case.index), by_case.index)


def has_cost(fit):
    return fit.study.cost is not None


def is_unweighted(fit):
    return not fit.study.options.keys() & {"sample_weights", "shares"}


def has_profile(fit):
    """With a scale on its floor the likelihood has many maxima, and a profile warns of that."""
    scales = fit.results.all_params.filter(like="sigma")
    return is_unweighted(fit) and (scales > 1e-3 * fit.scale).all()


def has_one_choice(fit):
    return fit.study.table["choice"].ne(0).sum() <= fit.study.table["case"].nunique()


def is_regular(fit):
    return not fit.results.bse.isna().any()


def is_mixed(fit):
    return fit.study.kind == "MixedLogit"


# The fit.


@answer("fit from_formula params all_params cov_params normalized_cov_params")
def estimates(fit):
    results, restated = fit.results, fit.study.restated or (lambda values: values)
    found = {"params": restated(results.all_params)[fit.names]}
    if is_regular(fit):
        covariances = results.cov_params(), results.normalized_cov_params
        found["cov"] = [fit.jacobian @ matrix.to_numpy() @ fit.jacobian.T for matrix in covariances]
    return found


@answer("nobs df_model df_resid aic bic prsquared llr_pvalue converged", "observations", "pseudo")
def statistics(fit):
    return attributes(fit.results, " ".join(statistics.members))


@answer("llf llnull llr maxima", "weights")
def likelihoods(fit):
    # Which of its lower maxima a latent-class search finds depends on how the terms are written.
    maxima = fit.results.maxima["llf"][: 1 if has_classes(fit) else None]
    return {**attributes(fit.results, "llf llnull llr"), "maxima": maxima}


@answer(
    "bse tvalues pvalues conf_int t_test wald_test f_test wald_test_terms df_resid_inference",
    "parameters",
    "observations",
)
def inference(fit):
    results = fit.results
    return {
        **attributes(results, "bse tvalues pvalues"),
        "wald": results.conf_int(0.1),
        "bounded": results.conf_int(0.1, method="bounded"),
        "t": results.t_test(f"{fit.names[0]} = {fit.names[1]}").pvalue,
        "chi2": results.wald_test(fit.names[:2]).statistic,
        "F": results.f_test(fit.names[:2]).pvalue,
        "F_df": results.df_resid_inference,
        "terms": results.wald_test_terms().table,
    }


@answer("summary summary2", "parameters", "shocks")
def summaries(fit):
    tables = fit.results.summary2().tables[1:]
    if has_classes(fit):
        # The table of classes is text.
        side_by_side, *tables = tables
        tables.append(side_by_side.apply(lambda c: c.str.split().str[0]).astype(float).round(2))
    printed = [float(row[1].data.split()[0]) for row in fit.results.summary().tables[1][1:]]
    return {"tables": pd.concat(tables), "printed": np.round(sorted(printed), 3)}


@answer("loglike score hessian information", "weights", "likelihood", when=is_regular)
def derivatives(fit):
    model, params, inverse = fit.results.model, fit.results.params, np.linalg.inv(fit.jacobian)
    return {
        "loglike": model.loglike(params),
        "score": 1 + model.score(params) @ inverse,
        "hessian": inverse.T @ model.hessian(params) @ inverse,
        "information": inverse.T @ model.information(params) @ inverse,
    }


@answer("loglikeobs score_obs", "weights", "likelihood", "cases", "observations", when=is_regular)
def contributions(fit):
    model, params = fit.results.model, fit.results.params
    terms, scores = (np.asarray(computed(f(params))) for f in (model.loglikeobs, model.score_obs))
    return {"terms": terms, "scores": scores @ np.linalg.inv(fit.jacobian)}


@answer(
    "lr_test HypothesisTest.summary",
    "data",
    "shocks",
    "unit",
    "pseudo",
    when=lambda fit: has_cost(fit) and is_unweighted(fit),
)
def likelihood_ratio(fit):
    study = fit.study
    fixed = {**study.options.get("fixed", {}), fit.names[0]: 0.0}
    restricted = replace(study, afterwards=lambda f: f).given(fixed=fixed).fit()
    if restricted.llf > fit.results.llf + 1e-4:
        # A study takes no restarts, so its fit may be a lower maximum. Both spellings must say so.
        with pytest.raises(ValueError, match="restricted model fits better"):
            fit.results.lr_test(restricted)
        return {"restricted": restricted.llf}
    test = fit.results.lr_test(restricted)
    return {"test": tuple(test), "printed": round(float(test.summary().tables[0][1][1].data), 2)}


@answer(
    "iia_test",
    "labels",
    "likelihood",
    "shocks",
    "observations",
    "pseudo",
    when=lambda fit: fit.study.kind == "MNLogit",
)
def independence(fit):
    return [tuple(fit.results.iia_test(["d"], robust=robust)) for robust in (None, True)]


@answer(
    "profile Profile.conf_int Profile.summary",
    "parameters",
    "likelihood",
    "data",
    "pseudo",
    when=has_profile,
)
def profile(fit):
    found = fit.results.profile(fit.names[0], points=0)
    return {"ends": found.conf_int(), "printed": float(found.summary().tables[0][1][1].data)}


@answer(
    "posterior_means simulation_error",
    "parameters",
    "likelihood",
    "shocks",
    "weights",
    "cases",
    when=is_mixed,
)
def random_coefficients(fit):
    return [fit.results.posterior_means(), fit.results.simulation_error(replications=2)]


def has_classes(fit):
    return fit.study.kind == "LatentClassLogit"


@answer("class_shares", when=has_classes)
def class_shares(fit):
    return [effect(fit.results.class_shares(data)) for data in (None, fit.study.baseline)]


@answer("posterior_classes", "cases", "observations", when=has_classes)
def posterior_classes(fit):
    return fit.results.posterior_classes(fit.study.data)


@answer("for_class", "labels", when=has_classes)
def one_class(fit):
    own = fit.results.for_class(2)
    return [
        effect(own.shares(fit.study.summed_data)),
        effect(own.elasticities("z", fit.study.baseline)),
    ]


@answer(
    "given_choices",
    "labels",
    "observations",
    "shocks",
    "cases",
    when=lambda fit: "panel" in fit.study.options,
)
def known_choosers(fit):
    study, table = fit.study, fit.study.table
    known = fit.results.given_choices(study.new_form(table[table["case"] % 3 < 2]))
    later = study.new_form(table[table["case"] % 3 == 2])
    found = [effect(known.shares(study.baseline)), known.evaluate(later)["llf_per_choice"]]
    if has_cost(fit):
        found.append(effect(known.wtp("price", study.baseline, columns=["x"])))
        found.append(known.welfare(study.policy, cost="price", data=study.baseline).mean())
    return found


@answer("shocks", "labels", "shocks")
def shocks(fit):
    u = fit.scale * np.array([0.0, 0.4, -0.3, 1.0])
    return [fit.results.shocks.probabilities(u), fit.results.shocks.surplus(u) / fit.scale]


# By case.


@answer("predict alternatives", by_case=True)
def probabilities(fit):
    results, study = fit.results, fit.study
    own = None if study.is_lazy else study.data
    found = {
        "own": fit.summed(results.predict(own)),
        "model": fit.summed(results.model.predict(results.params, own)),
        "alternatives": len({study.plain_labels.get(a, a) for a in results.model.alternatives}),
    }
    if has_cost(fit):
        found["policy"] = fit.summed(results.predict(study.policy))
    return found


@answer("predict surplus", "unit", by_case=True)
def utilities(fit):
    results, data = fit.results, fit.study.data
    best = results.predict(data, which="utility").max(axis=1)
    return {"best": best / fit.scale, "surplus": results.surplus(data) / fit.scale}


@answer("selection_terms", "labels", by_case=True)
def selection_terms(fit):
    results, data = fit.results, fit.study.data
    return [
        results.selection_terms(data) / fit.scale,
        results.selection_terms(data, correction="lee", alternative="c"),
    ]


@answer("conditional_means selection_terms", "labels", "choices", by_case=True, when=has_one_choice)
def given_the_choice(fit):
    results, data = fit.results, fit.study.data
    return [
        results.conditional_means(data) / fit.scale,
        results.selection_terms(data, correction="dmf1"),
    ]


@answer("simulate", "slots", "cases", "shocks", "labels")
def simulated_choices(fit):
    return fit.results.simulate(fit.study.data, seed=3).map(ord)


@answer("simulate", "shocks", "labels", "ids", by_case=True)
def choices_under_common_shocks(fit):
    return fit.results.simulate(fit.study.baseline, seed=3, common=True).map(ord)


@answer("pred_table", "labels", "weights", "data")
def hits(fit):
    return fit.results.pred_table()


@answer("add_alternative", "labels", when=has_cost)
def new_alternative(fit):
    study = fit.study
    twin = study.table[study.table["alt"] == "b"].assign(alt="e")
    wider = study.new_form(pd.concat([study.table, twin], ignore_index=True))
    same, worse = (
        fit.results.add_alternative("e", like="b", shift=shift * fit.scale).shares(wider)
        for shift in (0.0, -0.2)
    )
    # A shift is taken as known in the fit's own unit, so the errors after one depend on the unit.
    return [effect(same), worse.estimate]


# Checks and forecasts.


@answer("evaluate", "labels", "observations")
def predictive_figures(fit):
    return fit.results.evaluate(fit.study.data).drop("llf")


@answer("compare evaluate", "weights", "observations")
def comparison(fit):
    table = gl.compare({"fit": fit.results}, fit.study.baseline)
    return table[["n_params", "llf", "aic", "bic", "holdout_llf", "holdout_rho_squared"]]


@answer("cross_validate", "data", "shocks", when=lambda fit: fit.study.kind == "MNLogit")
def held_out_villages(fit):
    # A saved fit lacks the column, and an expanded table numbers its copies from 1000.
    cases = case_numbers(fit.results.predict())
    found = fit.results.model.cross_validate(2, groups=cases % 1000 // 6)
    return found[["nobs", "llf_per_choice"]]


@answer("calibrate", "labels")
def calibrated_forecast(fit):
    study = fit.study
    moved = fit.results.calibrate({"a": 0.1, "b": 0.4, "c": 0.3, "d": 0.2}, study.data)
    return effect(moved.shares(study.policy))


# Effects.


def effect(found):
    return {"estimate": found.estimate, "bse": found.bse}


@answer("shares")
def total_shares(fit):
    return fit.summed(fit.results.shares(fit.study.summed_data).estimate.to_frame().T)


@answer(
    "shares Effect.estimate Effect.bse Effect.tvalues Effect.pvalues Effect.margeff "
    "Effect.margeff_se Effect.conf_int Effect.summary_frame Effect.summary",
    "labels",
    when=has_cost,
)
def changes_in_shares(fit):
    change = fit.results.shares(fit.study.summed_policy, baseline=fit.study.baseline)
    return {
        **attributes(change, "estimate bse tvalues pvalues margeff margeff_se"),
        "intervals": change.conf_int(0.1),
        "frame": change.summary_frame(),
        "printed": [round(float(row[1].data), 2) for row in change.summary().tables[0][1:]],
        "alone": fit.results.shares(fit.study.policy).estimate,
    }


@answer("share_curve", "labels")
def share_curves(fit):
    results, data = fit.results, fit.study.summed_data
    found = [effect(results.share_curve("z", [-1.0, 1.0], data))]
    if has_cost(fit):
        found.append(effect(results.share_curve("price", [1.5], data, alternative="c")))
    return found


@answer("elasticities diversion_ratios", "labels", when=has_cost)
def elasticities(fit):
    results, data = fit.results, fit.study.summed_data
    return [
        effect(results.elasticities("price", data)),
        effect(results.elasticities("price", data, at="mean")),
        effect(results.elasticities("x", data, own=True)),
        effect(results.diversion_ratios("x", data)),
    ]


@answer("elasticities", "labels", by_case=True)
def elasticities_by_case(fit):
    return effect(fit.results.elasticities("z", fit.study.data, at="each"))


@answer("get_margeff", "labels")
def marginal_effects(fit):
    used = fit.study.formula
    columns = [name for name in ("x", "grade", "w", "z") if name in used]
    ways = {"overall": {"dummy": True}, "mean": {}, "median": {"method": "eyex"}}
    return {
        at: effect(
            fit.results.get_margeff(at, data=fit.study.summed_data, columns=columns, **options)
        )
        for at, options in ways.items()
    }


@answer("wtp Effect.conf_int", when=has_cost)
def willingness_to_pay(fit):
    results, data = fit.results, fit.study.data
    columns = [name for name in ("x", "w", "sale", "grade") if name in fit.study.attributes]
    mean = results.wtp("price", data, columns=columns)
    method = "delta" if "price[2]" in results.all_params else "fieller"
    groups = results.wtp("price", fit.study.baseline, columns=["x"], by="nest")
    return {
        "mean": effect(mean),
        "fieller": mean.conf_int(method=method),
        "groups": [effect(groups), groups.conf_int(method=method)],
    }


@answer("wtp", "unit", "labels", when=has_cost)
def constants_in_money(fit):
    return fit.results.wtp("price", fit.study.data).summary_frame().filter(like="[", axis=0)


@answer("wtp", "cases", when=lambda fit: has_cost(fit) and not is_mixed(fit))
def median_willingness_to_pay(fit):
    return effect(fit.results.wtp("price", fit.study.data, columns=["x"], quantile=0.5))


# Welfare.


@answer(
    "welfare WelfareResults.mean WelfareResults.std WelfareResults.logsum WelfareResults.cdf "
    "WelfareResults.quantile",
    by_case=True,
    when=has_cost,
)
def welfare_by_case(fit):
    found = fit.welfare
    return [found.mean(), found.std(), found.logsum(), found.cdf(-0.3), found.quantile(0.2)]


@answer(
    "WelfareResults.atoms WelfareResults.joint_cdf WelfareResults.mean",
    "labels",
    by_case=True,
    when=has_cost,
)
def welfare_by_alternative(fit):
    return [*fit.welfare.atoms(), fit.welfare.joint_cdf(-0.3), fit.welfare.mean("before")]


@answer("WelfareResults.pdf", by_case=True, when=has_cost)
def welfare_density(fit):
    return fit.welfare.pdf(-0.3)


@answer("WelfareResults.joint_pdf", "labels", by_case=True, when=has_cost)
def welfare_joint_density(fit):
    return fit.welfare.joint_pdf(-0.3)


@answer("WelfareResults.transitions WelfareResults.compensated_shares", "labels", when=has_cost)
def transitions(fit):
    return [fit.summed_welfare.transitions(), fit.summed_welfare.compensated_shares()]


# The errors are one-sided differences, whose own error depends on the parameters' form.
@answer("WelfareResults.population WelfareResults.summary", when=has_cost, tolerance=2e-4)
def population(fit):
    cases = case_numbers(fit.welfare.mean())
    table = pd.concat([fit.summed_welfare.population(), fit.welfare.population(cases % 1000 < 100)])
    table[["total", "total_se"]] = table[["total", "total_se"]].div(table.pop("weight"), axis=0)
    return {
        "table": table.drop(columns=["gain_se", "lose_se"]),
        "printed": round(float(fit.summed_welfare.summary().tables[0][1][1].data), 2),
    }


@answer("WelfareResults.population", "unit", when=has_cost, tolerance=2e-4)
def errors_of_the_shares_who_gain(fit):
    return fit.summed_welfare.population()[["gain_se", "lose_se"]]


@answer("welfare", when=has_cost, by_case=True)
def equivalent_variation(fit):
    study = fit.study
    return fit.results.welfare(study.policy, cost="price", data=study.data, measure="ev").mean()

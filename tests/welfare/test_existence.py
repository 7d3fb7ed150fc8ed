"""Means and variances are refused where the distribution of the coefficients leaves none."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import gevlogit as gl
from tests.partitions import split
from tests.support import build, recorded
from tests.welfare.brute_force import assert_share
from tests.welfare.test_refusals import reloaded
from tests.welfare.test_results import wide

LOG, ROOT = "np.log(income - price)", "np.sqrt(income - price)"
BOUNDED = "I(-1 / (income - price))"
POLICIES = {
    "dearer": lambda t: t.assign(price=t["price"] + (t["alt"] == "a")),
    "better": lambda t: t.assign(x=t["x"] + (t["alt"] == "a")),
    "worse": lambda t: t.assign(x=t["x"] - (t["alt"] == "a")),
    "closed": lambda t: t[t["alt"] != "a"],
}


def mixed(table, money, distributions, seed=0, draws=16, **options):
    """A model at given values, with each random term's distribution, mean and spread."""
    fixed = {"x": 1.0, money: -1.0 if money == "price" else 12.0, **options.pop("fixed", {})}
    for name, (_, mean, sd) in distributions.items():
        fixed |= {name: mean, f"sd[{name}]": sd}
    random = {name: distribution for name, (distribution, _, _) in distributions.items()}
    formula = f"choice ~ x + {money} + w | 0"
    with recorded():
        return build(
            "MixedLogit",
            table,
            formula,
            random=random,
            fixed=fixed,
            draws=draws,
            seed=seed,
            **options,
        ).fit()


def n_moments(welfare):
    """How many of the mean and the variance it gives."""
    count = 0
    for moment in (welfare.mean, welfare.std):
        try:
            assert np.isfinite(moment()).all()
        except gl.DataError:
            break
        count += 1
    return count


@pytest.mark.parametrize(
    ("money", "distributions", "policy", "measure", "expected"),
    [
        ("price", {"price": ("normal", -1, 0.01)}, "better", "cv", 0),
        ("price", {"price": ("normal", -1, 0.01)}, "closed", "ev", 0),
        ("price", {"price": ("normal", -1, 0.01)}, "dearer", "cv", 2),
        ("price", {"price": ("normal", -1, 0)}, "closed", "cv", 2),
        ("price", {"price": ("uniform", -1, 0.5)}, "better", "cv", 2),
        ("price", {"price": ("uniform", -1, 3**-0.5)}, "better", "cv", 0),
        ("price", {"price": ("triangular", -1, 6**-0.5)}, "better", "cv", 1),
        ("price", {"price": ("triangular", -1, 0.41)}, "better", "cv", 0),
        ("price", {"price": ("-lognormal", 0, 1), "x": ("lognormal", 0, 1)}, "closed", "cv", 2),
        (LOG, {LOG: ("lognormal", 3, 0.1)}, "closed", "cv", 0),
        (LOG, {LOG: ("lognormal", 3, 0.1)}, "closed", "ev", 2),
        (LOG, {LOG: ("lognormal", 3, 0.1)}, "worse", "cv", 0),
        (LOG, {LOG: ("lognormal", 3, 0.1)}, "better", "cv", 2),
        (LOG, {LOG: ("lognormal", 3, 0.1)}, "better", "ev", 0),
        (LOG, {LOG: ("lognormal", 3, 0.1)}, "dearer", "cv", 2),
        (LOG, {LOG: ("normal", 12, 0.1)}, "better", "cv", 0),
        (LOG, {LOG: ("uniform", 12, 11.1 / 3**0.5)}, "closed", "cv", 0),
        (LOG, {LOG: ("uniform", 12, 10.5 / 3**0.5)}, "closed", "cv", 1),
        (LOG, {LOG: ("uniform", 12, 9.5 / 3**0.5)}, "closed", "cv", 2),
        (LOG, {LOG: ("uniform", 12, 11.1 / 3**0.5)}, "worse", "cv", 2),
        (LOG, {"x": ("normal", 1, 1)}, "closed", "cv", 2),
        (LOG, {"x": ("lognormal", 0, 0.5)}, "closed", "cv", 0),
        (ROOT, {ROOT: ("lognormal", 2, 0.5)}, "closed", "cv", 2),
        (ROOT, {ROOT: ("triangular", 6, 6**0.5)}, "closed", "cv", 0),
        (BOUNDED, {"x": ("normal", 0.01, 0.01)}, "worse", "cv", 0),
        (BOUNDED, {"x": ("uniform", 0.01, 0.01)}, "worse", "cv", 2),
    ],
)
def test_which_moments_exist(table, money, distributions, policy, measure, expected):
    fit, old = mixed(table[:200], money, distributions), table[:5].assign(x=[2.0, 1, 0, 0, 0])
    column = {"cost": "price"} if money == "price" else {"income": "income"}
    with recorded():
        welfare = fit.welfare(POLICIES[policy](old), data=old, measure=measure, tol=1e-5, **column)
        assert n_moments(welfare) == expected
    assert ("does not exist" in welfare.summary().extra_txt) == (expected < 2)


def test_a_nest_mate_thins_the_tail(table):
    """The power is the least coefficient, 0.9, over the nest's scale."""
    distributions = {LOG: ("uniform", 12, 11.1 / 3**0.5)}
    fit = mixed(table[:200], LOG, distributions, nests={"n": ["a", "b"]}, fixed={"sigma[n]": 0.6})
    old = table[:5]
    for closed, expected in ((["a"], 1), (["a", "b"], 0)):
        with recorded():
            welfare = fit.welfare(old[~old["alt"].isin(closed)], data=old, income="income")
            assert n_moments(welfare) == expected


def test_a_normal_cost_keeps_all_but_the_moments(table):
    fit = mixed(table[:200], "price", {"price": ("normal", -1, 0.6)}, draws=512)
    old = table[:10]
    new = old[(old["alt"] != "a") | (old["case"] == 1)]
    with pytest.warns(UserWarning, match="wrong sign|does not exist in 1 of 2 cases"):
        welfare = fit.welfare(new, cost="price", data=old)
    for ask in (welfare.mean, welfare.std, welfare.logsum, lambda: welfare.mean("before")):
        with pytest.raises(gl.DataError, match=r"does not exist.*'-lognormal'.*quantile"):
            ask()
    by_case = welfare.population([0, 1])
    assert by_case.loc[0, ["mean", "mean_se", "total", "total_se", "logsum"]].isna().all()
    assert by_case.loc[1, "mean"] == 0

    rng = np.random.default_rng(0)
    slope = rng.normal(-1, 0.6, (30_000, 1))
    u = (wide(old, "x") + fit.params["w"] * wide(old, "w"))[0] + slope * wide(old, "price")[0]
    u += rng.gumbel(size=u.shape)
    change = u[:, 1:].max(axis=1) - u.max(axis=1)
    assert_share(welfare.cdf(-0.5)[0], change / -slope[:, 0] <= -0.5)
    assert_share(by_case.loc[0, "lose"], change < 0)

    welfare.plot()
    pyplot.close("all")
    for copy in (welfare, reloaded(welfare), reloaded(welfare, remove_data=True)):
        assert "mean of compensating variation does not exist" in copy.summary().extra_txt
        assert "wrong sign in" in copy.summary().extra_txt
        with pytest.raises(gl.DataError, match="does not exist"):
            copy.mean()


def test_a_rise_in_price_has_a_mean_under_a_normal_cost(table):
    fit = mixed(table[:200], "price", {"price": ("normal", -1, 0.6)}, draws=512)
    old = table[:5]
    with pytest.warns(EstimationWarning, match="wrong sign"):
        welfare = fit.welfare(POLICIES["dearer"](old), cost="price", data=old)
    rest, prices = (wide(old, "x") + fit.params["w"] * wide(old, "w"))[0], wide(old, "price")[0]

    def integrand(slope):
        logsums = [special.logsumexp(rest + slope * p) for p in (prices, prices + np.eye(5)[0])]
        return (logsums[0] - logsums[1]) / slope * stats.norm.pdf(slope, -1, 0.6)

    assert_allclose(welfare.mean(), integrate.quad(integrand, -6, 4.1)[0], rtol=2e-3)


def test_a_lognormal_cost_is_the_remedy(table):
    fit = mixed(table[:200], "price", {"price": ("-lognormal", 0, 0.4)}, draws=256)
    welfare = fit.welfare(table[:5].assign(x=table["x"] + 1), cost="price", data=table[:5])
    assert_allclose(welfare.mean(), np.exp(0.4**2 / 2), rtol=2e-3)


@pytest.mark.parametrize(("sd", "expected"), [(0.2, 2), (0.3, 0)])
def test_the_support_in_each_class_counts(table, sd, expected):
    fixed = {"price[1]": -2, "sd[price][1]": 0.3, "price[2]": -0.5, "sd[price][2]": sd}
    options = {"classes": 2, "random": {"price": "uniform"}, "draws": 4, "fixed": fixed}
    with recorded():
        model = gl.LatentClassLogit.from_formula(
            "choice ~ x + price | 0", table[:500], case="case", alt="alt", **options
        )
        fit = model.fit(restarts=0, maxiter=0)
        assert n_moments(fit.welfare(POLICIES["better"](table[:500]), cost="price")) == expected


def test_on_dask_the_refusal_is_the_whole_tables(table):
    old = table[:200]
    fit = mixed(old, "price", {"price": ("normal", -1, 0.01)})
    new = old[(old["alt"] != "a") | (old["case"] < 30)]
    results = []
    for after, before in ((new, old), (split(new, [100]), split(old, [100]))):
        with pytest.warns(ValueWarning, match="does not exist in 10 of 40 cases"):
            results.append(fit.welfare(after, cost="price", data=before))
    in_memory, lazy = results
    for copy in (lazy, reloaded(lazy)):
        assert str(copy.summary()) == str(in_memory.summary())
        with pytest.raises(gl.DataError, match="does not exist"):
            copy.mean()


@pytest.mark.parametrize(
    ("terms", "options", "expected"),
    [
        ("price | 0", {"random": {"price": "normal"}, "fixed": {"sd[price]": 0.1}}, 0),
        (
            "price + x",
            {"random": {"price": "normal"}, "fixed": {"sd[price]": 0.1}, "outside": "e"},
            0,
        ),
        ("price + x", {"random": {"price": "-lognormal"}, "scale_by": "z"}, 2),
        ("price + x", {"random": {"price": "lognormal", "x": "normal"}, "numeraire": "price"}, 2),
        # A fixed term of the other sign takes a lognormal coefficient across zero.
        (
            "price + price:I(z > 0) + x",
            {
                "random": {"price": "-lognormal"},
                "fixed": {"sd[price]": 0.2, "price:I(z > 0)[T.True]": 0.01},
            },
            0,
        ),
    ],
)
def test_a_withdrawal_under_other_specifications(table, terms, options, expected):
    with recorded():
        fit = build("MixedLogit", table[:500], f"choice ~ {terms}", draws=8, **options).fit()
        for known in (fit, fit.given_choices()):
            welfare = known.welfare(POLICIES["closed"](table[:20]), cost="price", data=table[:20])
            assert n_moments(welfare) == expected

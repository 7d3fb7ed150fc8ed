"""Many correlated coefficients: their nodes, their order in a search, and singular covariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gevlogit as gl
from gevlogit.estimation._search import _coordinates
from gevlogit.estimation._search._pivoting import Factor
from gevlogit.specification._integration_rules import is_spherical, normal_rule
from tests.support import LONG, choose, differences, grid, recorded


def study(n_choosers, n_choices, cholesky, seed=0):
    """Simulated choices among three alternatives, by choosers with these correlated tastes."""
    size = len(cholesky)
    table, rng = grid(n_choosers * n_choices, list("abc"), seed), np.random.default_rng([seed, 3])
    table["person"], names = table["case"] // n_choices, [f"x{k}" for k in range(size)]
    table[names] = rng.normal(size=(len(table), size))
    tastes = 0.5 + rng.normal(size=(n_choosers, size)) @ np.transpose(cholesky)
    utility = (table[names] * tastes[table["person"]]).sum(axis=1) - table["price"]
    return choose(table, utility, seed=seed), names


def model_of(table, names, random=None, **options):
    return gl.MixedLogit.from_formula(
        f"choice ~ price + {' + '.join(names)} | 0",
        table,
        **LONG,
        panel="person",
        random=dict.fromkeys(names, "normal") | (random or {}),
        correlated=True,
        **options,
    )


@pytest.mark.parametrize(("size", "n"), [(5, 256), (12, 256), (20, 1472)])
def test_a_spherical_rule_integrates_a_normal_law(size, n):
    assert is_spherical(size, n)
    rule = normal_rule(size, n, 0, np.arange(200))
    z, weights = rule[:-1], np.exp(rule[-1])
    assert_allclose((z[0] * z[1] ** 2 * weights).sum(axis=1), 0, atol=1e-14)
    assert_allclose(
        np.einsum("pr,qr,r->pq", z[:, 0], z[:, 0], weights[0]), np.eye(size), atol=1e-12
    )
    # All choosers would share an error in a function of the radius.
    radial = weights[0] @ (1 / (2 + (z[:, 0] ** 2).sum(axis=0)))
    assert_allclose(radial, stats.chi2(size).expect(lambda s: 1 / (2 + s)), rtol=1e-4)
    # Their other errors cancel, and in a quartic are far below those of independent pairs.
    quartics = (z[0] ** 4 * weights).sum(axis=1)
    assert abs(quartics.mean() - 3) < 4 * quartics.std() / np.sqrt(200)
    assert quartics.std() < 0.4 * np.sqrt(96 / (n / 2))


#: The first coefficient varies least, and the last most.
POORLY_ORDERED = np.diag([0.5, 0.5, 0.6, 0.7, 1.3]) + np.tri(5, k=-1) * [0.4, -0.2, 0.3, 0.2, 0]


def test_another_order_gives_the_same_covariance_and_its_derivative():
    factor = Factor.of(model_of(*study(5, 3, np.eye(4)))._model.problem)
    other, x = factor.in_order([2, 0, 3, 1]), np.random.default_rng(0).uniform(0.3, 1, 15)
    covariances = [
        (matrix := one.problem.tastes.cholesky(one.problem.coordinates.to_full(point))) @ matrix.T
        for one, point in ((factor, x), (other, factor.point_for(other, x)))
    ]
    assert_allclose(*covariances)
    expected = differences(lambda x: factor.point_for(other, x), x)
    assert_allclose(factor.jacobian_for(other, x, rank=4), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cov_type"),
    [({}, "nonrobust"), ({"numeraire": "price", "random": {"x0": "lognormal"}}, "HC0")],
)
def test_a_search_in_another_order_reports_the_declared_factor(options, cov_type, monkeypatch):
    model = model_of(*study(80, 20, POORLY_ORDERED), draws=256, **options)
    orders, pivoted = [], Factor.pivoted

    def watched(factor, x):
        orders.append((result := pivoted(factor, x))[0].order)
        return result

    monkeypatch.setattr(Factor, "pivoted", watched)
    fit = model.fit(cov_type=cov_type, restarts=0)
    assert orders[-1] != list(range(5))
    assert fit.llf == pytest.approx(model.loglike(fit.params), rel=1e-12)
    assert_allclose(fit.maxima.iloc[0, 3:].loc[fit.params.index].astype(float), fit.params)
    assert (fit.simulation_error(replications=2) / fit.bse).max() < 0.1

    monkeypatch.setattr(Factor, "is_poorly_ordered", lambda factor, x: False)
    plain = model.fit(fit.params, cov_type=cov_type)
    assert_allclose(fit.params / plain.bse, plain.params / plain.bse, atol=0.05)
    assert_allclose(fit.bse, plain.bse, rtol=0.05)


def test_a_search_passes_through_a_spread_of_zero():
    """From this start the way to the maximum crosses chol[x0,x0] = 0."""
    model = model_of(*study(80, 8, [[0.8, 0], [0.9, 0.5]]), draws=16)
    start = {"chol[x0,x0]": 0.05, "chol[x1,x0]": -1.0, "chol[x1,x1]": 0.5}
    with recorded():
        fit, other = model.fit(), model.fit(start)
    assert other.converged
    assert_allclose(other.params, fit.params, atol=1e-6)
    assert_allclose(model.score(other.params), 0, atol=1e-6)


def test_a_singular_covariance_ends_in_few_passes_and_says_so(monkeypatch):
    hessians, evaluate = [], _coordinates.evaluate

    def watched(likelihood, *rest):
        hessians.append(likelihood.tastes.n_nodes * (rest[-1] == 2))
        return evaluate(likelihood, *rest)

    monkeypatch.setattr(_coordinates, "evaluate", watched)
    cholesky = np.zeros((8, 8))
    cholesky[:, :2] = np.random.default_rng(1).normal(scale=0.5, size=(8, 2))
    with recorded() as warned:
        fit = model_of(*study(40, 10, cholesky)).fit()
    assert fit.converged
    assert sum(hessians) < 4000
    assert any("chol[x7,x7] is on its bound of 0" in str(one.message) for one in warned)
    last_columns = ["chol[x6,x6]", "chol[x7,x6]", "chol[x7,x7]"]
    assert (fit.params[last_columns] == 0).all()
    assert fit.bse[last_columns].isna().all()
    assert fit.bse.filter(regex=r"^x|,x0\]").notna().all()
    assert fit.llf == pytest.approx(fit.model.loglike(fit.params), rel=1e-12)


def test_a_chooser_with_huge_utilities_gets_nodes_on_their_posterior():
    """Under the population's tastes these choices are all but impossible."""
    table, names = study(12, 9, 3 * np.eye(4), seed=2)
    table[names[0]] *= 60
    params = np.append([-1, -4, 0.5, 0.5, 0.5], 3 * np.eye(4)[np.tril_indices(4)])
    few, many = (model_of(table, names, draws=n).loglikeobs(params) for n in (256, 16_384))
    assert_allclose(few, many, atol=0.2)

"""Optimisers, starting values and maxima on the edge."""

import _thread
import signal
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import gevlogit as gl
from gevlogit.estimation._likelihood import Evaluation, Sums
from gevlogit.shocks import NestedGEV, OrderedGEV
from tests.crossing import crossed, slow
from tests.support import (
    KINDS,
    TRAVEL,
    assert_same_fit,
    build,
    choose,
    clean_fit,
    grid,
    recorded,
)

FORMULA = "choice ~ gcost + wait | income"


@pytest.mark.parametrize("unit", [{}, {"numeraire": "wait"}])
def test_a_scale_above_its_parent(unit, travel):
    nests = {"apart": ["air", "car"], "public": ["train", "bus"]}
    model = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests=nests, **unit)
    with pytest.warns(gl.RUMWarning, match=r"sigma\[apart\].*rum=True"):
        loose = model.fit()
    assert_allclose(loose.predict().sum(axis=1), 1)
    for call in (
        loose.surplus,
        loose.selection_terms,
        loose.conditional_means,
        lambda: loose.shocks,
    ):
        with pytest.raises(ValueError, match=r"sigma\[apart\].*rum=True"):
            call()
    with pytest.warns(EstimationWarning, match=r"sigma\[apart\] = delta"):
        held = model.fit(rum=True)
    without = gl.NestedLogit.from_formula(
        FORMULA, travel, **TRAVEL, nests={"public": nests["public"]}, **unit
    ).fit()
    assert held.params["sigma[apart]"] == held.all_params["delta"]
    assert_allclose(held.bse.drop("sigma[apart]"), without.bse, rtol=1e-6)
    assert_allclose(held.surplus(), without.surplus(), atol=1e-5)


def test_a_scale_that_runs_to_zero():
    with recorded() as caught:
        fit = gl.OGEV.from_formula("PID ~ selfLR + educ + income", gl.datasets.load_anes96()).fit(
            restarts=0
        )
    assert ["sigma runs to 0" in str(w.message) for w in caught] == [True]
    assert "sigma runs to 0" in str(fit.summary())
    assert list(fit.params.index[fit.bse.isna()]) == ["sigma"]
    assert np.isfinite(fit.wald_test_terms().table["statistic"]).all()


def test_a_weight_on_the_edge_is_exactly_zero():
    table = grid(1500, seed=1)
    table = choose(table, table["x"], OrderedGEV(5, [0.5, 0.5], 0.2), seed=1)
    options = {"formula": "choice ~ x | 0", "window": 2, "window_weights": "free"}
    with recorded() as caught:
        fit = build("OGEV", table, **options).fit()
    weights = fit.all_params.filter(like="W[")
    (edge,) = weights.index[weights == 0]
    assert any(f"{edge} is on its bound of 0" in str(w.message) for w in caught)
    assert fit.converged
    assert_allclose(
        fit.llf, build("OGEV", table, "choice ~ x | 0", window_weights="free").fit().llf
    )


def test_stopping_early_is_reported(kind):
    with recorded() as caught:
        fit = clean_fit(kind).model.fit(maxiter=1)
    assert ConvergenceWarning in [w.category for w in caught]
    assert not fit.mle_retvals["converged"]
    assert "did not converge" in str(fit.summary())
    assert_allclose(fit.llf, fit.model.loglike(fit.params))


@pytest.mark.parametrize(
    "method", ["bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize"]
)
def test_the_names_of_statsmodels_optimisers_are_taken(method):
    assert_same_fit(clean_fit("MNLogit").model.fit(method=method), clean_fit("MNLogit"))


@crossed(3, always=[300.0], kind=KINDS, size=[0.0, 5.0, 300.0])
def test_wild_starting_values(kind, size):
    clean = clean_fit(kind)
    start = dict(zip(clean.params.index[:10], size * np.cos(np.arange(10)), strict=True))
    # Latent classes have several maxima, and search from a given start alone unless told.
    restarts = 3 if kind == "LatentClassLogit" else None
    assert_same_fit(clean.model.fit(start_params=start, restarts=restarts), clean)


@pytest.mark.parametrize("kind", ["MNLogit", "NestedLogit", slow("OGEV")])
def test_a_large_sample_gives_one_answer_for_any_threads_with_or_without_a_pilot(kind, switch):
    switch(block_cells=4000)
    switch(pilot_cases=800)
    table = grid(5000)
    table["rare"] = table["w"] * table["case"].isin(range(20))
    table = choose(table, table["x"] - table["price"], NestedGEV([[0, 1], [2, 3, 4]], 0.5))
    for formula in ("choice ~ x + price | z", "choice ~ x + rare"):
        model = build(kind, table, formula)
        one, many = (model.fit(threads=n, cov_type="HC0", restarts=1) for n in (1, 3))
        assert one.llf == many.llf
        assert one.cov_params().equals(many.cov_params())
        assert_same_fit(one, model.fit(start_params={"x": 0.0}, cov_type="HC0"))


def test_progress_and_disp(capsys):
    clean_fit("MNLogit").model.fit(progress=True, disp=True)
    out, err = capsys.readouterr()
    assert "Converged after" in out
    assert "Fitting MNLogit" in err


def test_no_iterations_with_a_numeraire(table):
    with pytest.warns(ConvergenceWarning):
        assert build("MNLogit", table, numeraire="price").fit(maxiter=0).params["sigma"] > 0


@pytest.fixture
def interruptible():
    """A job that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_abandons_the_pass(threads, monkeypatch, switch):
    switch(block_cells=1)
    table = grid(6400)
    model, calls = build("MNLogit", choose(table, table["x"])), []

    def interrupted(self, order, block):
        calls.append(block)
        # By then the threads have started, so that the interrupt finds the fit waiting for them.
        if len(calls) > 20 and block is calls[20]:
            _thread.interrupt_main()
        time.sleep(0.01)
        return Sums(0.0)

    monkeypatch.setattr(Evaluation, "sums", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(start_params=np.zeros(10), threads=threads)
    assert len(calls) < len(model._model.problem.source.blocks) == 200

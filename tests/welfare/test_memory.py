"""Working memory is bounded by batches, which change no answer, and what cannot fit is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gevlogit as gl
from gevlogit.shocks import CustomGEV, Gumbel, Independent, OrderedGEV
from gevlogit.welfare import compensating_variation
from tests.support import build, recorded
from tests.welfare.test_results import CURVED, policy


def dearer(shape):
    """The logit's shares before every price rises by a sum of its own, and the variation."""
    before, rise = np.random.default_rng(0).normal(size=(2, *shape))
    cv = compensating_variation(Gumbel(), before, lambda y: before + y[..., None] - rise**2, 0)
    return Gumbel().probabilities(before), cv


def peak(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1] / 8
    finally:
        tracemalloc.stop()


def test_transitions_take_memory_as_the_square_of_the_alternatives(switch):
    switch(welfare_blocks_kept=0, entries_at_once=2**12)
    shares, cv = dearer((70,))
    pairs, numbers = peak(cv.transitions)
    assert_allclose(pairs.sum(axis=1), shares, atol=1e-9)
    assert numbers < 150 * 70**2


def test_labelled_transitions_take_little_more_than_the_limit_counts(table, switch):
    """The refusal counts four copies of the answer by case, in half the memory."""
    fit, rng = build("MNLogit", table, f"{CURVED} | 0").fit(), np.random.default_rng(0)
    old = pd.DataFrame({"case": np.arange(60).repeat(80), "alt": np.tile(np.arange(80), 60)})
    old = old.assign(x=rng.normal(size=len(old)), price=rng.uniform(1, 3, len(old)), income=15.0)
    w = fit.welfare(old.assign(price=1.1 * old["price"]), income="income", data=old)
    switch(entries_at_once=2**14)
    pairs, numbers = peak(lambda: w.transitions(by_case=True))
    means = pairs.groupby("before").mean()
    assert_allclose(means, w.transitions().loc[means.index], atol=1e-15)
    assert numbers < 8 * pairs.size


@pytest.mark.parametrize("shocks", [Gumbel(), OrderedGEV(60, [0.5, 0.5], 0.4)])
def test_a_jacobian_takes_little_more_than_its_result(shocks, switch):
    u = np.random.default_rng(0).normal(size=(40, 60))
    expected = shocks.jacobian(u)
    switch(welfare_blocks_kept=0, entries_at_once=2**12)
    switch(array_block_entries=2**12)
    jacobian, numbers = peak(lambda: shocks.jacobian(u))
    assert_allclose(jacobian, expected, rtol=1e-13)
    assert numbers < 1.3 * expected.size


def test_batches_change_no_jacobian_of_independent_shocks(switch):
    switch(welfare_blocks_kept=0, entries_at_once=50)
    u = np.random.default_rng(0).normal(size=(2, 4))
    assert_allclose(Independent(stats.gumbel_r()).jacobian(u), Gumbel().jacobian(u), atol=1e-10)


@pytest.mark.parametrize("quality", [0.0, 1.0])
@pytest.mark.parametrize("measure", ["cv", "ev"])
def test_batches_change_no_answer(table, measure, quality, switch):
    with recorded():
        fit = build(
            "MixedLogit", table.assign(n=1 + table["case"] % 2), CURVED, draws=4, freq_weights="n"
        ).fit()
    old = table[:10].assign(n=1 + table["case"] % 2)
    new = policy(old).assign(x=lambda t: old["x"] + quality * (t["alt"] == "c"))

    def answers():
        with recorded():
            w = fit.welfare(new, income="income", data=old, measure=measure)
        pooled = [w.transitions(), w.transitions(compensated=False)]
        return [*pooled, w.mean("both"), w.mean("before"), w.joint_cdf(-0.4), w.joint_pdf(-0.4)]

    whole = answers()
    switch(welfare_blocks_kept=0, entries_at_once=75)
    for in_batches, expected in zip(answers(), whole, strict=True):
        assert_allclose(in_batches, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Gumbel().jacobian(np.zeros((2000, 100))),
        lambda: Gumbel().jacobian(np.zeros(2000)),
        lambda: Gumbel().rvs(10**5, n_alternatives=100),
        lambda: Independent(stats.norm()).jacobian(np.zeros(1500)),
        lambda: CustomGEV(lambda y: y.sum(axis=-1), 100),
        lambda: dearer((8000, 15))[1].transitions(),
        lambda: dearer((8000, 15))[1].joint_cdf(0),
        lambda: dearer((1000,))[1].transitions(compensated=False),
        lambda: dearer((2000, 2))[1].cdf(np.zeros((1000, 1))),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(call, switch):
    switch(usable_memory=lambda: 10**8)
    with pytest.raises(gl.DataError, match=r"would be .* numbers, .* over the limit"):
        call()

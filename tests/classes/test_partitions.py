"""Latent classes and known choosers answer for a Dask DataFrame as for its rows in memory."""

import dask
import pytest
from pandas.testing import assert_frame_equal

from tests.classes.support import fitted, table
from tests.effects.support import assert_as_in_memory, said
from tests.estimation.test_dask import split

CUTS = [602, 1201]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("who", ["all", "known", "a class"])
@pytest.mark.parametrize("variant", ["plain", "random money", "curved"])
def test_effects_and_welfare(variant, who):
    fit, data = fitted(variant), table()
    if who != "all":
        # The last partition holds no known chooser.
        known = data[data["person"] < 40]
        fit = said(fit.given_choices, known)[0] if who == "known" else fit.for_class(2)
    frame = split(data, CUTS)
    calls = [fit.shares, lambda t: fit.elasticities("price", t), lambda t: fit.get_margeff(data=t)]
    calls += [lambda t: fit.get_margeff("mean", data=t)] * (who != "known")
    for call in calls:
        assert_as_in_memory(call, frame, data)
    first = data["alt"] == "a"
    policy = data.assign(price=data["price"] + first, x=data["x"] + first)
    got, heard = said(lambda: fit.welfare(split(policy, CUTS), cost="price", data=frame))
    expected, told = said(lambda: fit.welfare(policy, cost="price"))
    assert heard == told
    assert_frame_equal(got.population("old"), expected.population("old"), rtol=1e-7)
    assert got.summary().extra_txt == expected.summary().extra_txt

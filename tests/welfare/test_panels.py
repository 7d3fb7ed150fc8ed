"""Panels, on which many thresholds share their nodes, give what the general way gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gevlogit.shocks import Gumbel, NestedGEV, OrderedGEV
from gevlogit.welfare import Welfare, _panels, compensating_variation
from tests.support import build, recorded
from tests.welfare.test_results import CURVED

SHOCKS = {
    "logit": Gumbel(0.8),
    "tree": NestedGEV([0, [1, [2, 3]], [4, 5]], [0.6, 0.25, 0.5]),
    "sharp nest": NestedGEV([[0, 1, 2], [3, 4, 5]], [0.02, 0.7]),
    "ordered": OrderedGEV(6, [0.5, 0.3, 0.2], 0.4),
}


def first_block(welfare):
    return welfare._population.cases.distributions.block(0)


def answers(w):
    by_choice = [w.mean("before"), w.compensated_shares(), w.transitions(), w.joint_cdf(-0.5)]
    moments = np.nan_to_num(w.mean("both") * Welfare.transitions(w))
    return [w.mean(), w.std(), *by_choice, w.atoms()[1], moments]


@pytest.mark.parametrize(
    ("shocks", "policy"),
    [
        ("logit", "large"),
        ("logit", "added"),
        ("tree", "small"),
        ("tree", "withdrawn"),
        ("sharp nest", "large"),
        ("ordered", "large"),
    ],
)
def test_panels_change_no_answer_on_arrays(shocks, policy, switch):
    rng = np.random.default_rng(0)
    old, prices, income = rng.normal(0, 2, (4, 6)), rng.uniform(2, 18, (4, 6)), np.full(4, 60.0)
    old[0, 3:] = -np.inf
    new, rises = old.copy(), rng.uniform(-1, 3, (4, 6)) * {"large": 6, "small": 1e-3}.get(policy, 1)
    if policy == "withdrawn":
        new[:, 1] = -np.inf
    if policy == "added":
        old[:, 2] = -np.inf

    def variation():
        return compensating_variation(
            SHOCKS[shocks],
            lambda y: old + 6.3 * np.log(y[..., None] - prices),
            lambda y: new + 6.3 * np.log(y[..., None] - prices - rises),
            income,
        )

    on_panels = variation()
    assert first_block(on_panels).panels.is_served.all()
    quick = answers(on_panels)
    switch(welfare_panels=lambda _: False)
    for figure, expected in zip(quick, answers(variation()), strict=True):
        assert_allclose(figure, expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "options", "quality"),
    [
        ("OGEV", {"window_weights": "free"}, 0.4),
        ("MixedLogit", {"draws": 12, "nests": {"low": ["a", "b"], "high": ["c", "d", "e"]}}, 0.0),
        ("MixedLogit", {"draws": 4}, 0.4),
    ],
    ids=["weights", "shared thresholds", "rows of draws"],
)
def test_panels_change_no_answer_or_error_of_a_fit(table, kind, options, quality, switch):
    with recorded():
        fit = build(kind, table, f"{CURVED} | 0", **options).fit(rum=True, restarts=0)
    old = table[:30]
    new = old.assign(price=old["price"] * 1.4 - 0.5, x=old["x"] + quality * (old["alt"] == "c"))

    def figures():
        with recorded():
            w = fit.welfare(new, income="income", data=old)
        return [w.population("case"), *answers(w), w.transitions(compensated=False)]

    quick = figures()
    # Nothing is kept by draw between questions, as in a large table.
    switch(welfare_blocks_kept=0)
    released = figures()
    switch(welfare_panels=lambda _: False)
    for figure, again, expected in zip(quick, released, figures(), strict=True):
        assert_allclose(again, figure, rtol=1e-12, atol=1e-14)
        assert_allclose(figure, expected, rtol=1e-8, atol=1e-10)


def test_many_thresholds_share_a_few_panels(monkeypatch):
    """In a logit that is linear in money, those who switch from i to j have a closed form."""
    monkeypatch.setattr(_panels, "_MOST_PIECES", 16)
    rng = np.random.default_rng(1)
    before, rises = rng.normal(size=40), np.sort(rng.uniform(0, 1, 40))
    cv = compensating_variation(Gumbel(), before, lambda y: before + y[..., None] - rises, 0.0)
    assert len(first_block(cv).panels.intervals) == 3

    # On the piece after threshold k, ∫ e^t / (A + B e^t)² dt = [−1 / (B (A + B e^t))].
    old, new = np.exp(before), np.exp(before - rises)
    still, rising = (old.sum() - old.cumsum())[:-1], new.cumsum()[:-1]
    left, right = (still + rising * np.exp(t) for t in (rises[:-1], rises[1:]))
    up_to = np.append(0, np.cumsum((1 / left - 1 / right) / rising))
    expected = np.outer(old, new) * np.subtract.outer(up_to, up_to)
    assert_allclose(np.tril(cv.transitions(), -1), np.tril(expected, -1), rtol=1e-9)

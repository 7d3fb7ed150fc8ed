"""The likelihood against the formulas written out, and its derivatives against differences."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.crossing import slow
from tests.support import LABELS, LONG, differences, grid

FORMULAS = ["choice ~ x + price | z", "choice ~ x + price | 0", "choice ~ price | z | w"]
ALONG = pytest.mark.parametrize("along", ["two directions", slow("each parameter")])


def random_table(rng, counts, n=40):
    table = grid(n, seed=rng.integers(2**31))
    chosen = rng.integers(5, size=n)[:, None] == np.arange(5)
    offered = chosen | (rng.random((n, 5)) < rng.choice([0.7, 1.0]))
    offered[:, rng.integers(5)] = True
    offered[offered.sum(axis=1) < 2] = True
    extra = rng.poisson(1, (n, 5)) * counts
    return table.assign(
        choice=((chosen + extra) * offered).ravel(),
        weight=np.repeat(rng.uniform(0.5, 2, n), 5),
        shift=rng.normal(size=5 * n),
        group=rng.integers(3, size=5 * n),
        person=table["case"] // 3,
    )[offered.ravel()]


def random_tree(rng):
    a, b, c, d, e = rng.permutation(LABELS).tolist()
    return [
        {"n": [a, b]},
        {"n": [a, b], "m": [c, d, e]},
        {"n": [a, {"m": [b, c]}], "solo": [d]},
        {"n": [a, {"m": [b, {"k": [c, d]}]}]},
        {"n": {"m": [a, b], "k": [c, d]}},
        "group",
    ][rng.integers(6)]


def random_options(rng, kind):
    sigma = ["free", "common"][rng.integers(2)]
    labels = rng.permutation(LABELS).tolist()
    if kind == "NestedLogit":
        return {"nests": random_tree(rng), "sigma": sigma}
    if kind == "OGEV":
        order = [labels, "group"][rng.integers(2)]
        weights = ["free", "equal"][rng.integers(2)]
        return {
            "order": order,
            "window": int(rng.integers(1, 3)),
            "window_weights": weights,
            "sigma": sigma,
        }
    if kind == "CrossNestedLogit":
        return {"nests": {"n": labels[:3], "m": labels[1:4], "k": labels[2::2]}, "sigma": sigma}
    if kind == "MixedLogit":
        laws = ["normal", "lognormal", "-lognormal", "uniform", "triangular"]
        return {"random": {"price": laws[rng.integers(5)]}, "draws": 8}
    return {}


def random_params(rng, model):
    names = model.exog_names
    params = rng.normal(scale=0.5, size=len(names))
    for k, name in enumerate(names):
        if name.startswith(("sigma", "delta", "sd[")):
            params[k] = rng.uniform(0.4, 1.4)
        elif name.startswith(("W[", "alpha[")):
            params[k] = rng.uniform(0.15, 0.4)
    return params


def check_derivatives(model, params, along="each parameter"):
    """A wrong entry shows along a direction in general position, which takes far fewer steps."""
    steps = np.eye(len(params))
    if along == "two directions":
        rng, shape = np.random.default_rng(0), (len(params), 2)
        steps = rng.choice([-1, 1], shape) * rng.uniform(1, 2, shape)

    def slopes(function):
        return differences(lambda z: function(params + steps @ z), np.zeros(steps.shape[1]))

    assert_allclose(model.score(params) @ steps, slopes(model.loglike), rtol=1e-7, atol=1e-7)
    assert_allclose(model.hessian(params) @ steps, slopes(model.score), rtol=1e-7, atol=1e-6)
    assert_allclose(model.score_obs(params) @ steps, slopes(model.loglikeobs), rtol=1e-7, atol=1e-7)
    assert_allclose(model.loglikeobs(params).sum(), model.loglike(params), rtol=1e-12)


@pytest.mark.parametrize(
    "kind", ["MNLogit", "NestedLogit", "OGEV", "CrossNestedLogit", "MixedLogit"]
)
@ALONG
@given(seed=st.integers(0, 2**31))
@example(seed=45543)  # identified, though nearly singular at the first point that is tried
@settings(max_examples=15)
def test_derivatives_of_random_structures(kind, along, seed):
    rng = np.random.default_rng(seed)
    counts = bool(rng.integers(2))
    options = random_options(rng, kind)
    unit = [{}, {"offset": "shift", "scale": "free"}, {"scale": 1.7}, {"numeraire": "price"}]
    options.update(unit[rng.integers(3 if kind == "MixedLogit" else 4)])
    table = random_table(rng, counts)
    options.update(LONG, counts=counts, sample_weights="weight")
    model = getattr(gl, kind).from_formula(FORMULAS[rng.integers(3)], table, **options)
    params = random_params(rng, model)
    check_derivatives(model, params, along)
    if kind != "MixedLogit":
        # Prediction takes every probability, and the likelihood only those of the choices.
        log_p = np.log(model.predict(params, layout="long"))
        assert_allclose(model.loglike(params), (table["weight"] * table["choice"] * log_p).sum())


@pytest.mark.parametrize(
    "options",
    [
        {"random": {"x": "normal", "price": "-lognormal"}, "correlated": True, "panel": "person"},
        {
            "random": {"x": "lognormal", "price": "lognormal"},
            "numeraire": "price",
            "panel": "person",
        },
        {"random": {"price": "lognormal"}, "numeraire": "price", "nests": {"n": ["a", "b"]}},
        {"random": {"x": "uniform"}, "numeraire": "price", "nests": "group", "panel": "person"},
        {"random": {"Intercept[b]": "normal", "z[c]": "triangular"}, "fixed": {"x": 0.3}},
        {
            "random": {"Intercept": "normal"},
            "correlated": True,
            "fixed": {"chol[Intercept[c],Intercept[b]]": 0.2},
        },
        {"random": {"x": "lognormal"}, "fixed": {"x": -0.5}},
    ],
)
@pytest.mark.parametrize("cells", [None, 100])
@ALONG
def test_derivatives_of_mixed_models(options, cells, along, switch):
    rng = np.random.default_rng(3)
    table = random_table(rng, counts=False, n=20)
    model = gl.MixedLogit.from_formula(FORMULAS[0], table, **LONG, draws=12, **options)
    params = random_params(rng, model)
    whole = model.loglike(params)
    if cells:
        switch(tile_cells=cells, most_tile_cells=2 * cells)
    assert_allclose(model.loglike(params), whole, rtol=1e-13)
    check_derivatives(model, params, along)


def written_out(u, nests, delta):
    """P from U = Σ_r (Σ_a W_ra exp(u_a/σ_r))^(σ_r/δ); a nest is (σ, its row of W)."""
    parts = [weights * np.exp(u / sigma) for sigma, weights in nests]
    sizes = [
        part.sum(axis=1, keepdims=True) ** (sigma / delta)
        for part, (sigma, _) in zip(parts, nests, strict=True)
    ]
    shares = [
        part / part.sum(axis=1, keepdims=True) * size
        for part, size in zip(parts, sizes, strict=True)
    ]
    return sum(shares) / sum(sizes)


@pytest.mark.parametrize(
    ("kind", "options", "values", "nests"),
    [
        ("MNLogit", {}, [1.3], [(1.3, [1, 1, 1, 1, 1])]),
        (
            "NestedLogit",
            {"nests": {"n": ["a", "c"], "m": ["b", "e"]}},
            [1.3, 0.5, 0.8],
            [(0.5, [1, 0, 1, 0, 0]), (0.8, [0, 1, 0, 0, 1]), (1, [0, 0, 0, 1, 0])],
        ),
        (
            "OGEV",
            {"order": LABELS, "window_weights": "free", "sigma": "free"},
            [1.3, 0.4, 0.5, 0.6, 0.7, 0.25],
            [
                (0.4, [0.75, 0, 0, 0, 0]),
                (0.4, [0.25, 0.75, 0, 0, 0]),
                (0.5, [0, 0.25, 0.75, 0, 0]),
                (0.6, [0, 0, 0.25, 0.75, 0]),
                (0.7, [0, 0, 0, 0.25, 0.75]),
                (0.7, [0, 0, 0, 0, 0.25]),
            ],
        ),
        (
            "CrossNestedLogit",
            {"nests": {"n": ["a", "b"], "m": ["b", "c", "d"]}},
            [1.3, 0.5, 0.8, 0.3],
            [
                (0.5, [1, 0.7 ** (1.3 / 0.5), 0, 0, 0]),
                (0.8, [0, 0.3 ** (1.3 / 0.8), 1, 1, 0]),
                (1, [0, 0, 0, 0, 1]),
            ],
        ),
    ],
)
def test_likelihood_is_the_formula(kind, options, values, nests):
    table = grid(30)
    table["choice"] = (np.arange(30)[:, None] % 5 == np.arange(5)).ravel()
    model = getattr(gl, kind).from_formula(
        "choice ~ x + price | 0", table, **LONG, numeraire="price", **options
    )
    u = (0.7 * table["x"] - table["price"]).to_numpy().reshape(30, 5)
    p = written_out(u, [(sigma, np.array(row)) for sigma, row in nests], 1.3)
    assert_allclose(
        model.loglikeobs([0.7, *values]), np.log(p.ravel()[table["choice"]]), rtol=1e-12
    )

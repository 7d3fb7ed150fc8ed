"""A binomial GLM of statsmodels as the first stage."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gevlogit as gl
from tests.selection.support import glm, slow, switch, switching
from tests.support import recorded

FITS = [
    {},
    {"cov_type": "cluster", "cov_kwds": {"groups": "group"}},
    {"cov_type": "bootstrap", "cov_kwds": {"groups": "group"}, "replications": 3},
    {"method": "ml"},
]


def assert_alike(model, other, fits=FITS):
    for options in fits:
        got, expected = (
            [*f.params, *f.bse, *f.sigma_bse, *f.rho_bse, *f.treatment_effects(1, 0).bse, f.nobs]
            for f in (model.fit(**options), other.fit(**options))
        )
        np.testing.assert_allclose(got, expected, rtol=1e-5, err_msg=str(options))


def test_frequency_weights_are_the_expanded_table():
    table = switching()
    copies = table.loc[table.index.repeat(table["f"])].reset_index()
    weighted = switch(first=glm(table, freq_weights="f"))
    assert_alike(weighted, switch(table=copies), [*FITS, {"cov_type": "heckman"}])
    assert "Both stages use the first stage's weights" in str(weighted.fit().summary())


@pytest.mark.parametrize("scale", [1e-6, slow(1e6)])
def test_variance_weights_are_our_own_sample_weights(scale):
    table = switching().assign(t=lambda t: scale * t["s"])
    ours = gl.MNLogit.from_formula("took ~ x + z", table, sample_weights="s").fit()
    theirs = glm(table, "Logit", var_weights="t")
    assert_alike(
        switch(first=theirs, correction="own"), switch(first=ours, correction="own"), FITS[:3]
    )
    assert_alike(switch(first=theirs), switch(first=ours), FITS[3:])


@pytest.mark.slow
def test_missing_rows_an_offset_and_arrays():
    table = switching().assign(z=lambda t: t["z"].mask(t.index % 50 == 0))
    family = sm.families.Binomial(sm.families.links.Probit())
    options = {"offset": 0.5 * table["x"], "missing": "drop"}
    first = smf.glm("took ~ z", table, family=family, **options).fit(tol=1e-12)
    probit = sm.Probit(table["took"], sm.add_constant(table[["z"]]), **options).fit(disp=False)
    assert_alike(switch(table=table, first=first), switch(table=table.dropna(), first=probit))


def test_what_the_weights_rule_out():
    table = switching()
    model = switch(first=glm(table, var_weights="s"))
    with pytest.raises(ValueError, match="not valid with sample weights"):
        model.fit("heckman")
    with recorded():
        first = glm(table, weights="s")
    with pytest.raises(gl.DataError, match="GLM ignores the weights"):
        switch(first=first)


def test_a_first_stage_whose_search_broke_down_is_refused():
    with recorded():
        first = smf.probit("took ~ z", switching()).fit(np.full(2, np.nan), disp=False)
    with pytest.raises(gl.DataError, match="are not finite"):
        switch(first=first)


def test_other_families_links_and_responses_are_refused():
    table = switching()
    with pytest.raises(TypeError, match="CLogLog"):
        switch(first=glm(table, "CLogLog"))
    with pytest.raises(TypeError, match="Gaussian"):
        switch(first=smf.glm("took ~ x + z", table).fit())
    with pytest.raises(gl.DataError, match="two columns"):
        switch(first=glm(table.astype({"took": bool})))
    with pytest.raises(gl.DataError, match="shares"):
        switch(first=glm(table.assign(took=0.2 + 0.6 * table["took"])))

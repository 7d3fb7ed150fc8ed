"""Saved results, in this process and in a fresh one."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gevlogit as gl
from tests.selection.support import assert_same, fitted, long_table, outcomes, people, wages

OUTCOME = "np.log(wage) ~ center(educ) + bs(age, df=4, lower_bound=20, upper_bound=65) + C(parent)"
INDEX = "public ~ standardize(educ) + cr(unearned, df=3, constraints='center') + kids + C(parent)"


def first_stage(name, table):
    if name == "MNLogit":
        return gl.MNLogit.from_formula(INDEX, table).fit()
    if name == "columns":
        return sm.Probit(table["public"], sm.add_constant(table[["educ", "kids"]])).fit(disp=False)
    return getattr(smf, name)(INDEX, table).fit(disp=False)


def saved(fit, remove_data):
    file = io.BytesIO()
    fit.save(file, remove_data=remove_data)
    return file.getvalue()


def test_a_model_pickled_by_the_first_release_finds_its_class():
    assert pickle.loads(b"cgevlogit.selection._model\nSelectionModel\n.") is gl.SelectionModel


def test_pickle_keeps_everything(kind):
    fit = outcomes(fitted(kind), alternative="c", correction="own").fit(
        "cluster", {"groups": "group"}
    )
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.summary().as_text() == fit.summary().as_text()
    pd.testing.assert_series_equal(loaded.resid, fit.resid)
    assert_same(loaded.model.fit(), fit.model.fit(), 1e-9)
    assert_same(pickle.loads(pickle.dumps(fit.model)).fit(), fit.model.fit(), 1e-9)
    bare = gl.load(io.BytesIO(saved(fit, remove_data=True)))
    np.testing.assert_allclose(
        bare.predict(long_table(), "conditional"), fit.predict(which="conditional")
    )


@pytest.mark.parametrize("name", ["MNLogit", "probit"])
def test_remove_data_keeps_no_rows_and_leaves_the_model_whole(name):
    def fit_to(table):
        table = table.set_axis([f"secret{k}" for k in range(len(table))])
        return wages(table, OUTCOME, first_stage(name, table), alternative=1).fit()

    small, large = fit_to(people()), fit_to(people(4000))
    assert len(saved(large, True)) < 1.05 * len(saved(small, True)) < len(saved(small, False))
    loaded = gl.load(io.BytesIO(saved(small, True)))
    assert "secret" not in repr(loaded._to_state(False))
    for call in (loaded.predict, loaded.model.fit, lambda: loaded.resid):
        with pytest.raises(gl.DataError, match="remove_data=True"):
            call()
    whole = gl.load(io.BytesIO(saved(small, False)))
    assert_same(
        whole.model.fit("bootstrap", replications=3), small.model.fit("bootstrap", replications=3)
    )
    model, text = small.model, small.summary().as_text()
    small.remove_data()
    assert small.summary().as_text() == text == model.fit().summary().as_text()


def test_a_probits_transforms_keep_what_they_learnt_from_rows_that_it_dropped():
    table = people().assign(kids=lambda t: t["kids"].where(t["educ"] < 16))
    fit = wages(table, first=first_stage("probit", table), alternative=1).fit()
    expected = fit.predict(which="conditional")
    np.testing.assert_allclose(fit.predict(table.loc[expected.index], "conditional"), expected)


def test_what_a_probit_cannot_rebuild_is_named():
    table = people()
    exog = np.column_stack([np.ones(900), table["kids"]])
    fit = wages(first=sm.Probit(table["public"], exog).fit(disp=False), alternative=1).fit()
    with pytest.raises(gl.DataError, match="columns 'x1', which the table lacks"):
        fit.predict(table, "conditional")
    first = smf.probit("public ~ kids", table, offset=table["unearned"] / 9).fit(disp=False)
    with pytest.raises(gl.DataError, match="offset"):
        wages(first=first, alternative=1).fit().predict(table, "conditional")

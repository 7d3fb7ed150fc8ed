"""Whole tables under a model, alone and in pairs."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from gevlogit.data._ids import keys_of
from gevlogit.prediction._population import paired_scenarios, population_of, table_of
from tests.support import LABELS, clean_fit, recorded


def test_a_population_is_the_same_however_its_table_is_held(table, hold):
    fit = clean_fit("NestedLogit")._fit
    table = table[table["alt"] != "e"].assign(x=lambda t: t["x"].mask(t["case"] == 133))
    with recorded() as caught:
        population = population_of(fit.model, fit.full, hold(table))
        assert population.weight == population.scenarios.total(lambda s: s.n_cases) == 399
        assert list(population.alternatives) == LABELS
        assert list(population.on_offer()) == LABELS[:4]
    (warning,), (finding,) = caught, population.findings
    assert (warning.category, finding.kind) == (ValueWarning, "cases dropped")


def test_two_tables_are_paired_case_by_case(table, hold):
    fit = clean_fit("MNLogit")._fit
    dearer = table.assign(price=table["price"] + table["case"]).sample(frac=1, random_state=0)
    before, after = (table_of(fit.model, data) for data in (None, hold(dearer)))

    def rise(pair):
        first, second = (scenario.column("price")[:, 0] for scenario in pair)
        return pd.Series(second - first, pair[0].cases)

    rises = pd.concat(paired_scenarios(fit.model, fit.full, before, after).map(rise))
    np.testing.assert_allclose(rises.sort_index(), np.arange(400), atol=1e-12)
    fewer = table_of(fit.model, hold(dearer[dearer["case"] != 7]))
    with pytest.raises(gl.DataError, match="only one of them has case 7"):
        paired_scenarios(fit.model, fit.full, before, fewer).map(rise)


def test_pairing_leaves_the_order_of_the_fits_own_table_alone():
    anes = gl.datasets.load_anes96()
    results = gl.MNLogit.from_formula("PID ~ age", anes).fit()
    fit, expected = results._fit, results.predict()
    reversed_table, fitted = (table_of(fit.model, data) for data in (anes[::-1], None))
    before, after = paired_scenarios(fit.model, fit.full, reversed_table, fitted).whole
    assert list(after.cases) == list(before.cases) == list(anes.index[::-1])
    assert_frame_equal(results.predict(), expected)


def test_an_id_has_one_key_whatever_its_type():
    ids = pd.Series([7, -2, 7, 10**12])
    for dtype in (float, str, object, "category", "Int64"):
        np.testing.assert_array_equal(keys_of(ids.astype(dtype)), keys_of(ids))

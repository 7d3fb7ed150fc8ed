"""Copies are whole, and a pickle holds all that a result uses and nothing else."""

import copy
import io
import pickle
import threading
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.crossing import crossed
from tests.formats.write import FOLDER
from tests.selection.support import people
from tests.support import KINDS, LONG, build, recorded, simulated

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def holds_a_secret(value):
    """Whether a pickle shows one, once each archive inside it is unpacked."""
    content = pickle.dumps(value)
    files = zipfile.ZipFile(io.BytesIO(content[content.index(b"PK\x03\x04") :]))
    return any(b"secret" in files.read(name) for name in files.namelist())


ROUTES = pytest.mark.parametrize("route", [copy.copy, copy.deepcopy, pickled])


def towns():
    table = simulated(150)
    return table.assign(town=[f"secret {k % 12}" for k in table["case"]])


def bent(kind="MNLogit", table=None, power=3):
    names = {"bend": lambda values: values**power, "numpy": np}
    table = towns() if table is None else table
    return build(kind, table, "choice ~ x + bend(w) + numpy.log(price) | z", eval_env=names)


@crossed(3, always=["MNLogit", pickled], route=[copy.copy, copy.deepcopy, pickled], kind=KINDS)
def test_a_function_comes_along(route, kind):
    model = bent(kind)
    with recorded():
        fit = model.fit(maxiter=2)
    assert route(model).loglike(fit.params) == pytest.approx(fit.llf)
    assert_allclose(route(fit).predict(towns()), fit.predict())
    if kind == "MNLogit" and route is not pickled:
        for twin in (route(model), route(route(fit)).model):
            assert_allclose(twin.fit(**CLUSTER).bse, model.fit(**CLUSTER).bse)


@pytest.mark.parametrize("route", [copy.deepcopy, pickled])
def test_a_dask_table_comes_along(route):
    frame = dd.from_pandas(towns(), npartitions=2)
    twin = route(bent(table=frame).fit(**CLUSTER))
    assert_allclose(twin.model.fit(**CLUSTER).bse, bent().fit(**CLUSTER).bse, rtol=1e-6)


@pytest.mark.parametrize(
    "hold",
    [
        lambda table: table,
        lambda table: dd.from_pandas(table, npartitions=2),
        lambda table: dd.from_pandas(table, npartitions=2).persist(),
        lambda table: dd.from_pandas(table, npartitions=2).map_partitions(pd.DataFrame.copy),
    ],
)
def test_a_pickle_holds_no_unused_column(hold):
    table = towns()
    fit = build("MNLogit", hold(table)).fit()
    welfare = fit.welfare(hold(table.assign(x=table["x"] + 1)), cost="price")
    for result in (fit, fit.model, welfare, fit.shares()):
        assert not holds_a_secret(result)
    assert_allclose(pickled(fit).predict(table), fit.predict(table))


def test_a_pickle_holds_the_columns_that_cluster():
    assert holds_a_secret(bent().fit(**CLUSTER))
    model = build("MNLogit", towns(), panel="town")
    assert_allclose(pickled(model).fit().bse, build("MNLogit", towns()).fit(**CLUSTER).bse)


def test_joblib():
    joblib = pytest.importorskip("joblib")
    model = bent()
    by_value = {"cov_type": "cluster", "cov_kwds": {"groups": towns()["town"]}}
    (fit,) = joblib.Parallel(n_jobs=2)([joblib.delayed(model.fit)(**by_value)])
    assert_allclose(fit.bse, model.fit(**CLUSTER).bse)
    assert_allclose(fit.predict(towns()), model.fit().predict())


def test_a_copy_is_a_result_of_its_own():
    fit = bent().fit()
    fit.name, expected = "mine", fit.params.copy()
    shallow, deep = copy.copy(fit), copy.deepcopy(fit)
    assert shallow.model is fit.model is not deep.model
    assert shallow.name == deep.name == "mine"
    params = deep.params
    params.iloc[0] = 9.0
    shallow.remove_data()
    assert fit.params.equals(expected)
    assert len(fit.predict()) == 150
    with pytest.raises(gl.DataError, match="holds no data"):
        pickled(shallow).predict()


@ROUTES
def test_welfare_by_a_spare_column(route):
    table = towns()
    welfare = build("MNLogit", table).fit().welfare(table.assign(x=table["x"] + 1), cost="price")
    by = table.groupby("case")["town"].first() if route is pickled else "town"
    pd.testing.assert_frame_equal(route(welfare).population(by=by), welfare.population(by="town"))


@ROUTES
def test_every_kind_of_result(route):
    for name, result in pickle.loads((FOLDER / "format_1.pickle").read_bytes()).items():
        twin = route(result)
        assert twin is not result
        assert type(twin) is type(result)
        assert repr(twin) == repr(result)
        assert name == "profile" or str(twin.summary()) == str(result.summary())


@ROUTES
def test_a_stateful_transform_of_ones_own(route):
    class Shift:
        def memorize_chunk(self, values):
            self.least = values.min()

        def memorize_finish(self):
            pass

        def transform(self, values):
            return values - self.least

    names = {"shift": patsy.stateful_transform(Shift)}
    fit = build("MNLogit", towns(), "choice ~ x | shift(z)", eval_env=names).fit()
    assert_allclose(route(fit).predict(towns()[:10]), fit.predict()[:2])


def test_an_object_that_holds_its_own_fit():
    class Study:
        def bend(self, values):
            return values**3

    study = Study()
    study.fit = gl.MNLogit.from_formula(
        "choice ~ study.bend(x) + study.bend(w)", towns(), **LONG
    ).fit()
    assert_allclose(pickled(study.fit).predict(towns()), study.fit.predict())


def test_save_leaves_spare_columns_behind():
    file = io.BytesIO()
    build("MNLogit", towns()).fit().save(file)
    with pytest.raises(gl.DataError, match="no column 'town'"):
        gl.load(io.BytesIO(file.getvalue())).model.fit(**CLUSTER)


def test_a_pickle_opens_under_other_releases(monkeypatch):
    fit = bent().fit()
    content = pickle.dumps(fit)
    monkeypatch.setattr(pd, "__version__", "99.0")
    assert str(pickle.loads(content).summary()) == str(fit.summary())
    with pytest.raises(gl.DataError, match=r"'bend'.*namespace="):
        pickle.loads(content).predict()
    loaded = gl.load(io.BytesIO(content), namespace={"bend": lambda values: values**3})
    assert_allclose(loaded.predict(), fit.predict())


def test_a_spare_column_that_cannot_be_pickled():
    table = towns().assign(items=[threading.Lock()] * 750)
    assert_allclose(pickled(bent(table=table)).fit().bse, bent().fit().bse)


@ROUTES
@pytest.mark.parametrize("probit", [False, True])
def test_selection_keeps_its_function_and_both_tables(route, probit):
    table = people().assign(town=np.arange(900) % 30, street=np.arange(900) % 45)
    formula, own = "public ~ educ + kids", table.drop(columns="street")
    first = (
        smf.probit(formula, own).fit(disp=0)
        if probit
        else gl.MNLogit.from_formula(formula, own).fit()
    )
    options = {"selection": first, "alternative": 1, "eval_env": {"bend": lambda v: v**0.5}}
    model = gl.SelectionModel.from_formula(
        "np.log(wage) ~ bend(educ)", table.drop(columns="town"), **options
    )
    for twin in (route(model), route(model.fit()).model):
        for name in ("town", "street"):
            given = {"groups": table[name] if route is pickled else name}
            assert_allclose(
                twin.fit("cluster", given).bse, model.fit("cluster", {"groups": name}).bse
            )

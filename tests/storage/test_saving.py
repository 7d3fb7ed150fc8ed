"""Saved results: whole, durable, private when asked, and honest when damaged."""

import copy
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.crossing import crossed
from tests.support import KINDS, LABELS, LONG, build, clean_fit, recorded

RICH = "choice ~ x + bs(price, df=4) + C(tier, Sum) + cr(w, df=3, constraints='center') | center(z)"


def saved(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return file.getvalue()


def reopened(result, **options):
    return gl.load(io.BytesIO(saved(result, **options)))


def archive(content):
    return zipfile.ZipFile(io.BytesIO(content[content.index(b"PK\x03\x04") :]))


@crossed(
    3,
    always=[reopened],
    kind=KINDS,
    route=[reopened, copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))],
)
def test_a_result_comes_back_whole(kind, route):
    fit = clean_fit(kind)
    loaded = route(fit)
    assert type(loaded._results) is type(fit._results)
    assert str(loaded.summary()) == str(fit.summary())
    for call in ("cov_params", "predict", "conditional_means", "pred_table"):
        pd.testing.assert_frame_equal(
            getattr(loaded, call)(), getattr(fit, call)(), check_exact=True
        )
    assert_allclose(loaded.model.fit().params, fit.params)
    assert route(loaded).llf == fit.llf


def test_models_and_profiles_pickle(kind):
    fit = clean_fit(kind)
    assert pickle.loads(pickle.dumps(fit.model)).loglike(fit.params) == fit.model.loglike(
        fit.params
    )
    profile = fit.profile("price", points=0)
    assert reopened(profile).llf.equals(profile.llf)


def test_statsmodels_and_the_class_open_the_file(tmp_path):
    fit = clean_fit("OGEV")
    fit.save(tmp_path / "fit")
    for load in (sm.load, type(fit).load, gl.ChoiceResults.load):
        assert load(str(tmp_path / "fit")).params.equals(fit.params)


def test_remove_data_keeps_no_rows_and_leaves_the_live_fit_whole(kind, table):
    table["case"] = table["case"].map("secret {:03d}".format)
    table.loc[0, "x"] = np.nan
    with recorded():
        fit = build(kind, table).fit(cov_type="cluster", cov_kwds={"groups": table["case"]})
    files = archive(saved(fit, remove_data=True))
    assert b"secret" not in files.read("state.json")
    assert all(max(np.load(files.open(name)).shape) < 30 for name in files.namelist()[1:])
    assert b"secret" in archive(saved(fit)).read("state.json")
    assert len(fit.predict()) == 399

    model, loaded = fit.model, reopened(fit, remove_data=True)
    fit.remove_data()
    for bare in (fit, loaded):
        assert len(bare.surplus(table[5:])) == 399
        assert "LL-Null" in str(bare.summary())
        with pytest.raises(gl.DataError, match="holds no data"):
            bare.predict()
    assert_allclose(model.loglike(fit.params), fit.llf)


@pytest.mark.parametrize(
    "labels",
    [
        list(pd.date_range("2020-03-27", periods=5, tz="Europe/Oslo")),
        list(pd.date_range("2020-01-01", periods=5).date),
        list(pd.period_range("2020-01", periods=5, freq="M")),
        list(pd.interval_range(0, 5)),
        [(1, "a"), (1, "b"), (2, "a"), (2, "b"), (3, "a")],
    ],
)
def test_unusual_labels_and_indexes(labels, table):
    table["alt"] = [labels[LABELS.index(label)] for label in table["alt"]]
    fit = build("OGEV", table.convert_dtypes().set_index(["case", "alt"]), labels=labels).fit()
    loaded = reopened(fit)
    assert list(loaded.predict().columns) == labels
    assert_allclose(loaded.predict(layout="long"), fit.predict(layout="long"))


def test_a_function_that_cannot_be_imported_is_supplied_on_loading(table):
    def bend(values):
        return values**3

    fit = gl.MNLogit.from_formula("choice ~ bend(x)", table, **LONG).fit()
    with pytest.warns(UserWarning, match=r"'bend'.*namespace="):
        content = saved(fit)
    loaded = gl.load(io.BytesIO(content))
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(gl.DataError, match=r"'bend'.*namespace="):
        loaded.predict(table)
    assert_allclose(gl.load(io.BytesIO(content), namespace={"bend": bend}).predict(), fit.predict())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    clean_fit("MNLogit").save(tmp_path / "fit")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        clean_fit("OGEV").save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert gl.load(tmp_path / "fit").llf == clean_fit("MNLogit").llf


def test_a_read_only_file_is_kept(tmp_path):
    (path := tmp_path / "fit").write_text("mine")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        clean_fit("MNLogit").save(path)
    assert path.read_text() == "mine"
    path.chmod(0o600)
    clean_fit("MNLogit").save(path)
    assert gl.load(path).llf == clean_fit("MNLogit").llf


def test_a_read_only_folder_names_the_users_file(tmp_path, monkeypatch):
    def denied(name, mode):
        raise PermissionError(13, "Permission denied", str(name))

    # Permissions do not bind the superuser, as whom these tests may run.
    monkeypatch.setattr("gevlogit._storage._files.open", denied, raising=False)
    with pytest.raises(PermissionError) as caught:
        clean_fit("MNLogit").save(tmp_path / "fit")
    assert caught.value.filename == str(tmp_path / "fit")


def test_damaged_files():
    content = saved(clean_fit("MNLogit"))
    flipped = bytearray(content)
    flipped[len(content) // 2] ^= 1
    cut = [content[:size] for size in (0, 1, 40, len(content) // 2, len(content) - 1)]
    for bad in (
        *cut,
        bytes(flipped),
        b"case,alt\n1,a\n",
        pickle.dumps(pd.Series([1])),
        pickle.dumps([1]),
    ):
        with pytest.raises(gl.DataError, match="truncated, damaged or not a saved"):
            gl.load(io.BytesIO(bad))


def test_a_newer_format(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("gevlogit._storage._archive.FORMAT", 99)
        content = saved(clean_fit("MNLogit"))
    for load in (pickle.load, gl.load):
        with pytest.raises(gl.DataError, match=r"format 99.*Upgrade"):
            load(io.BytesIO(content))


def test_an_added_alternative_is_saved():
    anes = gl.datasets.load_anes96()
    fit = gl.MNLogit.from_formula("PID ~ selfLR", anes).fit().add_alternative(7, like=6)
    loaded = reopened(fit)
    assert_allclose(loaded.predict(), fit.predict())
    assert_allclose(loaded.predict(anes), fit.shocks.probabilities(fit.predict(anes, "utility")))
    assert_allclose(loaded.model.loglike(loaded.params), fit.llf)


def test_huge_ids_beside_a_blank_row(table):
    table["case"] = (table["case"] + 2**60).astype("Int64")
    with recorded():
        fit = build("MNLogit", table.reindex(range(len(table) + 1))).fit()
    assert reopened(fit).predict().index.tolist() == fit.predict().index.tolist()

"""Every refusal and warning holds for plain and packed slots, on Dask, and for new data."""

import re
from functools import cache

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.prediction._population import scenario_of
from tests.crossing import slow
from tests.data.every_path import ROWS, Row
from tests.partitions import computed, split
from tests.support import LONG, recorded, simulated

FITS = ["fit plain", "fit packed", "fit plain dask", "fit packed dask"]
NEW = ["new plain", "new packed", "new plain dask", "new packed dask"]
CALLS = {
    "predict": lambda fit, t: fit.predict(t),
    "shares": lambda fit, t: fit.shares(t).estimate,
    "elasticities": lambda fit, t: fit.elasticities("price", t).estimate,
    "wtp": lambda fit, t: fit.wtp("price", t, columns="x").estimate,
    "welfare": lambda fit, t: fit.welfare(t, cost="price", data=t).transitions(),
}


@cache
def clean(packed):
    """160 cases of 5 rows. Packed, the same rows carry 5 of 40 labels."""
    table = simulated(160)
    table = table.assign(on=1, weight=1, village=table["case"] % 40)
    table["tier"] = np.where(table["w"] > 0, "high", "low")
    if packed:
        # Each letter runs through its eight labels at its own pace, so that all labels meet.
        number = (table["case"] + table["case"] // 8 * (table.index % 5)) % 8
        table["alt"] += number.astype(str)
    return table


def given(table, path):
    with dask.config.set({"dataframe.convert-string": False}):
        return split(table, [400, 752]) if "dask" in path else table


def model_of(row, table, packed):
    labels = sorted(set(clean(packed)["alt"]))
    options = row.options(labels) if callable(row.options) else row.options
    return getattr(gl, row.kind).from_formula(row.formula, table, **LONG, **options)


_FITS = {}


def sound_fit(row, packed):
    key = row.formula, row.kind, repr(row.options), packed
    if key not in _FITS:
        _FITS[key] = model_of(row, clean(packed), packed).fit()
        assert _FITS[key].model._model.data.whole.sample.packed == packed
    return _FITS[key]


_ANSWERS = {}


def sound_answer(call, fit, packed):
    if (call, id(fit)) not in _ANSWERS:
        _ANSWERS[call, id(fit)] = CALLS[call](fit, clean(packed))
    return _ANSWERS[call, id(fit)]


def check(row, run, expected):
    if row.outcome is None:
        assert_allclose(run(), expected(), rtol=1e-7, atol=1e-9)
    elif issubclass(row.outcome, Warning):
        with recorded() as caught:
            run()
        said = [str(w.message) for w in caught if issubclass(w.category, row.outcome)]
        assert any(re.search(row.says, message) for message in said), said
    else:
        with pytest.raises(row.outcome, match=row.says):
            run()


def applies(row, name):
    return not any(part in name for part in row.not_for)


def cells(paths):
    """Where a row applies to both paths on Dask, they take turns in the default suite."""
    found = []
    for k, (name, row) in enumerate(ROWS.items()):
        own = [path for path in paths if applies(row, path)]
        lazy = [path for path in own if "dask" in path]
        resting = lazy[k % 2] if len(lazy) == 2 else None
        found += [slow(name, path) if path == resting else (name, path) for path in own]
    return found


@pytest.mark.parametrize(("name", "path"), cells(FITS))
def test_in_a_fit(name, path):
    row, packed = ROWS[name], "packed" in path
    data = given(row.spoil(clean(packed).copy()), path)
    if row.outcome is not None:
        check(row, lambda: model_of(row, data, packed).fit(**row.fit), None)
        return
    fit = sound_fit(row, packed)
    check(row, lambda: model_of(row, data, packed).loglike(fit.params), lambda: fit.llf)


def check_new_data(name, path, calls):
    row, packed = ROWS[name], "packed" in path
    fit, data = sound_fit(row, packed), given(row.spoil(clean(packed).copy()), path)
    for call in calls:
        if applies(row, call):
            check(
                row,
                lambda call=call: computed(CALLS[call](fit, data)),
                lambda call=call: sound_answer(call, fit, packed),
            )


@pytest.mark.parametrize(("name", "path"), cells(NEW))
def test_in_new_data(name, path):
    check_new_data(name, path, ["predict"] if "dask" in path else CALLS)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "path"), cells(NEW[2:]))
def test_in_sums_over_partitions(name, path):
    check_new_data(name, path, ["shares", "elasticities", "welfare"])


def test_a_call_that_needs_a_table_in_memory():
    with pytest.raises(gl.DataError, match="in memory"):
        CALLS["wtp"](sound_fit(Row(), False), given(clean(False), "dask"))


@pytest.mark.parametrize("packed", [False, True])
def test_the_tables_take_the_paths_that_they_are_meant_to(packed):
    fit, table = sound_fit(Row(), packed), clean(packed)
    for part in (table, table[:400], table[400:755], table[755:]):
        assert scenario_of(fit._fit.model, fit._fit.full, part).sample.packed == packed


def test_every_exception_names_a_path_and_gives_a_reason():
    names = " ".join([*FITS, *NEW, *CALLS])
    for row in ROWS.values():
        assert all(part in names for part in row.not_for)
        assert all(row.not_for.values())

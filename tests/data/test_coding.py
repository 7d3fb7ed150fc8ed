"""Which dummies a factor gets, and when it has too many."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.data import _limits
from gevlogit.data._memory import container_limit
from tests.support import LONG, build, clean_table, grid


@pytest.fixture
def brands():
    table = clean_table()
    brand = np.random.default_rng(0).choice(["ash", "elm", "oak"], len(table))
    table = table.assign(brand=brand, age=table["z"], sex=np.where(table["case"] % 2, "m", "f"))
    return table.assign(elm=1.0 * (brand == "elm"), oak=1.0 * (brand == "oak"))


MAIN = ["brand[T.elm]", "brand[T.oak]"]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("brand + brand:age", [*MAIN, "brand[T.elm]:age", "brand[T.oak]:age"]),
        ("age:brand + x", ["age:brand[T.elm]", "age:brand[T.oak]", "x"]),
        ("brand + brand:sex", [*MAIN, "brand[T.elm]:sex[T.m]", "brand[T.oak]:sex[T.m]"]),
        ("brand:price", ["brand[ash]:price", "brand[elm]:price", "brand[oak]:price"]),
        ("brand:age:x", ["brand[ash]:age:x", "brand[elm]:age:x", "brand[oak]:age:x"]),
        ("sex:x", ["sex[f]:x", "sex[m]:x"]),
    ],
)
def test_a_level_is_dropped_only_where_all_are_collinear(terms, names, brands):
    assert build("MNLogit", brands, f"choice ~ {terms} | 0").exog_names == names


@pytest.mark.parametrize(
    "shape", ["{0} + {0}:age | 0", "x | 0 | {0}:age", "{0}:sex:bs(age, df=3) | 0", "{0}:sex | 0"]
)
def test_the_fit_is_that_of_dummies_made_by_hand(shape, brands):
    got = build("MNLogit", brands, "choice ~ " + shape.format("brand")).fit()
    expected = build("MNLogit", brands, "choice ~ " + shape.format("(elm + oak)")).fit()
    assert_allclose(got.llf, expected.llf)
    assert_allclose(np.sort(got.params), np.sort(expected.params), atol=1e-6)


def test_a_variable_that_varies_in_one_partition_keeps_every_level(brands):
    frames = pytest.importorskip("dask.dataframe")
    for table, width in ((brands, 2), (brands.assign(age=brands["age"].shift(-1)[1500:]), 3)):
        lazy = frames.from_pandas(table.fillna({"age": 1.0}), npartitions=3)
        assert len(build("MNLogit", lazy, "choice ~ brand:age | 0").exog_names) == width


def test_fixing_one_of_a_full_set_keeps_the_set(brands):
    formula = "choice ~ brand + brand:age | 0"
    got = build("MNLogit", brands, formula, fixed={"brand[oak]:age": 0}).fit()
    assert list(got.params.index) == [*MAIN, "brand[ash]:age", "brand[elm]:age"]
    assert_allclose(got.llf, build("MNLogit", brands, formula).fit().llf)


@pytest.mark.parametrize(
    "right",
    ["x + C(id)", "x | C(id)", "x | 1 | C(id)", "C(id):x", "x | C(id):z", "x + C(row)", "x | name"],
)
def test_an_id_as_a_factor(right):
    table = grid(2000, list("abcd")).assign(choice=np.tile([1, 0, 0, 0], 2000))
    table = table.assign(id=table["case"], row=table.index, name="n" + table["case"].astype(str))
    with pytest.raises(gl.DataError, match=r"(id\)|row\)|name) takes [28],000 values.*as an id"):
        gl.MNLogit.from_formula(f"choice ~ {right}", table, **LONG)


def test_many_levels_that_repeat_are_no_id():
    table = grid(600, list("ab")).assign(choice=np.tile([1, 0], 600))
    table["g"] = np.random.default_rng(0).permutation(1200) % 250
    assert len(gl.MNLogit.from_formula("choice ~ C(g) | 0", table, **LONG).exog_names) == 249


def test_the_hessian_must_fit(monkeypatch):
    monkeypatch.setattr(_limits, "allowance", lambda: 2**30)
    _limits.check_coefficients(1000, "")
    with pytest.raises(gl.DataError, match=r"Hessian of 8,000 coefficients.*process or its"):
        _limits.check_coefficients(8000, "")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_the_limits_of_the_process():
    code = (
        "import resource as r; from gevlogit.data._limits import memory_limit\n"
        "for kind, size in ((r.RLIMIT_AS, 2**32), (r.RLIMIT_DATA, 2**31)):\n"
        "    r.setrlimit(kind, (size, size)); assert 0 < memory_limit() < size * 0.8"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("group", "files", "limit"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "700"}, 700),
        ("0::/", {"memory.max": "max"}, np.inf),
        ("5:cpu:/x\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": "900\n"}, 900),
    ],
)
def test_the_limit_of_a_container(group, files, limit, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": group}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limit(tmp_path) == limit

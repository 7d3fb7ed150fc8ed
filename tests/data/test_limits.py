"""The limits that memory sets on a design."""

import numpy as np
import pytest

import gevlogit as gl
from gevlogit.data import _limits
from gevlogit.data._memory import container_limit


def test_the_hessian_must_fit(monkeypatch):
    monkeypatch.setattr(_limits, "allowance", lambda: 2**30)
    _limits.check_coefficients(1000, "")
    with pytest.raises(gl.DataError, match=r"Hessian of 8,000 coefficients.*process or its"):
        _limits.check_coefficients(8000, "")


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

"""Under ``ulimit -v 4000000``, a job just below a limit works, and one just above it is refused.

Each job runs in a process of its own, as this module's function of that name.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gevlogit as gl
from gevlogit import _limits

IDS = {"case": "case", "alt": "alt", "fixed": {"price": -1}}


def simulated(cases, alternatives):
    rng, shape = np.random.default_rng(0), (cases, alternatives)
    x, price = rng.normal(size=shape), rng.uniform(1, 2, shape)
    chosen = (x - price + rng.gumbel(size=shape)).argmax(axis=1)[:, None]
    case, alt = np.indices(shape)
    columns = {"case": case, "alt": alt, "x": x, "price": price, "choice": 1 * (alt == chosen)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def most_cells():
    """The doubles in the largest array that docs/limits.md allows."""
    return min(_limits.usable_memory() / 2, 2 / 3 * _limits.free_memory()) / 8


def a_large_design():
    table = simulated(100_000, 10)
    table["level"] = np.random.default_rng(1).integers(10**6, size=len(table))
    widest = int(most_cells() / len(table))
    with pytest.raises(gl.DataError, match="The design would be"):
        gl.MNLogit.from_formula(f"choice ~ x + price + C(level % {widest + 1}) | 0", table, **IDS)
    # Reading the table takes a few columns of what is left.
    formula = f"choice ~ x + price + C(level % {widest - 12}) | 0"
    fit = gl.MNLogit.from_formula(formula, table, **IDS).fit()
    assert abs(fit.params["x"] - 1) < 4 * fit.bse["x"]
    assert fit.predict().sum(axis=1).to_numpy() == pytest.approx(1)
    assert (fit.elasticities("price", own=True).estimate < 0).all()


def a_wide_table():
    table = simulated(20_000, 4)

    def fitted(share):
        labels = np.arange(len(table)) % int(share * most_cells() / 20_000)
        return gl.MNLogit.from_formula(
            "choice ~ x + price | 0", table.assign(alt=labels), **IDS
        ).fit()

    with pytest.raises(gl.DataError, match="layout='long'"):
        fitted(1.03).predict()
    assert len(fitted(1.03).predict(layout="long")) == len(table)
    assert fitted(0.95).predict().to_numpy().sum() == pytest.approx(20_000)


def many_coefficients():
    most = int(np.sqrt(_limits.free_memory() / 8 / 24))
    table = simulated(most, 2).assign(level=np.arange(2 * most) % (most + 10))
    with pytest.raises(gl.DataError, match="the Hessian of"):
        gl.MNLogit.from_formula("choice ~ x + price + C(level) | 0", table, **IDS)


def the_most_draws():
    table = simulated(8, 3).assign(id=np.arange(24) // 12)
    options = {**IDS, "panel": "id", "random": {"x": "normal"}, "draws": 2**20}
    options["fixed"] = {"price": -1, "sd[x]": 0.5}
    fit = gl.MixedLogit.from_formula("choice ~ x + price | 0", table, **options).fit()
    assert fit.converged
    assert fit.given_choices().shares().estimate.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("job", [a_large_design, a_wide_table, many_coefficients, the_most_draws])
def test_under_a_limit_on_the_address_space(job):
    # The first table makes pandas reserve what it needs.
    code = f"import {__name__} as m; m.pd.Series(['a']).unique(); m.{job.__name__}()"
    command = ["sh", "-c", 'ulimit -v 4000000; exec "$0" -c "$1"', sys.executable, code]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]

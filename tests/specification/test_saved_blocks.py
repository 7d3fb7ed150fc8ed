"""The blocks of the full vector are not saved, so loading must find them again."""

import pickle
import re

import pytest

from gevlogit.estimation._fit import fit_of
from tests.formats.write import FOLDER


def blocks_by_saved_names(fit):
    """Tell each entry's block from the name and the kind that were saved with it."""
    parameters, schema = fit.parameters, fit.model.schema
    for k, (name, kind) in enumerate(zip(parameters.names, parameters.kinds, strict=True)):
        if k >= parameters.overall:
            yield "shocks"
        elif kind == "nonlinear":
            yield "nonlinear" if name in schema.nonlinear else "case_scale"
        elif kind == "membership":
            yield "membership"
        elif name and name.endswith("[2]") and not re.fullmatch(r"bs\(.*\)\[2\]", name):
            # The second class, and not the third column of a spline.
            yield "later_classes"
        else:
            yield "coefficients" if kind == "coefficient" else "spreads"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_loaded_fit_has_the_blocks_that_its_saved_names_imply(path):
    fits = {name: fit_of(saved) for name, saved in pickle.loads(path.read_bytes()).items()}
    fits = {name: fit for name, fit in fits.items() if fit is not None}
    assert fits
    for name, fit in fits.items():
        assert fit.model.tastes.n_classes <= 2
        blocks = fit.parameters.blocks._asdict()
        assert [k for entries in blocks.values() for k in entries] == list(range(len(fit.full)))
        by_entry = [block for block, entries in blocks.items() for _ in entries]
        assert by_entry == list(blocks_by_saved_names(fit)), name

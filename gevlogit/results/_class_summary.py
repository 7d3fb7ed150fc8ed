"""The part of a summary that sets latent classes side by side."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._text_table import number
from gevlogit.effects._classes import class_coefficients, own_shares, with_errors
from gevlogit.estimation._fit import Fit


def _cell(value: float, error: float) -> str:
    return f"{number(value)} ({number(error) if error else 'fixed'})"


def class_frame(fit: Fit) -> pd.DataFrame:
    """A column for each class, with the standard errors in brackets."""
    assert fit.classes is not None
    values, errors = class_coefficients(fit)
    shares = with_errors(fit, own_shares(fit))
    pairs = zip(values.index, values.to_numpy(), errors.to_numpy(), strict=True)
    rows = [(name, list(map(_cell, own, its))) for name, own, its in [*pairs, ("Share", *shares)]]
    assigned = fit.classes.table.sum(axis=1)
    certainty = np.diag(fit.classes.table) / np.where(assigned > 0, assigned, np.nan)
    rows.append(("Mean posterior", [f"{x:.3f}" for x in certainty]))
    columns = [f"class {c}" for c in values.columns]
    return pd.DataFrame([cells for _, cells in rows], [name for name, _ in rows], columns)


CLASS_NOTE = (
    "Standard errors are in brackets. Mean posterior is the average probability of a class among "
    "the choosers for whom it is the likeliest. Entropy R-squ. is 1 if the choices reveal every "
    "chooser's class, and 0 if all classes stay equally likely."
)

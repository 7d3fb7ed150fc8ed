"""The result of a specification test, and the distributions of the statistics."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc
from statsmodels.stats.contrast import ContrastResults

from gevlogit._findings import Note
from gevlogit._storage import Saveable
from gevlogit._summaries import Summary
from gevlogit._text_table import TextTable, number
from gevlogit._types import Floats

_LOG2_DRAWS = 14


class HypothesisTest(Saveable, kind="test"):
    """The outcome of ``lr_test`` or ``iia_test``.

    It unpacks as ``statistic, pvalue, df``, as does statsmodels' ``compare_lr_test``.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The number of restrictions.
    distribution : str
        What the statistic is referred to: a χ², or a mixture of them at a boundary.

    Examples
    --------
    >>> import gevlogit as gl
    >>> anes = gl.datasets.load_anes96()
    >>> full, small = (gl.MNLogit.from_formula(f, anes).fit() for f in ("vote ~ age", "vote ~ 1"))
    >>> full.lr_test(small).distribution
    'chi2(1)'
    """

    def __init__(
        self,
        title: str,
        statistic: float,
        pvalue: float,
        df: int,
        distribution: str,
        notes: list[Note],
    ) -> None:
        self._title, self._notes, self.distribution = title, notes, distribution
        self.statistic, self.pvalue, self.df = float(statistic), float(pvalue), int(df)

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def summary(self) -> Summary:
        """The test as text, HTML or LaTeX, with notes on how its p-value was found."""
        row = [self.distribution, number(self.statistic), str(self.df), f"{self.pvalue:.4g}"]
        header = ["distribution", "statistic", "df", "p-value"]
        return Summary([TextTable([header, row], self._title)], self._notes)

    def __repr__(self) -> str:
        return (
            f"<{self._title}: statistic {self.statistic:.4f}, p-value {self.pvalue:.4g}, "
            f"{self.distribution}>"
        )

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in vars(self).items()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> HypothesisTest:
        return cls(**state)


class LikelihoodRatio(ContrastResults):
    """statsmodels' result of a χ² test, which would otherwise print as Wald's."""

    def summary(self, xname: Any = None, alpha: float = 0.05, title: Any = None) -> str:
        return (
            f"<Likelihood-ratio test (chi2): statistic={self.statistic}, p-value={self.pvalue}, "
            f"df_denom={self.df_denom}>"
        )


def chi_bar(statistic: float, df: int, weights: Floats) -> tuple[float, str]:
    """The tail, and the name, of a mixture of χ² laws of which the last has ``df`` degrees."""
    degrees = np.arange(df - len(weights) + 1, df + 1)
    tails = np.where(
        degrees > 0, special.chdtrc(np.maximum(degrees, 1), max(statistic, 0.0)), statistic <= 0
    )
    terms = [
        f"{w:.3g} " * (len(weights) > 1) + f"chi2({k})"
        for w, k in zip(weights, degrees, strict=True)
    ]
    return float(weights @ tails), " + ".join(terms)


def orthant_weights(root: Floats) -> Floats:
    """The chances that 0, 1, …, q one-sided estimates with covariance ``root @ root.T`` are off
    their bounds under the null. They are exact up to q = 3, and simulated beyond."""
    q = len(root)
    root = root / np.linalg.norm(root, axis=1, keepdims=True)
    correlation = root @ root.T
    if q <= 3:
        # Odd and even degrees each have half the weight.
        none, every = _orthant(np.linalg.inv(correlation)), _orthant(correlation)
        return np.array([none, *([], [0.5], [0.5 - every, 0.5 - none])[q - 1], every])
    uniforms = qmc.Sobol(q, scramble=False).random_base2(_LOG2_DRAWS) + 0.5 ** (_LOG2_DRAWS + 1)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation))
    counts = [np.count_nonzero(optimize.nnls(whiten, z)[0]) for z in special.ndtri(uniforms)]
    return np.bincount(counts, minlength=q + 1) / len(counts)


def _orthant(covariance: Floats) -> float:
    """The chance that up to three normal variables of mean zero are all positive."""
    q, sd = len(covariance), np.sqrt(np.diag(covariance))
    angles = np.arcsin((covariance / np.outer(sd, sd))[np.triu_indices(q, 1)])
    return float((1 + 2 * angles.sum() / np.pi) / 2**q)


def quadratic_form(gap: Floats, covariance: Floats) -> tuple[float, int, bool]:
    """``gap' covariance⁺ gap``, the rank, and whether no direction has a negative variance.

    The coordinates must be ones in which a variance of 1e-8 is negligible.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = np.abs(values) > 1e-8
    statistic = ((gap @ vectors[:, kept]) ** 2 / values[kept]).sum()
    return float(statistic), int(kept.sum()), bool((values[kept] > 0).all())

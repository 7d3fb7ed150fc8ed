"""The bootstrap: refit a model to samples of its clusters, drawn with replacement.

A sample is never copied out of the table. It is a *multiplier* on each case's weight: the number
of times that the case's cluster was drawn. So any estimator that takes weights can be resampled.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gevlogit._errors import DataError
from gevlogit._findings import Finding
from gevlogit._progress import Progress
from gevlogit._types import Bools, Floats, Seed
from gevlogit.data._block import Block
from gevlogit.data._partitioned import Source
from gevlogit.estimation._clusters import Clusters

#: From each case's multiplier, a sample's estimates; None if the sample cannot be fitted.
Refit = Callable[[Floats], Floats | None]

_DEFAULT_REPLICATIONS = 200
#: NumPy's own bit generators. A saved file may name no other attribute of ``np.random``.
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The estimates in each sample, and what it takes to draw those samples again."""

    #: As (sample, estimate), for the samples that could be fitted.
    estimates: Floats
    #: Which of the samples that were drawn could be fitted.
    fitted: Bools
    #: The state of the random generator before the first sample, as JSON.
    generator: str

    def multipliers(self, clusters: Clusters) -> Iterator[Floats]:
        """Draw each fitted sample's multipliers again. Keeping them would take too much room."""
        state = json.loads(self.generator)
        if state["bit_generator"] not in _GENERATORS:
            raise DataError("The bootstrap's samples cannot be drawn again. Pass it a whole seed.")
        bits = getattr(np.random, state["bit_generator"])()
        bits.state = state
        rng = np.random.Generator(bits)
        for was_fitted in self.fitted:
            multipliers = clusters.resample(rng)
            if was_fitted:
                yield multipliers


def run_bootstrap(
    refit: Refit,
    clusters: Clusters,
    replications: int | None,
    seed: Seed,
    progress: bool | None,
    why_refits_fail: str,
) -> tuple[Bootstrap, list[Finding]]:
    """Refit to samples of the clusters, and return the estimates with a finding if any failed.

    The call is refused if more than half fail. ``why_refits_fail`` gives the likely causes.
    """
    if not np.allclose(clusters.copies, np.round(clusters.copies)):
        raise DataError(
            "The bootstrap draws whole choosers, but some frequency weights are fractions. "
            "Fit the choice model with sample_weights= instead."
        )
    rng = np.random.default_rng(seed)
    generator = json.dumps(rng.bit_generator.state, default=np.ndarray.tolist)
    n_samples = replications or _DEFAULT_REPLICATIONS
    refits = []
    with Progress("Bootstrap", n_samples, progress) as bar:
        for _ in range(n_samples):
            refits.append(refit(clusters.resample(rng)))
            bar.advance()

    fitted = np.array([estimates is not None for estimates in refits])
    estimates = np.array([estimates for estimates in refits if estimates is not None])
    bootstrap = Bootstrap(estimates, fitted, generator)
    if fitted.all():
        return bootstrap, []
    failures = (
        f"{n_samples - len(estimates):,} of {n_samples:,} bootstrap samples could not be fitted: "
        f"{why_refits_fail}."
    )
    if len(estimates) < max(2, n_samples / 2):
        raise DataError(f"{failures} Simplify the model, or leave cov_type out.")
    text = f"{failures} They are left out, so the errors may be too small."
    return bootstrap, [Finding("approximate inference", text)]


def sample_deviations(values: Floats) -> Floats:
    """Centre and scale ``values`` (sample, number) into D, whose D'D is their covariance."""
    return (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)


def reweighted(blocks: list[Block], multipliers: Floats) -> Source:
    """Return a choice model's blocks, with each case's weight multiplied."""

    def frequency(block: Block) -> Floats:
        return multipliers[block.cases] * (1.0 if block.frequency is None else block.frequency)

    return Source.of([replace(block, frequency=frequency(block)) for block in blocks])

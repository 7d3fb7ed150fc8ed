"""Draw effects.png and wtp.png. Run as ``python docs/figures/effects.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import gevlogit as gl

fit = gl.NestedLogit.from_formula(
    "choice ~ gcost + wait | income",
    gl.datasets.load_travel_mode(),
    case="individual",
    alt="mode",
    base="car",
    nests={"ground": ["train", "bus", "car"]},
).fit()

figure, axes = plt.subplots(2, 2, figsize=(10.5, 7), layout="constrained")
fit.elasticities("gcost").plot(axes[0, 0])
fit.share_curve("gcost", alternative="train").plot(axes[0, 1])
fit.elasticities("income").plot(axes[1, 0])
fit.plot_nests(axes[1, 1])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=80)

fit.wtp("gcost").plot().savefig(Path(__file__).with_name("wtp.png"), dpi=80)

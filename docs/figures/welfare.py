"""Draws welfare.png. Run as ``python docs/figures/welfare.py``."""

from pathlib import Path

import gevlogit as gl

data = gl.datasets.load_fishing()
fit = gl.MNLogit.from_formula(
    "choice ~ np.log(income - price) + catch", data, case="case", alt="alt", base="beach"
).fit()
afloat = data["alt"].isin(["boat", "charter"])
doubled = fit.welfare(data.assign(price=data["price"] * (1 + afloat)), income="income")
doubled.plot(1).savefig(Path(__file__).with_suffix(".png"), dpi=80)

"""Draw profile.png: python docs/figures/diagnosing.py"""

from pathlib import Path

import gevlogit as gl

fit = gl.OGEV.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
figure = fit.profile("sigma", points=41).plot()
figure.set_size_inches(6, 3.2)
figure.savefig(Path(__file__).with_name("profile.png"), dpi=110)

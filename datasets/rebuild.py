"""Rebuild the two shipped data sets from statsmodels' copies: python datasets/rebuild.py"""

from pathlib import Path

from statsmodels.datasets import anes96, modechoice

SHIPPED = Path(__file__).resolve().parents[1] / "gevlogit" / "datasets"
NAMES = {"ttme": "wait", "invc": "vcost", "invt": "travel", "gc": "gcost", "hinc": "income"}
MODES = {1: "air", 2: "train", 3: "bus", 4: "car"}


def main() -> None:
    travel = modechoice.load_pandas().data.astype(int).rename(columns={**NAMES, "psize": "size"})
    travel["mode"] = travel["mode"].map(MODES)
    travel.to_csv(SHIPPED / "travel_mode.csv", index=False, lineterminator="\n")
    anes = anes96.load_pandas().data
    anes = anes.astype({name: int for name in anes.columns if name != "logpopul"})
    anes.to_csv(SHIPPED / "anes96.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main()

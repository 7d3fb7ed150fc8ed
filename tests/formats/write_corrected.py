"""Write, with gevlogit 0.1.0 on the path, fits whose stored numbers a migration corrects."""

import pickle
from pathlib import Path

import gevlogit as gl

PATH = Path(__file__).with_name("format_1_corrected.pickle")


def models():
    data = gl.datasets.load_travel_mode()[:400]
    data = data.assign(weight=1000.0, held=-0.1 * data["wait"])

    def model(formula, **options):
        return gl.MNLogit.from_formula(formula, data, case="individual", alt="mode", **options)

    return {
        "fixed": model("choice ~ gcost + wait", fixed={"wait": -0.1}),
        "offset": model("choice ~ gcost", offset="held"),
        "weighted": model("choice ~ gcost + wait", sample_weights="weight"),
        "unweighted": model("choice ~ gcost + wait"),
    }


if __name__ == "__main__":
    assert gl.__version__ == "0.1.0"
    built = models()
    fits = {"fixed": built["fixed"].fit(), "bare": built["fixed"].fit()}
    fits["bare"].remove_data()
    fits["weighted"] = built["weighted"].fit(cov_type="nonrobust")
    with open(PATH, "xb") as file:
        pickle.dump(fits, file, protocol=4)

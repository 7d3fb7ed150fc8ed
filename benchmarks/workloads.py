"""What is timed: each workload's table and model, and the packages that fit it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from benchmarks import tables
from benchmarks.fits import Model
from gevlogit.shocks import NestedGEV, OrderedGEV


@dataclass
class Entry:
    """A package and its settings. Its module in `benchmarks.fits` says why they were chosen."""

    package: str
    settings: dict = field(default_factory=dict)
    #: Whether it is so far behind another route that ``--headline`` leaves it out.
    slow: bool = False

    @property
    def errors(self):
        return self.settings.get("errors", "hessian")


@dataclass
class Workload:
    title: str
    table: Callable
    model: Model
    entries: list
    #: The rows of the discarded fit, which must be whole cases.
    warm_rows: int
    runs: int = 7


OURS = Entry("gevlogit")
#: The draws of a mixed logit are the peers'. `benchmarks.integration` compares the accuracy.
OUR_MIXED = Entry("gevlogit", {"own_nodes": True})
BIOGEME = Entry("biogeme", slow=True)
TORCHDCM = Entry("torchdcm")
# Larch and xlogit difference their gradients for a Hessian, which takes longer than the fit.
# Outer-product errors cost them almost nothing, so each is timed both ways.
LARCH = [Entry("larch", slow=True), Entry("larch", {"errors": "outer product"})]
XLOGIT = [Entry("xlogit", slow=True), Entry("xlogit", {"errors": "outer product"})]


def simulated(kind, cases, peers=(), alternatives=10, constants=True):
    shocks, options, title = None, {}, "Multinomial logit"
    if kind == "NestedLogit":
        cuts = [3 * alternatives // 10, 6 * alternatives // 10]
        nests = [part.tolist() for part in np.split(np.arange(alternatives), cuts)]
        shocks, title = NestedGEV(nests, [0.5, 0.65, 0.8]), "Nested logit, three nests"
        options = {"nests": dict(zip("abc", nests, strict=True))}
    elif kind == "OGEV":
        shocks, title = OrderedGEV(alternatives, [0.4, 0.6], 0.5), "OGEV, window 1, free weights"
        options = {"window_weights": "free"}
    return Workload(
        f"{title}: {cases:,} simulated cases × {alternatives} alternatives × 10 attributes, "
        + ("with constants" if constants else "no constants"),
        partial(tables.simulated_long, shocks, cases, alternatives, 10, constants),
        Model(kind, tables.names(10), constants=constants, options=options),
        [OURS, *peers],
        warm_rows=alternatives * min(cases // 4, 500),
    )


def supplier_choice(table, choosers, what, peers=(), **options):
    return Workload(
        f"Mixed logit: {choosers:,} simulated choosers {what}, {options['draws']:,} draws",
        partial(table, choosers),
        Model("MixedLogit", tables.SUPPLIER, constants=False, options={"panel": "id", **options}),
        [OUR_MIXED, *peers],
        warm_rows=4_800,
    )


def electricity(choosers, draws, peers=()):
    what, random = "× 12 tasks × 4 offers, six normals", dict.fromkeys(tables.SUPPLIER, "normal")
    return supplier_choice(
        tables.electricity_twin, choosers, what, peers, random=random, draws=draws
    )


def awkward(choosers, draws):
    """No peer here fits it: each lacks the correlations or the random scale."""
    laws = ["lognormal", "normal", "normal", "normal", "-lognormal", "-lognormal"]
    workload = supplier_choice(
        tables.awkward_survey,
        choosers,
        "× 2 to 20 tasks × 2 to 4 offers, correlated normals and lognormals, in money",
        random=dict(zip(tables.SUPPLIER, laws, strict=True)),
        correlated=tables.SUPPLIER[1:],
        numeraire="pf",
        draws=draws,
    )
    return replace(workload, warm_rows=len(workload.table().query("id < 100")))


def workloads(scale=1.0):
    """The workloads by name, with ``scale`` times the simulated cases and the draws."""

    def scaled(count, least=400):
        return max(round(count * scale), least)

    cases, choosers, draws = scaled(100_000), scaled(200_000, 2_000), scaled(500, 50)
    people, many = scaled(361, 120), scaled(1_024, 64)
    found = {
        "electricity": electricity(people, many, [*XLOGIT, replace(TORCHDCM, slow=True)]),
        "multinomial": simulated("MNLogit", cases, [*LARCH, *XLOGIT, TORCHDCM, BIOGEME]),
        "nested": simulated("NestedLogit", cases, [*LARCH, TORCHDCM, BIOGEME]),
        "ogev": simulated("OGEV", cases),
        "ogev-small": simulated("OGEV", scaled(1_000), [BIOGEME]),
        "choosers": Workload(
            f"Chooser variables only: {choosers:,} simulated cases × 8 outcomes × 20 variables",
            partial(tables.simulated_choosers, choosers, 8, 20),
            Model("MNLogit", chooser=tables.names(20)),
            [OURS, Entry("statsmodels")],
            warm_rows=2_000,
        ),
        "mixed": Workload(
            f"Mixed logit: Cracker panel, 3,292 cases, two normal coefficients, {draws} draws",
            tables.cracker,
            cracker_model("normal", draws),
            [OUR_MIXED, *XLOGIT, TORCHDCM],
            warm_rows=4_000,
        ),
        "travel": Workload(
            "Travel mode, nested, from the formula to the summary: 210 cases",
            tables.travel_mode,
            Model(
                "NestedLogit",
                ["gcost", "wait"],
                ["income"],
                options={"nests": {"fly": ["air"], "ground": ["train", "bus", "car"]}},
            ),
            [Entry("gevlogit", {"summary": True})],
            warm_rows=840,
            runs=25,
        ),
    }
    found["awkward"] = awkward(people, many)
    found["electricity-choosers"] = electricity(10 * people, many)
    for name, kind in (("multinomial", "MNLogit"), ("nested", "NestedLogit")):
        found[f"{name}-cases"] = simulated(kind, 10 * cases)
        for count in (10, 100):
            found[f"{name}-alts-{count}"] = simulated(kind, cases, (), count, constants=False)
    return found


def cracker_model(law, draws):
    """A normal coefficient on the price, and one of this law on newspaper features."""
    options = {"random": {"price": "normal", "feat": law}, "panel": "id", "draws": draws}
    return Model("MixedLogit", ["price", "disp", "feat"], options=options)

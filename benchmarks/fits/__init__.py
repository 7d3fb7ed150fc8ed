"""One model, fitted by each package: ``fit(table, model, **settings)`` returns a `Fit`.

These modules run in the peers' own environments, so they share only NumPy and pandas. Every
package names and scales its estimates as gevlogit does, so that they can be compared by name.
"""

from dataclasses import dataclass, field


@dataclass
class Model:
    """A model of a long table with the columns ``case``, ``alt`` and ``choice``.

    Every case offers every alternative, in the same order, and the first is the base. With
    only ``chooser`` variables the table has one row a chooser instead, and ``choice`` is a label.
    """

    kind: str
    attributes: list = field(default_factory=list)
    chooser: list = field(default_factory=list)
    constants: bool = True
    #: gevlogit's keywords for this kind of model: nests, random, draws, panel and so on.
    options: dict = field(default_factory=dict)


@dataclass
class Fit:
    llf: float
    params: dict
    bse: dict

    @classmethod
    def named(cls, llf, names, params, bse):
        columns = (dict(zip(names, map(float, values), strict=True)) for values in (params, bse))
        return cls(float(llf), *columns)


def alternatives(table):
    return table["alt"].iloc[: (table["case"] == table["case"].iloc[0]).sum()].tolist()

"""Work on delayed pandas tables: passes over them, lazy answers, and shuffles.

The package never computes with Dask's DataFrame. It turns one into delayed pandas tables, and runs
on each the very code that serves a table in memory.
"""

from __future__ import annotations

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, import_extra
from gevlogit._findings import Finding, Held, holding
from gevlogit._types import Ints, Table
from gevlogit.data._partitioned import Partitioned

T = TypeVar("T")
U = TypeVar("U")

#: A ``dask.delayed`` value: most often a pandas table that has yet to be computed.
Delayed: TypeAlias = Any
#: Gives, for each row of a table, the number of the partition that it is to go to.
Address = Callable[[pd.DataFrame], Ints]


def later(function: Callable[..., object], *arguments: Delayed) -> Delayed:
    """Delay a call."""
    return import_extra("dask", "dask").delayed(function, pure=False)(*arguments)


def each(function: Callable[..., T], *arguments: Sequence[Delayed]) -> list[T]:
    """Compute a function of each delayed value, now. Several lists are zipped, as by ``map``."""
    dask = import_extra("dask", "dask")
    return list(dask.compute(*map(dask.delayed(function, pure=False), *arguments)))


def stack(*tables: Table) -> Table:
    """Put pandas tables one below another. An empty one has no say in the dtypes."""
    filled = [table for table in tables if len(table)] or [tables[0]]
    return pd.concat(filled) if len(filled) > 1 else filled[0]


def collection(tables: list[Delayed], meta: Table) -> Table:
    """Make a Dask DataFrame or Series of exactly these partitions. ``meta`` is an empty one."""
    join = partial(import_extra("dask.dataframe", "dask").from_delayed, tables, verify_meta=False)
    if meta.ndim == 2 or meta.dtype != object:
        return join(meta=meta)
    # Told that a Series holds objects, from_delayed would turn them into text.
    return join(meta=meta.astype(float)).map_partitions(_same, meta=meta, enforce_metadata=False)


def _same(table: Table) -> Table:
    return table


# Passes.


class Order(Protocol):
    """Puts the answers of shuffled partitions back in order. ``meta`` is an empty answer."""

    def in_case_order(self, answers: list[Delayed], meta: Table) -> list[Delayed]: ...

    def in_row_order(self, answers: list[Delayed], meta: pd.Series) -> list[Delayed]: ...


@dataclass
class DaskPartitions(Partitioned[T]):
    """Values that the workers make afresh in each pass, so that none is kept in memory."""

    #: The first step takes a partition's entry from each list of ``arguments``, and each later
    #: step takes the result of the one before.
    steps: list[Callable[..., object]]
    arguments: list[Sequence[Delayed]]
    #: None leaves lazy answers in the order of the partitions.
    order: Order | None = None
    #: The workers' findings that have been warned of, shared with all that `then` makes of this.
    warned: set[tuple[Finding, str]] = field(default_factory=set)

    in_memory = False

    def __len__(self) -> int:
        return len(self.arguments[0])

    def take(self, numbers: Sequence[int]) -> DaskPartitions[T]:
        """Return some of the partitions."""
        arguments = [[values[k] for k in numbers] for values in self.arguments]
        return replace(self, arguments=list(arguments), order=None)

    def then(self, function: Callable[[T], U | None]) -> DaskPartitions[U]:
        return DaskPartitions([*self.steps, function], self.arguments, self.order, self.warned)

    def map(self, function: Callable[[T], U | None]) -> list[U]:
        """Compute every partition's result now, and warn once of each finding of the workers."""
        replies = each(partial(_run_holding_findings, [*self.steps, function]), *self.arguments)
        for _, held in replies:
            for finding, details in held:
                # Several partitions, and several passes, may hand back the same one.
                if (finding, details) not in self.warned:
                    self.warned.add((finding, details))
                    finding.warn(details)
        return [result for result, _ in replies if result is not None]

    def in_turn(self, function: Callable[[T], U | None]) -> Iterator[U]:
        for number in range(len(self)):
            yield from self.take([number]).map(function)

    def by_case(self, function: Callable[[T], Table]) -> Table:
        answers, meta = self._lazy_answers(function)
        if self.order is not None:
            answers = self.order.in_case_order(answers, meta)
        return collection(answers, meta)

    def by_row(self, function: Callable[[T], Table]) -> Table:
        answers, meta = self._lazy_answers(function)
        if self.order is not None:
            answers = self.order.in_row_order(answers, meta)
        return collection(answers, meta)

    def _lazy_answers(self, function: Callable[[T], Table]) -> tuple[list[Delayed], Table]:
        """Delay each partition's answer. One is computed now, to give an empty one of its form."""
        meta = next(self.then(function).in_turn(_no_rows), None)
        if meta is None:
            raise DataError("The table has no complete case. Check the files or the filter.")
        task = partial(_run_like, meta, [*self.steps, function])
        return [later(task, *arguments) for arguments in zip(*self.arguments, strict=True)], meta


def _run(steps: list[Callable[..., object]], *arguments: object) -> Table:
    """Take one partition through the steps, stopping at any that returns None."""
    value = steps[0](*arguments)
    for step in steps[1:]:
        if value is None:
            break
        value = step(value)
    return value


def _run_holding_findings(
    steps: list[Callable[..., object]], *arguments: object
) -> tuple[Table, Held]:
    """Run the steps, and return their findings too: a worker's warnings would not be seen."""
    with holding() as held:
        return _run(steps, *arguments), held


def _run_like(meta: Table, steps: list[Callable[..., object]], *arguments: object) -> Table:
    """Run the steps, to an answer that has the columns of ``meta``."""
    answer = _run(steps, *arguments)
    if answer is None:
        return meta
    if isinstance(answer, pd.DataFrame) and not answer.columns.equals(meta.columns):
        raise DataError(
            "The partitions offer different alternatives, so their answers have different "
            "columns. Call .compute() on the Dask DataFrame first."
        )
    return answer


def _no_rows(answer: Table) -> Table:
    return answer.iloc[:0]


# Shuffles.


def shuffle(
    tables: list[Delayed], address: Address, empty: Table, keep: bool = False
) -> list[Delayed]:
    """Send each row to the partition that ``address`` numbers, keeping the rows in their order.

    The rows that go from one partition to another travel as one pickled parcel, since Dask's
    shuffles reorder rows, and fail on dtypes or categories that differ between partitions. A
    partition that gets no row is ``empty``. With ``keep``, the rows are moved now and only once.
    """
    if len(tables) == 1:
        return tables
    send = _shuffle_on_cluster if _has_cluster() else _shuffle_on_disk
    return send(tables, address, empty, keep)


def _has_cluster() -> bool:
    """Tell whether a distributed client is running, whose workers may not share a disk."""
    try:
        import_extra("distributed", "dask").default_client()
    except (ImportError, ValueError):
        return False
    return True


def _parcels(address: Address, table: pd.DataFrame) -> dict[int, bytes]:
    """Pickle a table's rows, by the number of the partition that they go to."""
    if not len(table):
        return {}
    groups = pd.Series(np.arange(len(table))).groupby(address(table)).indices
    return {to: pickle.dumps(table.iloc[rows]) for to, rows in groups.items()}


def _shuffle_on_cluster(
    tables: list[Delayed], address: Address, empty: Table, keep: bool
) -> list[Delayed]:
    """Let Dask shuffle a table that has a row for each parcel."""
    packed = [later(partial(_pack, address, k), table) for k, table in enumerate(tables)]
    parcels = collection(packed, _pack(address, 0, pd.DataFrame()))
    delivered = parcels.set_index("to", divisions=list(range(len(tables) + 1)))
    if keep:
        delivered = delivered.persist()
    return [later(partial(_unpack, empty), parcels) for parcels in delivered.to_delayed()]


def _pack(address: Address, source: int, table: pd.DataFrame) -> pd.DataFrame:
    """List the parcels of partition ``source``, each with where it goes."""
    parcels = _parcels(address, table)
    binary = pd.ArrowDtype(import_extra("pyarrow", "dask").large_binary())
    return pd.DataFrame(
        {
            "to": np.array(list(parcels), dtype=np.int64),
            "source": np.full(len(parcels), source, dtype=np.int64),
            "rows": pd.array(list(parcels.values()), dtype=binary),
        }
    )


def _unpack(empty: Table, parcels: pd.DataFrame) -> Table:
    return stack(empty, *map(pickle.loads, parcels.sort_values("source")["rows"]))


def _shuffle_on_disk(
    tables: list[Delayed], address: Address, empty: Table, keep: bool
) -> list[Delayed]:
    """Write each partition's parcels to a file, and let each new partition read one from each."""
    folder = _ParcelFolder(len(tables))
    files = [later(partial(folder.write, address, k), table) for k, table in enumerate(tables)]
    offsets = later(np.array, files)
    if keep:
        offsets = offsets.compute()
    read = partial(folder.read, empty)
    return [later(read, offsets[:, to : to + 2]) for to in range(len(tables))]


class _ParcelFolder:
    """A private folder with a file of parcels for each partition. It lasts as long as its tasks.

    Dask's own shuffle on one machine writes a new copy at every computation, and keeps them all.
    """

    def __init__(self, n_partitions: int) -> None:
        parent = import_extra("dask", "dask").config.get("temporary-directory", None)
        self.path = Path(tempfile.mkdtemp(prefix="gevlogit-", dir=parent))
        self.n_partitions = n_partitions
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def write(self, address: Address, source: int, table: pd.DataFrame) -> Ints:
        """Write a partition's parcels. Return where each begins in its file, and the last ends."""
        parcels = _parcels(address, table)
        in_order = [parcels.get(to, b"") for to in range(self.n_partitions)]
        # A lazy answer writes again at each computation, perhaps while another one is reading.
        with tempfile.NamedTemporaryFile(dir=self.path, delete=False) as file:
            file.writelines(in_order)
        Path(file.name).replace(self.path / str(source))
        return np.cumsum([0, *map(len, in_order)])

    def read(self, empty: Table, bounds: Ints) -> Table:
        """Stack one parcel from each file. ``bounds`` has its start and end, as (file, 2)."""
        tables = []
        for source, (start, end) in enumerate(bounds):
            if end > start:
                with (self.path / str(source)).open("rb") as file:
                    file.seek(start)
                    tables.append(pickle.load(file))
        return stack(empty, *tables)

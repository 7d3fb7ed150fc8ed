import gc
import os
from contextlib import ExitStack

import dask
import dask.dataframe as dd
import pytest
from hypothesis import HealthCheck, settings

import gevlogit as gl
from tests.support import KINDS, clean_table
from tests.switches import switched

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise every full garbage collection goes through all the modules and collected tests.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def synchronous_dask():
    """Small partitions gain nothing from threads. Tests of a scheduler choose their own."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(params=KINDS)
def kind(request):
    """The name of each model class in turn."""
    return request.param


@pytest.fixture
def table():
    return clean_table().copy()


@pytest.fixture
def travel():
    return gl.datasets.load_travel_mode()


@pytest.fixture
def switch():
    """A function that sets some of `tests.switches.SWITCHES` until the test ends."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(switched(**settings))


@pytest.fixture(params=["memory", "dask"])
def hold(request):
    """A function that gives a pandas table as it is, and in the test's next run as Dask's.

    The Dask table has three partitions, whose edges may cut through cases.
    """
    if request.param == "memory":
        return lambda table: table
    return lambda table: dd.from_pandas(table, npartitions=3, sort=False)

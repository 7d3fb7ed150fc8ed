import os

import pytest
from hypothesis import HealthCheck, settings

import gevlogit as gl
from tests.support import KINDS, clean_table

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

import os
from pathlib import Path

import pytest
from hypothesis import settings

import fedepo
from scripts.loopback import isolated

settings.register_profile("fedepo", deadline=None, derandomize=True, max_examples=30)
settings.load_profile("fedepo")
os.environ.pop("RAY_ADDRESS", None)  # no test may join the developer's own cluster


@pytest.fixture(scope="session")
def loopback_only():
    """For tests that start Ray's dashboard, which asks cloud-metadata addresses."""
    if not isolated():
        pytest.skip("needs a network of loopback alone: run pytest under scripts/loopback.py")


@pytest.fixture(scope="module")
def ray_cluster():
    """One private Ray cluster for all the tests of a module."""
    with fedepo.cluster():
        yield


def _folder_in(variable, holding):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to a folder with {holding}")
    return Path(os.environ[variable])


@pytest.fixture
def public_data():
    return _folder_in("FEDEPO_DATA", "heart/, adult/ and leaf/")


@pytest.fixture
def reference():
    return _folder_in("FEDEPO_REFERENCE", "epo-search-cases.json")


@pytest.fixture
def fashion_mnist():
    if not Path("/usr/share/datasets/fashion-mnist").is_dir():
        pytest.skip("install Debian's package dataset-fashion-mnist")

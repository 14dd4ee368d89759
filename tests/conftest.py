import os
import tempfile

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Tests must never join a cluster that the developer has running.
os.environ.pop("RAY_ADDRESS", None)
_no_cluster = tempfile.TemporaryDirectory(prefix="oga-")
os.environ["RAY_TMPDIR"] = _no_cluster.name

# Without Python's cache, each of the many processes would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs the tests that start Ray, in turn: two heads would compete for the fixed
    metrics ports.
    """
    for item in items:
        if item.path.parent.name == "cluster" or item.name.endswith("[sweeps.md]"):
            item.add_marker(pytest.mark.xdist_group("ray"))
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.slow)
        if item.path.parent.name == "gpu":
            item.add_marker(pytest.mark.gpu)
            item.add_marker(pytest.mark.slow)


def pytest_ignore_collect(collection_path, config):
    """With `-m gpu`, no other test is even imported: a GPU's machine may lack what they need."""
    if (
        config.option.markexpr == "gpu"
        and collection_path.is_file()
        and collection_path.parent.name != "gpu"
    ):
        return True
    return None


def pytest_configure():
    # For the processes that run the tests: threads that spin while they wait would starve each
    # other.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")


@pytest.fixture(scope="session", autouse=True)
def a_core_for_each_process():
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


def pytest_unconfigure():
    _no_cluster.cleanup()

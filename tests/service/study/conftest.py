import pytest

from tests.support import compute_in_process


@pytest.fixture(autouse=True)
def computed(monkeypatch):
    return compute_in_process(monkeypatch)

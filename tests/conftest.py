import os
import tempfile

import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Tests must never join a cluster that the developer has running.
os.environ.pop("RAY_ADDRESS", None)
_no_cluster = tempfile.TemporaryDirectory(prefix="oga-")
os.environ["RAY_TMPDIR"] = _no_cluster.name

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_unconfigure():
    _no_cluster.cleanup()

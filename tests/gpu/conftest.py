"""These tests take the GPU if there is one.

Otherwise they run on the stand-in, so that they cannot rot.
"""

import contextlib

import pytest
import torch

from benchmarks import stand_in


@contextlib.contextmanager
def gpu_or(substitute):
    if torch.cuda.is_available():
        yield torch.device("cuda", torch.cuda.current_device())
    else:
        with substitute() as device:
            yield stand_in.DEVICE
        assert device.operations, "nothing has run on the stand-in"


@pytest.fixture
def device():
    """For whole runs. On the stand-in the reference does the kernels' work, as Triton's interpreter
    is slow.
    """
    with gpu_or(stand_in.with_plain_kernels) as found:
        yield found


@pytest.fixture
def triton_device():
    """For the kernels themselves. On the stand-in, they run in Triton's interpreter."""
    pytest.importorskip("triton", reason="Triton exists on Linux only")
    with gpu_or(stand_in.with_triton_kernels) as found:
        yield found

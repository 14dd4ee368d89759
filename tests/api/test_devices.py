"""The stand-in for a GPU, and what it counts.

The tests that can take a real one are in tests/gpu.
"""

import pytest
import torch

from benchmarks import launches, stand_in
from benchmarks.stand_in import DEVICE


def test_the_stand_in_catches_a_tensor_on_the_wrong_device():
    with stand_in.with_plain_kernels():
        there = torch.ones(3, device=DEVICE)
        assert (there + there.new_ones(3)).cpu().numpy().sum() == 6
        with pytest.raises(AssertionError, match="mixes devices"):
            there + torch.ones(3)
        with pytest.raises(AssertionError, match="as an array"):
            there.numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [name for name in launches.CASES if not name.startswith(("nonlinear", "gain", "adaptive"))],
)
def test_a_step_takes_few_launches_and_waits(case):
    pytest.importorskip("triton")
    operations, waits = launches.counted(case)
    assert 8 <= operations <= (40 if case.startswith("fit") else 100)
    assert 1 <= waits <= 3

"""What can be checked of the Triton kernels without running them. They run in tests/gpu."""

import sys

import pytest

import oga_ray as oga
from oga_ray.api.discretisations import cost_of
from oga_ray.api.problem import definition_of
from oga_ray.settings import Settings
from tests.support import command, environment

cuda = pytest.importorskip("oga_ray.kernels.cuda", reason="Triton exists on Linux only")
pytestmark = pytest.mark.slow


def test_the_memory_check_counts_the_partial_sums():
    problem = definition_of(oga.load_problem("sines", 4))
    large = Settings(8, dict_size=1 << 18)
    assert (
        cost_of(problem, large).memory(on_gpu=True) - cost_of(problem, large).memory()
        >= 8 * cuda.MAX_SPLITS << 18
    )


def test_the_kernels_compile_for_the_a100_without_spills(tmp_path):
    env = environment(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    done = command(sys.executable, "-m", "tests.kernels.compile_for_a100", env=env)
    assert done.returncode == 0, done.stdout
    assert len(done.stdout.splitlines()) == 36

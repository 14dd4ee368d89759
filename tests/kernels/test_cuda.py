import sys

import pytest
import torch
from hypothesis import given, settings

import oga_ray as oga
from oga_ray.kernels.activations import activation_named
from oga_ray.kernels.selfcheck import check_device
from tests.kernels.cases import RELUS, assert_agrees, cases, scattered
from tests.support import command, environment

pytest.importorskip("triton", reason="Triton exists on Linux only")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels run on the real device instead")
@pytest.mark.parametrize("name", [*RELUS, "tanh", "sigmoid", "sin"])
@settings(max_examples=8)
@given(case=cases(scattered, 400))
@pytest.mark.slow
def test_triton_kernels_in_the_interpreter(name, case):
    from oga_ray.kernels.dense import cuda as dense_cuda

    assert_agrees(dense_cuda, activation_named(name), *case)


@pytest.mark.slow
def test_triton_kernels_compile_for_the_a100(tmp_path):
    env = environment(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    done = command(sys.executable, "-m", "tests.kernels.compile_for_a100", env=env)
    assert done.returncode == 0, done.stdout
    assert len(done.stdout.split()) == 12


@needs_gpu
def test_every_kernel_on_the_gpu():
    lines, passed = check_device(torch.device("cuda"))
    assert passed, "\n".join(lines)


@needs_gpu
@pytest.mark.parametrize(("name", "dim"), [("sines", 2), ("sines", 4), ("poisson-boltzmann", 2), ("convection", 2)])
def test_the_gpu_chooses_the_same_neurons(name, dim):
    cpu, gpu = (oga.solve(oga.load_problem(name, dim), 32, device=device) for device in ("cpu", "cuda"))
    assert torch.equal(cpu.network.weights, gpu.network.weights)

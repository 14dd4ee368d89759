"""Whether a GPU is taken, and what is said when it cannot be."""

import subprocess

import pytest
import torch

import oga_ray as oga
from benchmarks import stand_in
from oga_ray.api import calibration
from oga_ray.api.discretisations import cost_of
from oga_ray.api.gpu_model import GpuModel
from oga_ray.cluster.placement import Placement
from oga_ray.cluster.sharding import useful_shards
from oga_ray.kernels import readiness
from oga_ray.sweep.grid import plan

without_gpu = pytest.mark.skipif(torch.backends.cuda.is_built(), reason="needs a CPU build of torch")


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (RuntimeError("The NVIDIA driver on your system is too old (found version 12040)."), "580 or later"),
        (RuntimeError("Found no NVIDIA driver on your system."), "nvidia-smi"),
        (RuntimeError("No CUDA GPUs are available"), "nvidia-smi"),
        (torch.OutOfMemoryError("CUDA out of memory."), "--actors-per-gpu"),
        (RuntimeError("CUDA error: out of memory"), "--actors-per-gpu"),
        (subprocess.CalledProcessError(1, "gcc"), "python3-dev"),
        (ModuleNotFoundError("No module named 'triton'"), "install the version"),
        (KeyError("odd"), "KeyError: 'odd'"),
    ],
)
def test_each_failure_has_its_remedy(error, remedy):
    assert remedy in readiness.diagnosis(error)


def test_tritons_own_error_without_a_compiler(monkeypatch, tmp_path):
    build = pytest.importorskip("triton.runtime.build")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RuntimeError) as caught:
        build._build("launcher", "main.c", str(tmp_path), [], [], [], [])
    assert "install a C compiler" in readiness.diagnosis(caught.value)


@without_gpu
def test_the_proof_launches_a_kernel():
    pytest.importorskip("triton")
    with stand_in.with_triton_kernels():
        readiness.prove(stand_in.DEVICE)


@without_gpu
@pytest.mark.parametrize(("family", "function"), [("dense", "pair"), ("lines", "pair"), ("rows", "products")])
def test_the_proof_notices_a_wrong_kernel_of_each_family(monkeypatch, family, function):
    module = pytest.importorskip(f"oga_ray.kernels.{family}.cuda")
    right = getattr(module, function)
    monkeypatch.setattr(module, function, lambda *arguments: right(*arguments) * (1 + 1e-7))  # As in single precision.
    with stand_in.with_triton_kernels(), pytest.raises(ArithmeticError, match=family[:4]):
        readiness.prove(stand_in.DEVICE)


@without_gpu
def test_solve_says_when_it_cannot_use_the_gpu_that_it_finds(monkeypatch, tmp_path):
    (tmp_path / "0000:00:1e.0").mkdir()
    monkeypatch.setattr(readiness, "NVIDIA_GPUS", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.warns(RuntimeWarning, match="there is a GPU, but this run takes the CPU: .*install a CUDA build"):
        oga.solve(oga.load_problem("sines", 1), 12)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert oga.solve(oga.load_problem("sines", 1), 12).stop_reason == "neurons"


def test_launches_decide_for_small_runs_and_arithmetic_for_large_ones():
    small, large = (plan([s]).tasks[0] for s in (oga.Sweep("gabor", 512), oga.Sweep("gaussian", 512, dict_size=2**16)))
    assert [GpuModel().beats(2, cost_of(task.problem, task.settings)) for task in (small, large)] == [False, True]
    on_gpus = Placement(actors_per_gpu=1)
    assert useful_shards(small, on_gpus, GpuModel()) == 1
    assert useful_shards(large, on_gpus, GpuModel()) > useful_shards(large, on_gpus, GpuModel(launch=1e-3)) > 1


@pytest.mark.slow
def test_the_doctors_measurements_are_kept_for_later(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(calibration, "RULES", {"dense": "sobol:256", "lines": "gauss:2x3"})
    assert GpuModel.load() == GpuModel()
    with stand_in.with_plain_kernels():
        (model, lines), (line, agrees) = (
            calibration.calibrate(stand_in.DEVICE),
            calibration.solve_on_both(stand_in.DEVICE),
        )
    assert agrees, line
    assert lines[1].count(" ms") == 4
    model.save()
    assert GpuModel.load() == model != GpuModel()
    GpuModel.path().write_text('{"launch": "soon"}')
    assert GpuModel.load() == GpuModel()

"""Whether a GPU is taken, and what is said when it cannot be."""

import subprocess

import pytest
import torch

import oga_ray as oga
from benchmarks import stand_in
from oga_ray.api import solving
from oga_ray.api.discretisations import cost_of
from oga_ray.api.gpu_model import GpuModel
from oga_ray.kernels import readiness
from oga_ray.service.cluster.placement import Placement
from oga_ray.service.cluster.sharding import useful_shards
from oga_ray.service.sweep.grid import plan

without_gpu = pytest.mark.skipif(
    torch.backends.cuda.is_built(), reason="needs a CPU build of torch"
)


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (
            RuntimeError("The NVIDIA driver on your system is too old (found version 12040)."),
            "580 or later",
        ),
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


@pytest.mark.parametrize("name", ["cuda", "cuda:0"])
def test_a_missing_driver_is_named_however_the_device_is(monkeypatch, name):
    def without_a_driver():
        raise RuntimeError("Found no NVIDIA driver on your system.")

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "init", without_a_driver)
    assert "nvidia-smi" in readiness.gpu_fault.__wrapped__(torch.device(name))


@without_gpu
@pytest.mark.parametrize(
    ("family", "function"),
    [("dense", "pair"), ("lines", "pair"), ("rows", "products"), ("local", "sums")],
)
def test_the_proof_notices_a_wrong_kernel_of_each_family(monkeypatch, family, function):
    module = pytest.importorskip(f"oga_ray.kernels.{family}.cuda")
    right = getattr(module, function)
    # As in single precision.
    monkeypatch.setattr(module, function, lambda *arguments: right(*arguments) * (1 + 1e-7))
    with stand_in.with_triton_kernels(), pytest.raises(ArithmeticError, match=family[:4]):
        readiness.prove(stand_in.DEVICE)


@without_gpu
def test_solve_says_when_it_cannot_use_the_gpu_that_it_finds(monkeypatch, tmp_path):
    (tmp_path / "0000:00:1e.0").mkdir()
    monkeypatch.setattr(readiness, "NVIDIA_GPUS", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.warns(
        RuntimeWarning, match="there is a GPU, but this run takes the CPU: .*install a CUDA build"
    ):
        oga.solve(oga.load_problem("sines", 1), 12)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert oga.solve(oga.load_problem("sines", 1), 12).stop_reason == "neurons"


def test_launches_decide_for_small_runs_and_arithmetic_for_large_ones():
    small, large = (
        plan([s]).tasks[0]
        for s in (oga.Sweep("gabor", 512), oga.Sweep("gaussian", 512, dict_size=2**16))
    )
    assert [
        GpuModel().beats_the_host(cost_of(each.problem, each.settings)) for each in (small, large)
    ] == [False, True]
    on_gpus = Placement(actors_per_gpu=1)
    assert useful_shards(small, on_gpus, GpuModel()) == 1
    assert (
        useful_shards(large, on_gpus, GpuModel())
        > useful_shards(large, on_gpus, GpuModel(launch=1e-3))
        > 1
    )


def default_device(monkeypatch, tmp_path, sweep, card="NVIDIA A100-SXM4-40GB"):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr("os.cpu_count", lambda: 96)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: card)
    monkeypatch.setattr(solving, "gpu_fault", lambda _: None)
    monkeypatch.setattr(solving, "memory_of", lambda _: 40e9)
    return solving.checked_device(plan([sweep]).tasks[0], None).type


def test_the_default_device_goes_by_the_card_and_not_by_the_threads(monkeypatch, tmp_path):
    large = oga.Sweep("gaussian", 512, dict_size=2**16)
    for count in (1, 64):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        assert default_device(monkeypatch, tmp_path, large) == "cuda"
    cards = {
        "NVIDIA H100 80GB HBM3": "cuda",
        "NVIDIA L40": "cpu",
        "Tesla T4": "cpu",
        "NVIDIA GeForce RTX 4090": "cpu",
    }
    assert {card: default_device(monkeypatch, tmp_path, large, card) for card in cards} == cards


def test_auto_goes_to_a_gpu_that_was_measured_if_the_run_is_large(monkeypatch, tmp_path):
    small = oga.Sweep("neumann-cosines", dim=2, tolerance=1e-4)
    large = oga.Sweep("neumann-cosines", dim=3, tolerance=1e-9)
    assert default_device(monkeypatch, tmp_path, large) == "cpu"

    GpuModel(stage_speed=60).save("A100")
    assert default_device(monkeypatch, tmp_path, large) == "cuda"
    assert default_device(monkeypatch, tmp_path, small) == "cpu"


def test_the_doctors_measurements_are_kept_for_that_type_of_card(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    measured = GpuModel(launch=1e-6)
    measured.save("NVIDIA A100-SXM4-40GB")
    assert (GpuModel.load("A100"), GpuModel.load("H100")) == (measured, GpuModel())
    GpuModel.path("A100").write_text('{"launch": "soon"}')
    assert GpuModel.load("A100") == GpuModel()

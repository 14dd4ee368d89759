import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import oga_ray as oga
from oga_ray.api.discretisations import cost_of
from oga_ray.api.problem import definition_of
from oga_ray.kernels import reference
from oga_ray.kernels.activations import Relu, activation_named
from oga_ray.kernels.points import Axis, TensorGrid
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.selfcheck import check_device
from oga_ray.settings import Settings
from tests.kernels.cases import RELUS, assert_agrees, awkward_neurons, cases, scattered
from tests.support import CPU, command, environment

cuda, dense, lines = (
    pytest.importorskip(f"oga_ray.kernels{family}.cuda", reason="Triton exists on Linux only")
    for family in ("", ".dense", ".lines")
)
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
interpreted = pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels run on the real device instead")
pytestmark = pytest.mark.slow
WALL = Axis(1, (0.0,))


def random(*shape):
    return torch.from_numpy(np.random.default_rng(shape).normal(size=shape))


@interpreted
@pytest.mark.parametrize("name", [*RELUS, "tanh", "sigmoid", "sin"])
@settings(max_examples=6)
@given(case=cases(scattered, 400))
def test_dense_kernels(name, case):
    assert_agrees(dense, activation_named(name), *case)


@interpreted
@pytest.mark.parametrize(
    ("degree", "axes", "blocks"),
    [
        (0, [Axis(5, (0.2, 0.8))], (8, 8)),
        (1, [Axis(1, (0.3, 0.6)), Axis(4, (0.2, 0.8))], (8, 16)),
        (2, [Axis(3, (0.1, 0.5, 0.9), ((1, 0.01),)), WALL], (4, 8)),
        (4, [Axis(1, (0.3, 0.6)), WALL, Axis(5, (0.5,))], (16, 8)),
        (3, [WALL, Axis(40, (0.1, 0.5, 0.9))], tuple(lines.BLOCKS.values())),
    ],
)
def test_line_sums(degree, axes, blocks, monkeypatch):
    """Small blocks put several on a grid that the interpreter can afford."""
    monkeypatch.setattr(lines, "BLOCKS", dict(zip(lines.BLOCKS, blocks)))
    points = TensorGrid(axes, CPU)
    neurons = awkward_neurons(np.random.default_rng(degree), 21, len(axes))
    assert_agrees(lines, Relu(degree), points, neurons, random(21), random(len(axes) + 1, points.count))


@interpreted
def test_a_face_that_lies_in_the_kink_is_dead():
    face, neurons = TensorGrid([WALL, Axis(5, (0.2, 0.8))], CPU), torch.tensor([[1.0, 0, 0], [-1, 0, 0]]).double()
    assert not lines.pair(face, Relu(1), neurons, torch.ones(3, 10, dtype=torch.float64)).any()


@interpreted
@pytest.mark.parametrize(("backend", "name"), [(lines, "relu3"), (dense, "relu3"), (dense, "tanh")])
def test_a_score_does_not_depend_on_its_batch(backend, name):
    points, neurons = TensorGrid([Axis(1, (0.2, 0.7)), Axis(70, (0.2, 0.7))], CPU), random(140, 3)
    scores = [
        torch.cat([backend.pair(points, activation_named(name), part, random(3, 280)) for part in parts])
        for parts in ([neurons], neurons.split([1, 130, 9]))
    ]
    assert torch.equal(*scores)


@interpreted
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_weighing(channels, extras):
    ours, (mass, stiffness, source), (drift, codrift) = random(channels, 700), random(3, 700), random(2, 2, 700)
    truth, more = ours.clone(), (stiffness, random(2, 1), drift, codrift) if extras and channels > 1 else ()
    for backend, fields in ((cuda, ours), (reference, truth)):
        backend.weigh(fields, Weights(mass, *more), source if extras else None)
    torch.testing.assert_close(ours, truth, rtol=1e-14, atol=1e-14)


@interpreted
@pytest.mark.parametrize("size", [0, 1, 16, 83])
def test_the_gram_schmidt_step(size):
    arguments = random(90, 90).tril(), random(90), random(size + 1)
    torch.testing.assert_close(cuda.project(*arguments), reference.project(*arguments), rtol=1e-12, atol=1e-12)


def test_the_memory_check_counts_the_partial_sums():
    problem = definition_of(oga.load_problem("sines", 4))
    large = Settings(8, dict_size=1 << 18)
    assert cost_of(problem, large).memory(on_gpu=True) - cost_of(problem, large).memory() >= 8 * cuda.MAX_SPLITS << 18


def test_the_kernels_compile_for_the_a100_without_spills(tmp_path):
    env = environment(TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    done = command(sys.executable, "-m", "tests.kernels.compile_for_a100", env=env)
    assert done.returncode == 0, done.stdout
    assert len(done.stdout.splitlines()) == 32


@needs_gpu
def test_every_kernel_on_the_gpu():
    lines, passed = check_device(torch.device("cuda"))
    assert passed, "\n".join(lines)


@needs_gpu
@pytest.mark.parametrize(("name", "dim"), [("sines", 2), ("sines", 4), ("poisson-boltzmann", 2), ("convection", 2)])
def test_the_gpu_chooses_the_same_neurons(name, dim):
    cpu, gpu = (oga.solve(oga.load_problem(name, dim), 32, device=device) for device in ("cpu", "cuda"))
    assert torch.equal(cpu.network.weights, gpu.network.weights)


@needs_gpu
def test_the_residual_form_on_the_gpu():
    """Rounding decides among nearly dependent candidates, so the two may choose other neurons."""
    problem = oga.Problem([0, 1], dim=2, exact="exp(sin(2*pi*x))*y", reaction="u", boundary={"default": "dirichlet"})
    cpu, gpu = (
        oga.solve(problem, 128, form="residual", activation="tanh", device=device).history.l2_error.iloc[-1]
        for device in ("cpu", "cuda")
    )
    assert gpu < 5 * cpu < 1e-2

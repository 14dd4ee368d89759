"""The GPU's code path without a GPU.

Marked tensors stand in for device memory: they refuse to meet a plain tensor or to become an array, as a
CUDA tensor would, and the moments at which the host must wait for one are counted.
"""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

import oga_ray as oga
from oga_ray import kernels
from oga_ray.kernels import reference
from oga_ray.kernels.lines import portable as lines_portable
from oga_ray.problems.problem import definition_of
from oga_ray.settings import Settings
from oga_ray.solver.result import network_of
from oga_ray.solver.run import Run
from oga_ray.solver.solving import complete_run
from oga_ray.solver.workspace import Workspace
from tests.support import ROOT

DEVICE = torch.device("cpu", 7)
WAITS = {"cpu", "item", "tolist", "__float__", "__int__", "__bool__"}


class Pretend(TorchFunctionMode):
    """Marks each tensor that would live on DEVICE."""

    waits = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote = any(hasattr(tensor, "on_device") for tensor in tensors)
        if remote and function == torch.Tensor.device.__get__:
            return DEVICE
        if remote and function == torch.Tensor.is_cpu.__get__:
            return False
        if remote:
            assert name not in ("numpy", "__array__"), "a device tensor was used as an array"
            strays = [t for t in tensors if not hasattr(t, "on_device") and t.ndim]
            assert not strays, f"{name} mixes devices"
            self.waits += name in WAITS
        target = next((a for a in (*args, kwargs.get("device")) if isinstance(a, torch.device)), None)
        result = function(*args, **kwargs)
        if name in ("cpu", "to", "as_tensor") and (name == "cpu" or target is not None):
            if remote != (target == DEVICE):
                result = result.clone()
            remote = target == DEVICE
        if remote or target == DEVICE:
            tree_map_only(torch.Tensor, lambda tensor: setattr(tensor, "on_device", True), result)
        return result


@pytest.fixture
def pretend(monkeypatch):
    monkeypatch.setattr(kernels, "_backend", lambda device, line_sums: lines_portable if line_sums else reference)
    return Pretend()


def test_the_stand_in_catches_a_tensor_on_the_wrong_device(pretend):
    with pretend:
        there = torch.ones(3, device=DEVICE)
        assert (there + there.new_ones(3)).cpu().numpy().sum() == 6
        with pytest.raises(AssertionError, match="mixes devices"):
            there + torch.ones(3)
        with pytest.raises(AssertionError, match="as an array"):
            there.numpy()


MIXED = {"default": "neumann", "x_min": "dirichlet", "y_min": {"type": "robin", "coefficient": 1}}
RESIDUAL = {"form": "residual", "dictionary": "adaptive", "selection": "gain"}
CASES = [
    (oga.load_problem("sines", 4), {"quadrature": "sobol:4096", "selection": "gain", "polish": 2}),
    (oga.load_problem("sines", 2), {"method": "fixed-size", "newton_steps": 1, "cycles": 1}),
    (oga.load_problem("sines", 2), {"method": "relaxed", "gamma": 0.5, "reference_size": 64}),
    (oga.load_problem("sines", 1), {"activation": "tanh"}),
    (oga.load_problem("convection", 2), {"dictionary": "grid"}),
    (oga.Problem([[0, 2], [0, 1]], exact="x*y^2", reaction="sinh(u)", boundary=MIXED), {"polish": 1}),
    (oga.Problem([0, 1], dim=1, exact="where(x < 2, x^4, 0)", boundary={"default": "neumann"}), {}),
    (oga.Problem([[0, 9]], reaction="u*(u - 1)", guess=0.1, boundary={"default": "dirichlet"}), {}),
    (oga.Problem([[0, 1]], source="x < 0.123", boundary={"default": "dirichlet"}), {"dictionary": "aligned"}),
    (oga.load_problem("neumann-gaussian"), {"quadrature": "sobol:4096"}),
    (oga.Problem.from_samples(torch.linspace(0, 1, 99), torch.linspace(0, 1, 99).exp()), {}),
    (oga.load_problem("sines", 2), {"dictionary": "adaptive", "activation": "sin"}),
    (oga.load_problem("poisson-boltzmann", 2), RESIDUAL | {"activation": "tanh", "polish": 4}),
    (oga.Problem([0, 1], dim=1, exact="x^4", boundary={"default": "neumann"}), RESIDUAL | {"activation": "sin"}),
    (oga.Problem([[0, 9]], reaction="u*(u - 1)", guess=0.1, boundary={"default": "dirichlet"}), RESIDUAL),
    (oga.Problem.from_samples(torch.linspace(0, 1, 99), torch.linspace(0, 1, 99).exp()), RESIDUAL | {"polish": 4}),
    (oga.load_problem(ROOT / "examples/buried_pipe.toml"), {"quadrature": "gauss:8x2", "dictionary": "adaptive"}),
    (oga.load_problem(ROOT / "examples/fibres.toml"), {"quadrature": "sobol:2048"}),
    (oga.load_problem(ROOT / "examples/radiating_disc.toml"), RESIDUAL | {"activation": "tanh"}),
    (oga.load_problem(ROOT / "examples/burgers.toml"), RESIDUAL | {"activation": "sin", "polish": 4}),
    (oga.Problem({"ball": {"radius": 1}}, dim=2, exact="x^3", boundary={"default": "neumann"}), RESIDUAL),
]


@pytest.mark.parametrize(("problem", "keywords"), CASES)
@pytest.mark.slow
def test_no_tensor_is_made_on_the_wrong_device(pretend, problem, keywords):
    with pretend:
        run = complete_run(definition_of(problem), Settings(6, **keywords), DEVICE)
        assert hasattr(run.method.network.coefficients, "on_device")
        assert network_of(run)(torch.zeros(1, problem.dim)).isfinite()


def test_a_step_waits_for_the_device_a_few_times(pretend):
    with pretend:
        run = Run(Workspace(definition_of(oga.load_problem("neumann-cosines", 2)), DEVICE), Settings(32))
        while run.method.size < 19:
            run.step()
        before = pretend.waits
        run.step()
        assert 1 <= pretend.waits - before <= 3

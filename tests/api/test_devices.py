"""The GPU's code path, on the stand-in of the benchmarks."""

import pytest
import torch

import oga_ray as oga
from benchmarks import launches, stand_in
from benchmarks.stand_in import DEVICE
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solving import complete_run
from oga_ray.loop.samples import SampleRun
from oga_ray.settings import Rule, Settings
from tests.support import CPU, ROOT


def network_of(run):
    return run.outcome().network


def test_the_stand_in_catches_a_tensor_on_the_wrong_device():
    with stand_in.with_plain_kernels():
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
def test_no_tensor_is_made_on_the_wrong_device(problem, keywords):
    with stand_in.with_plain_kernels():
        run = complete_run(definition_of(problem), Settings(6, **keywords), DEVICE)
        ridges = run._run if isinstance(run, SampleRun) else run
        assert hasattr(ridges.method.network.coefficients, "on_device")
        assert network_of(run)(torch.zeros(1, problem.dim)).isfinite()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statement", "keywords"),
    [
        ({"exact": "exp(x*y)"}, RESIDUAL | {"neurons": 140, "activation": "tanh"}),
        ({"exact": "exp(x*y)", "reaction": "u^3"}, RESIDUAL | {"neurons": 24, "activation": "sin", "polish": 12}),
        ({"exact": "300 + exp(x*y)"}, {"neurons": 16, "polish": 2, "quadrature": "gauss:8x3"}),
    ],
    ids=["more rows", "a polish that swaps neurons", "an intercept"],
)
def test_a_longer_run_is_as_accurate_as_on_the_cpu(statement, keywords):
    problem = definition_of(oga.Problem([0, 1], dim=2, boundary={"default": "dirichlet"}, **statement))
    with stand_in.with_plain_kernels():
        there = complete_run(problem, Settings(**keywords), DEVICE)
    here = complete_run(problem, Settings(**keywords), CPU)
    assert DEVICE.type == "cuda"
    assert there.rule == here.rule
    assert there.best.row["l2_error"] < 10 * here.best.row["l2_error"] < 0.1


@pytest.mark.slow
def test_auto_factorises_on_the_device():
    problem = definition_of(oga.load_problem(ROOT / "examples/burgers.toml"))
    settings = settings_for(problem, {"tolerance": 0.02})
    with stand_in.with_plain_kernels() as device:
        there = network_of(complete_run(problem, settings, DEVICE))
        assert device.waits
    x = problem.domain.probes()
    torch.testing.assert_close(there(x), network_of(complete_run(problem, settings, CPU))(x), rtol=0, atol=1e-6)


def test_a_callable_may_hold_tensors_on_the_cpu():
    centre = torch.tensor([0.3, 0.6], dtype=torch.float64)
    problem = definition_of(oga.Problem([0, 1], dim=2, target=lambda x: (x - centre).square().sum(1)))
    settings = Settings(6, quadrature="gauss:8x2")
    with stand_in.with_plain_kernels():
        there = network_of(complete_run(problem, settings, DEVICE))
    torch.testing.assert_close(there.coefficients, network_of(complete_run(problem, settings, CPU)).coefficients)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [name for name in launches.CASES if not name.startswith(("nonlinear", "gain", "adaptive"))]
)
def test_a_step_takes_few_launches_and_waits(case):
    pytest.importorskip("triton")
    operations, waits = launches.counted(case)
    assert 8 <= operations <= (40 if case.startswith("fit") else 100)
    assert 1 <= waits <= 3


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels run on the real device instead")
@pytest.mark.parametrize("selection", ["largest", "gain"])
def test_the_interpreted_kernels_choose_the_cpus_neurons(selection, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("oga_ray.quadrature.rules.independent_rule", lambda *_: Rule(2, 3))  # The interpreter is slow.
    problem = definition_of(oga.Problem([[0, 2], [0, 1]], source="x", convection=[1, 0], boundary=MIXED))
    settings = Settings(2, activation="relu2", dict_size=8, quadrature="gauss:2x2", selection=selection)
    with stand_in.with_triton_kernels():
        there = network_of(complete_run(problem, settings, DEVICE))
    here = network_of(complete_run(problem, settings, CPU))
    assert torch.equal(there.weights, here.weights)
    torch.testing.assert_close(there.coefficients, here.coefficients, rtol=1e-9, atol=0)


PERIODIC = oga.Problem([0, 1], dim=1, exact="exp(sin(2*pi*x))", reaction="u", boundary={"default": "periodic"})


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels run on the real device instead")
def test_the_interpreted_rows_choose_the_cpus_neurons(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("oga_ray.kernels.rows.cuda.BLOCKS", {"POINTS": 512, "NEURONS": 16})  # The interpreter is slow.
    problem = definition_of(PERIODIC)
    settings = settings_for(problem, {"neurons": 3, "activation": "tanh", "dict_size": 16})
    with stand_in.with_triton_kernels():
        there = network_of(complete_run(problem, settings, DEVICE))
    here = network_of(complete_run(problem, settings, CPU))
    assert torch.equal(there.weights, here.weights)
    torch.testing.assert_close(there.coefficients, here.coefficients, rtol=1e-9, atol=0)


@pytest.mark.slow
def test_the_gpus_factorisation_keeps_the_digits_of_nearly_dependent_neurons():
    problem = definition_of(PERIODIC)
    settings = settings_for(problem, {"neurons": 96, "activation": "tanh", "dictionary": "adaptive"})
    with stand_in.with_plain_kernels():
        network = network_of(complete_run(problem, settings, DEVICE))
    x = torch.linspace(0, 1, 999, dtype=torch.float64)
    assert (network(x[:, None]).flatten() - (2 * torch.pi * x).sin().exp()).abs().max() < 1e-11

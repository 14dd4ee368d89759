"""Whole runs on the GPU, beside the same ones on the CPU."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_map_only

import oga_ray as oga
from benchmarks import stand_in
from benchmarks.mode_cases import column, oscillators, rectangle
from oga_ray.api.presets import settings_for
from oga_ray.api.problem import definition_of
from oga_ray.api.solver import Solver
from oga_ray.api.solving import complete_run
from oga_ray.cli import main
from oga_ray.kernels import selfcheck
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.search import Shortlist, scan
from oga_ray.service.devices import calibration
from oga_ray.settings import Rule, Settings
from oga_ray.solution.runs.samples import SampleRun
from tests.support import CPU, ROOT, quiet_solve


def network_of(run):
    return run.outcome().network


MIXED = {"default": "neumann", "x_min": "dirichlet", "y_min": {"type": "robin", "coefficient": 1}}
RESIDUAL = {"form": "residual", "dictionary": "adaptive", "selection": "gain"}
CASES = [
    (oga.load_problem("sines", 4), {"quadrature": "sobol:4096", "selection": "gain", "polish": 2}),
    (oga.load_problem("sines", 2), {"method": "fixed-size", "newton_steps": 1, "cycles": 1}),
    (oga.load_problem("sines", 2), {"method": "relaxed", "gamma": 0.5, "reference_size": 64}),
    (oga.load_problem("sines", 1), {"activation": "tanh"}),
    (oga.load_problem("convection", 2), {"dictionary": "grid"}),
    (
        oga.Problem([[0, 2], [0, 1]], exact="x*y^2", reaction="sinh(u)", boundary=MIXED),
        {"polish": 1},
    ),
    (oga.Problem([0, 1], dim=1, exact="where(x < 2, x^4, 0)", boundary={"default": "neumann"}), {}),
    (oga.Problem([[0, 9]], reaction="u*(u - 1)", guess=0.1, boundary={"default": "dirichlet"}), {}),
    (
        oga.Problem([[0, 1]], source="x < 0.123", boundary={"default": "dirichlet"}),
        {"dictionary": "aligned"},
    ),
    (oga.load_problem("neumann-gaussian"), {"quadrature": "sobol:4096"}),
    (oga.Problem.from_samples(torch.linspace(0, 1, 99), torch.linspace(0, 1, 99).exp()), {}),
    (oga.load_problem("sines", 2), {"dictionary": "adaptive", "activation": "sin"}),
    (oga.load_problem("poisson-boltzmann", 2), RESIDUAL | {"activation": "tanh", "polish": 4}),
    (
        oga.Problem([0, 1], dim=1, exact="x^4", boundary={"default": "neumann"}),
        RESIDUAL | {"activation": "sin"},
    ),
    (
        oga.Problem([[0, 9]], reaction="u*(u - 1)", guess=0.1, boundary={"default": "dirichlet"}),
        RESIDUAL,
    ),
    (
        oga.Problem.from_samples(torch.linspace(0, 1, 99), torch.linspace(0, 1, 99).exp()),
        RESIDUAL | {"polish": 4},
    ),
    (
        oga.load_problem(ROOT / "examples/buried_pipe.toml"),
        {"quadrature": "gauss:8x2", "dictionary": "adaptive"},
    ),
    (oga.load_problem(ROOT / "examples/fibres.toml"), {"quadrature": "sobol:2048"}),
    (oga.load_problem(ROOT / "examples/radiating_disc.toml"), RESIDUAL | {"activation": "tanh"}),
    (
        oga.load_problem(ROOT / "examples/burgers.toml"),
        RESIDUAL | {"activation": "sin", "polish": 4},
    ),
    (
        oga.Problem({"ball": {"radius": 1}}, dim=2, exact="x^3", boundary={"default": "neumann"}),
        RESIDUAL,
    ),
]


@pytest.mark.parametrize(("problem", "keywords"), CASES)
def test_each_method_and_kind_of_problem_stays_on_the_device_and_agrees_with_the_cpu(
    device, problem, keywords
):
    there, here = (
        complete_run(definition_of(problem), Settings(6, **keywords), each)
        for each in (device, CPU)
    )
    ridges = there._run if isinstance(there, SampleRun) else there
    assert ridges.method.network.coefficients.device == device
    x = definition_of(problem).domain.probes()
    ours = network_of(there)(x)
    theirs = network_of(here)(x)
    # Rounding may decide between two candidates. The networks then differ, but by no more than
    # their errors.
    assert (ours - theirs).norm() <= 2 * here.outcome().row["estimated_error"] * theirs.norm()


@pytest.mark.parametrize(
    ("name", "dim"), [("sines", 2), ("sines", 4), ("poisson-boltzmann", 2), ("convection", 2)]
)
def test_the_papers_algorithm_chooses_the_cpus_neurons(device, name, dim):
    rule = "sobol:8192" if dim > 3 else "gauss:12x3"
    there, here = (
        quiet_solve(oga.load_problem(name, dim), 24, quadrature=rule, device=each)
        for each in (device, CPU)
    )
    assert torch.equal(there.network.weights, here.network.weights)
    torch.testing.assert_close(
        there.network.coefficients, here.network.coefficients, rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize(
    ("statement", "keywords"),
    [
        ({"exact": "exp(x*y)"}, RESIDUAL | {"neurons": 140, "activation": "tanh"}),
        (
            {"exact": "exp(x*y)", "reaction": "u^3"},
            RESIDUAL | {"neurons": 24, "activation": "sin", "polish": 12},
        ),
        ({"exact": "300 + exp(x*y)"}, {"neurons": 16, "polish": 2, "quadrature": "gauss:8x3"}),
        ({"exact": "exp(x*y)"}, {"neurons": 16, "preset": "accurate", "polish": 8}),
    ],
    ids=["more rows", "a polish that swaps neurons", "an intercept", "the accurate preset"],
)
def test_a_longer_run_is_as_accurate_as_on_the_cpu(device, statement, keywords):
    problem = definition_of(
        oga.Problem([0, 1], dim=2, boundary={"default": "dirichlet"}, **statement)
    )
    there, here = (
        complete_run(problem, settings_for(problem, keywords), each) for each in (device, CPU)
    )
    assert there.rule == here.rule
    assert there.best.row["l2_error"] < 10 * here.best.row["l2_error"] < 0.1


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("burgers", 2e-2), ("l_shape", 1e-2), ("epidemic", 1e-3), ("logged_rod", 1e-2)],
)
def test_auto_agrees_with_the_cpu_within_its_error(device, name, tolerance):
    problem = oga.load_problem(ROOT / f"examples/{name}.toml")
    there, here = (oga.solve(problem, tolerance=tolerance, device=each) for each in (device, CPU))
    x = definition_of(problem).domain.probes()
    ours = there.network(x)
    theirs = here.network(x)
    assert ((ours - theirs).square().mean(0).sqrt() <= 2 * tolerance * theirs.std(0)).all()


def test_a_table_through_the_command_line(device, tmp_path):
    words = (
        f"solve --problem {ROOT}/examples/reactor.csv --target "
        "yield --neurons 8 --preset accurate --polish 4"
    )
    for name in (str(device), "cpu"):
        assert main([*words.split(), "--device", name, "--out", str(tmp_path / name[:3])]) == 0
    there, here = (pd.read_parquet(tmp_path / name / "runs").iloc[0] for name in ("cud", "cpu"))
    assert (there.run_id, there.device) == (here.run_id, torch.cuda.get_device_name(device))
    assert there.l2_error == pytest.approx(here.l2_error, rel=0.5)


def test_a_callable_may_hold_tensors_on_the_cpu(device):
    centre = torch.tensor([0.3, 0.6], dtype=torch.float64)
    problem = definition_of(
        oga.Problem([0, 1], dim=2, target=lambda x: (x - centre).square().sum(1))
    )
    settings = Settings(6, quadrature="gauss:8x2")
    there, here = (network_of(complete_run(problem, settings, each)) for each in (device, CPU))
    torch.testing.assert_close(there.coefficients, here.coefficients)


PERIODIC = oga.Problem(
    [0, 1], dim=1, exact="exp(sin(2*pi*x))", reaction="u", boundary={"default": "periodic"}
)


def test_the_factorisation_keeps_the_digits_of_nearly_dependent_neurons(device):
    network = oga.solve(
        PERIODIC, 96, activation="tanh", dictionary="adaptive", device=device
    ).network
    x = torch.linspace(0, 1, 999, dtype=torch.float64)
    assert (network(x[:, None]).flatten() - (2 * torch.pi * x).sin().exp()).abs().max() < 1e-11


@pytest.mark.parametrize("selection", ["largest", "gain"])
def test_tritons_kernels_choose_the_cpus_neurons(triton_device, selection, monkeypatch):
    # The interpreter is slow.
    monkeypatch.setattr("oga_ray.ridges.quadrature.rules.independent_rule", lambda *_: Rule(2, 3))
    problem = definition_of(
        oga.Problem([[0, 2], [0, 1]], source="x", convection=[1, 0], boundary=MIXED)
    )
    settings = Settings(
        2, activation="relu2", dict_size=8, quadrature="gauss:2x2", selection=selection
    )
    there, here = (
        network_of(complete_run(problem, settings, each)) for each in (triton_device, CPU)
    )
    assert torch.equal(there.weights, here.weights)
    torch.testing.assert_close(there.coefficients, here.coefficients, rtol=1e-9, atol=0)


def test_tritons_rows_choose_the_cpus_neurons(triton_device, monkeypatch):
    if triton_device == stand_in.DEVICE:  # The interpreter is slow.
        monkeypatch.setattr("oga_ray.kernels.rows.cuda.BLOCKS", {"POINTS": 512, "NEURONS": 16})
    problem = definition_of(PERIODIC)
    settings = settings_for(problem, {"neurons": 3, "activation": "tanh", "dict_size": 16})
    there, here = (
        network_of(complete_run(problem, settings, each)) for each in (triton_device, CPU)
    )
    assert torch.equal(there.weights, here.weights)
    torch.testing.assert_close(there.coefficients, here.coefficients, rtol=1e-9, atol=0)


SMALL_RUNS = {
    "weak": {"neurons": 10, "quadrature": "gauss:8x2", "dict_size": 512, "polish": 2},
    "residual": RESIDUAL
    | {
        "neurons": 10,
        "activation": "tanh",
        "dict_size": 512,
        "polish": 2,
        "quadrature": "sobol:512",
    },
}


def bits_of(run):
    return [each.numpy().tobytes() for each in network_of(run).state_dict().values()]


@pytest.mark.parametrize(
    "keywords", [*SMALL_RUNS.values(), {"tolerance": 1e-2}], ids=[*SMALL_RUNS, "auto"]
)
def test_a_run_goes_on_from_each_stored_snapshot_to_the_same_bits_also_on_another_gpu(
    device, monkeypatch, keywords
):
    problem = definition_of(oga.load_problem("poisson-boltzmann", 1))
    settings = settings_for(problem, keywords)
    expected = bits_of(complete_run(problem, settings, device))
    first = Solver(problem, device)
    run = first.start(settings)
    run.step()
    snapshot = first.snapshot(run)

    other = torch.device("cuda", (device.index + 1) % (torch.cuda.device_count() or 3))
    if device == stand_in.DEVICE:
        monkeypatch.setattr(stand_in, "DEVICE", other)
    with torch.cuda.device(other):
        second = Solver(problem, other)
        while not run.stop:
            run = second.restore(snapshot, is_trusted=False)
            run.step()
            snapshot = second.snapshot(run)
        assert run.device == other
        assert bits_of(run) == expected


@pytest.mark.parametrize("keywords", SMALL_RUNS.values(), ids=SMALL_RUNS)
def test_shards_choose_the_same_neurons(device, keywords):
    def sharded(form, approximation, query):
        blocks = query.dictionary.blocks
        shares.append(len(blocks))
        own = scan(form, approximation, query, blocks[:1])
        sent = Approximation(
            **tree_map_only(torch.Tensor, lambda each: each.cpu().to(device), vars(approximation))
        )
        others = scan(helper.workspace.form(form.key), sent, query, blocks[1:])
        return Shortlist.merged([own, others], query)

    problem = definition_of(oga.load_problem("poisson-boltzmann", 2))
    settings = settings_for(problem, keywords)
    helper = Solver(problem, device)
    shares = []
    run = Solver(problem, device).start(settings)
    while not run.stop:
        run.step(sharded)
    assert np.min(shares) > 1
    assert bits_of(run) == bits_of(complete_run(problem, settings, device))


def test_the_doctor_passes_the_device_and_keeps_its_constants(
    device, monkeypatch, tmp_path, capsys
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if device == stand_in.DEVICE:  # The reference is slow.
        monkeypatch.setattr(calibration, "RULES", {"dense": "sobol:256", "lines": "gauss:2x3"})
        monkeypatch.setattr(calibration, "STAGE", (20, 100))
        monkeypatch.setitem(selfcheck.SIZES, "cuda", (300, 2))
    assert main(["doctor", "--device", str(device)]) == 0, capsys.readouterr().out
    assert capsys.readouterr().out.count("ok ") == 17
    assert len(list(tmp_path.glob("oga-ray/gpu-*.json"))) == 1


@pytest.mark.parametrize("case", [rectangle(1.3, 3), column("free"), oscillators(4, 1)])
def test_modes_agree_with_the_closed_form(device, case):
    result = oga.solve(case.problem(), tolerance=1e-2, device=device)
    assert result.eigenvalues["value"].tolist() == pytest.approx(case.truth, rel=1e-2)

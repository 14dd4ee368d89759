"""An equation's network has no value where it solves nothing."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

import oga_ray as oga
from oga_ray.cli import main
from tests.support import ROOT, quiet_solve

HOLED = {
    "box": [[0, 1], [0, 1]],
    "without": {"hole": {"ball": {"centre": [0.5, 0.5], "radius": 0.2}}},
}


@pytest.fixture(scope="module")
def slab():
    problem = oga.Problem(
        [[0, 0.03]],
        time=[0, 20],
        initial="sin(pi*x/0.03)",
        diffusion=1.2e-5,
        boundary={"default": "dirichlet"},
    )
    return oga.solve(problem, tolerance=1e-3)


@pytest.fixture(scope="module")
def ridges():
    return quiet_solve(
        oga.Problem(HOLED, exact="x + y", boundary={"default": "dirichlet"}),
        8,
        quadrature="gauss:8x2",
    )


@pytest.mark.parametrize(
    "point",
    [[0.015, 60], [20, 0.015], [15, 10], [0.015, -1]],
    ids=["late", "swapped", "mm", "early"],
)
def test_the_value_and_its_derivatives_are_nan_with_a_warning(slab, point):
    x = torch.tensor([[0.015, 20], point], dtype=torch.float64, requires_grad=True)
    with pytest.warns(
        oga.AccuracyWarning, match=rf"1 point.* the first at \(x = {point[0]}, t = {point[1]}\)"
    ):
        values = slab.network(x)
    (gradient,) = torch.autograd.grad(values.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(gradient[:, 0].sum(), x)
    for each in (values[:, None], gradient, second):
        assert each[0].isfinite().all() and each[1].isnan().all()
    assert values[0].item() == pytest.approx(np.exp(-1.2e-5 * 20 * (np.pi / 0.03) ** 2), abs=1e-3)
    assert slab.network(x, extrapolate=True).isfinite().all()


def test_a_cut_out_is_outside_and_a_printed_boundary_is_not(ridges):
    angles = np.linspace(0, 6, 50)
    printed = np.r_[
        (0.5 + 0.2 * np.c_[np.cos(angles), np.sin(angles)]).round(6), [[0, 0], [1.000002, 1]]
    ]
    assert torch.equal(ridges.network(printed), ridges.network(printed, extrapolate=True))
    with pytest.warns(oga.AccuracyWarning, match="2 point"):
        assert ridges.network(pd.DataFrame({"y": [0.5, 1.001], "x": [0.6, 0.5]})).isnan().all()


def test_a_system_is_nan_in_every_unknown_and_a_fit_extrapolates():
    system = oga.Problem(
        time=[0, 1], unknowns=["a", "b"], residual=["a_t - b", "b_t + a"], initial={"a": 0, "b": 1}
    )
    with pytest.warns(oga.AccuracyWarning):
        assert oga.solve(system).network([[0.5], [2]]).isnan().tolist() == [[False] * 2, [True] * 2]
    assert quiet_solve(oga.load_problem("sines", 1), 8).network([[7.0]]).isfinite()


def test_it_still_works_under_torchs_transforms(ridges):
    x = torch.tensor([[0.1, 0.2], [0.5, 0.5]], dtype=torch.float64)
    with pytest.warns(oga.AccuracyWarning):
        hessians = torch.vmap(
            torch.func.jacrev(torch.func.jacrev(lambda point: ridges.network(point[None])[0]))
        )(x)
    assert hessians[0].isfinite().all() and hessians[1].isnan().all()


def test_a_stored_network_keeps_its_domain(ridges, tmp_path, capsys):
    run_id = ridges.save(tmp_path / "out")
    torch.save(ridges.network, file := io.BytesIO())
    with torch.serialization.safe_globals([oga.Network, set]):
        networks = (
            torch.load(io.BytesIO(file.getvalue())),
            oga.load_network(tmp_path / "out", run_id),
        )
    for network in networks:
        with pytest.warns(oga.AccuracyWarning):
            assert network([[0.1, 0.1], [0.5, 0.5]]).isnan().tolist() == [False, True]

    (tmp_path / "at.csv").write_text("x,y\n0.1,0.1\n0.5,0.5\n")
    words = (
        f"evaluate {tmp_path}/out --at {tmp_path}/at.csv --gradient --out {tmp_path}/u.csv".split()
    )
    for more, count in (([], 3), (["--extrapolate"], 0)):
        assert main([*words, *more]) == 0
        assert pd.read_csv(tmp_path / "u.csv").isna().sum(axis=1).tolist() == [0, count]
        assert "the first at (x = 0.5, y = 0.5)" in capsys.readouterr().err


@pytest.mark.parametrize("version", [1, 2, 3])
def test_so_do_the_equations_of_earlier_releases(version):
    folder = ROOT / f"tests/store/format_{version}"
    for run in pd.read_parquet(folder / "runs").itertuples():
        with pytest.warns(oga.AccuracyWarning) if run.problem == "heat" else np.errstate():
            assert oga.load_network(folder, run.run_id)([[90.0, 90.0]]).isnan() == (
                run.problem == "heat"
            )


def test_save_stores_what_the_command_stores(tmp_path):
    path = ROOT / "examples/cooled_plate.toml"
    assert (
        main(
            [
                "solve",
                "--problem",
                str(path),
                "--tolerance",
                "1e-2",
                "--out",
                str(tmp_path / "command"),
            ]
        )
        == 0
    )
    result = oga.solve(oga.load_problem(path), tolerance=1e-2)
    # What the user does to the network is no part of the run.
    next(result.network.parameters()).mul_(2)
    run_id = result.save(tmp_path / "saved")
    assert result.save(tmp_path / "saved") == run_id
    for table in ("runs", "steps", "networks"):
        ours, theirs = (
            pd.read_parquet(tmp_path / name / table).filter(
                regex="^(?!.*seconds|finished|steps_checksum)"
            )
            for name in ("saved", "command")
        )
        pd.testing.assert_frame_equal(ours, theirs)
    assert set(ours.run_id) == {run_id}
    with pytest.raises(oga.InputError, match="holds stored results"):
        result.save(tmp_path / "saved/runs")

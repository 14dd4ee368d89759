"""Regions with parameters of their own, and axisymmetric coordinates, against closed forms."""

import math

import meshio
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros

import oga_ray as oga
from oga_ray.cli import main

WALL = [[0, 1], [0, 0.5]]
ENDS = {"x_min": {"u": 1}, "x_max": {"u": 0}, "default": "neumann"}


def wall(region, **more):
    stated = {"parameters": {"k": 1}, "diffusion": "k", "boundary": ENDS} | more
    return oga.Problem(WALL, regions={"wool": region}, **stated)


def test_a_round_inclusion_has_an_even_gradient_which_is_stored(tmp_path):
    """In a gradient of 1, that in a disc of conductivity k is 2 / (1 + k)."""
    problem = oga.Problem(
        [[-2, 2], [-2, 2]],
        parameters={"k": 1},
        regions={"core": {"ball": {"radius": 1}, "parameters": {"k": 9}}},
        definitions={"flux": "k*u_x"},
        diffusion="k",
        boundary={"default": {"u": "x*(1 - 0.8/(x^2 + y^2))"}},
    )
    result = oga.solve(problem)
    result.save(tmp_path)
    (run,) = (tmp_path / "runs").iterdir()
    x = torch.tensor([[0.5, 0.3], [0.999, 0], [1.001, 0], [1, 1.5]], dtype=torch.float64)
    truth = x[:, 0] * (1 - 0.8 / x.square().sum(1).clamp_min(1))

    assert not result.warnings
    torch.testing.assert_close(result.network(x), truth, rtol=0, atol=3e-4)
    torch.testing.assert_close(oga.load_network(tmp_path, run.stem)(x), result.network(x))
    assert main(["evaluate", str(tmp_path), "--grid", "9", "--out", f"{tmp_path}/u.vtu"]) == 0
    mesh = meshio.read(tmp_path / "u.vtu")
    in_core = np.hypot(*mesh.points.T[:2]) < 0.9
    assert (mesh.point_data["region"][in_core] == 1).all()
    np.testing.assert_allclose(mesh.point_data["flux"][in_core], 1.8, rtol=2e-3)


@pytest.mark.parametrize("turn", [1, complex(0.8, 0.6)])
def test_the_slowest_mode_of_two_layers_decays_at_its_rate(turn):
    """Each layer has a sine, and their values and fluxes agree at s = 1."""
    rate = brentq(lambda w: math.tan(w) + math.tan(w / 2) / 2, 1.6, 3.1)
    factor = math.sin(rate) / math.sin(rate / 2)

    def place(point):
        return [(point * turn).real, (point * turn).imag]

    along = f"({turn.real}*x + {turn.imag}*y)"
    corners = [place(0), place(2), {"to": place(2 + 1j), "name": "end"}, place(1j)]
    layer = [place(each) for each in (1, 2, 2 + 1j, 1 + 1j)]
    problem = oga.Problem(
        {"polygon": [*corners, {"to": place(0), "name": "end"}]},
        time=[0, 0.2],
        parameters={"k": 1},
        regions={"fast": {"polygon": layer, "parameters": {"k": 4}}},
        diffusion="k",
        initial=f"where({along} < 1, sin({rate}*{along}), {factor}*sin({rate}*(2 - {along})/2))",
        boundary={"end": {"u": 0}, "default": "neumann"},
    )
    result = oga.solve(problem, tolerance=1e-3)

    truth = math.sin(rate * 0.9) * math.exp(-0.2 * rate**2)
    assert not result.warnings
    assert float(result.network([[*place(0.9 + 0.5j), 0.2]])) == pytest.approx(truth, abs=1e-3)


def test_the_conductivity_of_a_region_is_found_from_readings():
    x = np.array([0.2, 0.4, 0.7, 0.9])
    flux = 1 / (0.5 + 0.5 / 0.25)
    readings = {"x": x, "y": 0 * x + 0.2, "u": np.minimum(1 - flux * x, flux * (1 - x) / 0.25)}
    region = {"box": [[0.5, 1], [0, 0.5]], "parameters": {"k": {"guess": 2, "bounds": [0.01, 9]}}}
    result = oga.solve(wall(region, observations=pd.DataFrame(readings)))

    assert result.fitted.value["wool.k"] == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ({"box": [[2, 3], [0, 1]]}, r"wool: between \(2, 0\) and \(3, 1\), it lies outside"),
        ({"parameters": {"k": 2}}, "wool: needs a shape"),
        ({"box": [[0.5, 1], [0, 1]], "parameters": {"kk": 2}}, "kk"),
        ({"box": [[0.5, 1], [0, 1]], "parameters": {"k": -2}}, "diffusion"),
    ],
)
def test_a_bad_region_is_refused(region, cause):
    with pytest.raises(oga.InputError, match=cause):
        oga.solve(wall(region))


def test_a_round_bar_cools_as_its_bessel_function_does():
    root = jn_zeros(0, 1)[0]
    problem = oga.Problem(
        [[0, 1]],
        axes=["r"],
        coordinates="axisymmetric",
        time=[0, 0.2],
        initial=lambda x: torch.special.bessel_j0(root * x[:, 0]),
        boundary={"r_max": {"u": 0}},
    )
    found = oga.solve(problem).network([[0.0, 0.2], [0.5, 0.2]])

    np.testing.assert_allclose(found, j0([0, root / 2]) * math.exp(-0.2 * root**2), atol=1e-4)


def test_integrals_are_over_the_solid_of_revolution():
    """A heated sphere loses all its heat through its surface."""
    problem = oga.Problem(
        {"ball": {"centre": [0, 0], "radius": 1}, "within": {"box": [[0, 2], [-2, 2]]}},
        axes=["r", "z"],
        coordinates="axisymmetric",
        source=6,
        boundary={"default": {"u": 0}},
        quantities={"mean": {"mean": "u"}, "heat": {"integral": "6"}},
    )
    result = oga.solve(problem)

    assert not result.warnings
    np.testing.assert_allclose(result.quantities.value, [0.4, 8 * math.pi], rtol=1e-4)

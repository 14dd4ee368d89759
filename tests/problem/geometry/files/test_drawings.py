"""DXF drawings, as programs write them."""

import math

import ezdxf
import numpy as np
import pandas as pd
import pytest
import torch

import oga_ray as oga
from oga_ray.cli import main
from tests.problem.geometry.support import area_of, domain_of

RECTANGLE = [(0, 0), (4, 0), (4, 2), (0, 2)]


@pytest.fixture
def drawing():
    return ezdxf.new(setup=True)


def saved(drawing, folder, **options):
    drawing.saveas(folder / "part.DXF", fmt=options.pop("fmt", "asc"))
    return {"file": folder / "part.DXF", **options}


@pytest.mark.parametrize("form", ["asc", "bin"])
def test_bulges_and_blocks_count_and_notes_do_not(drawing, tmp_path, form):
    space = drawing.modelspace()
    space.add_lwpolyline([(0, 0, 0), (4, 0, 1), (4, 2, 0), (0, 2, 0)], format="xyb", close=True)
    drawing.blocks.new("hole").add_circle((0.5, 0), 0.1)
    space.add_blockref("hole", (1, 0.5), {"layer": "Holes", "xscale": 2, "yscale": 2})
    space.add_blockref("hole", (1, 1.5), {"layer": "Holes", "xscale": -1})
    space.add_blockref("hole", (3, 1), {"layer": "Holes", "xscale": 2, "rotation": 30})
    space.add_text("Steel, 4 mm").set_placement((1, 1))
    space.add_linear_dim(base=(2, -1), p1=(0, 0), p2=(4, 0)).render()
    space.add_line((-1, 1), (6, 1), {"linetype": "CENTER"})
    space.add_lwpolyline([(-3, -3), (9, -3), (9, 5), (-3, 5)], close=True).dxf.layer = "Frame"
    space.add_hatch().paths.add_polyline_path(RECTANGLE)
    domain = domain_of(saved(drawing, tmp_path, fmt=form))

    assert area_of(domain) == pytest.approx(8 + math.pi * (0.5 - 0.04 - 0.01 - 0.02), rel=1e-5)
    assert "holes" in {surface.name for surface in domain.surfaces}


def test_loose_lines_in_any_order_with_small_gaps_and_repeats(tmp_path):
    drawing = ezdxf.new("R12")
    space = drawing.modelspace()
    space.add_line((0, 2), (3, 2))
    space.add_line((4, 0), (1e-6, 0))
    space.add_arc((-3, 1), 1, 90, 180, dxfattribs={"extrusion": (0, 0, -1)})  # It was mirrored.
    space.add_line((0, 0), (0, 2))
    space.add_line((4, 1), (4, 0))
    space.add_line((0, 2), (0, 0))
    space.add_line((1, 1), (1, 1))

    assert area_of(domain_of(saved(drawing, tmp_path))) == pytest.approx(7 + math.pi / 4, rel=1e-5)


def test_splines_and_ellipses_are_followed(drawing, tmp_path):
    space = drawing.modelspace()
    space.add_open_spline([(-2, 0), (0, 6), (2, 0)], degree=2)  # A parabola of height 3.
    space.add_line((2, 0), (-2, 0))
    space.add_ellipse((0, 1), (0.6, 0.3), 0.5)
    area = 8 - math.pi * 0.45 * 0.5

    assert area_of(domain_of(saved(drawing, tmp_path, scale=10))) == pytest.approx(100 * area, 1e-5)


def test_layers_name_parts_and_regions(drawing, tmp_path):
    space = drawing.modelspace()
    space.add_lwpolyline(RECTANGLE, close=True)
    space.add_line((0, 0), (0, 2), {"layer": "Inside"})
    space.add_lwpolyline([(3, 0), (4, 0), (4, 2), (3, 2)], close=True).dxf.layer = "Wool"
    problem = oga.Problem(
        saved(drawing, tmp_path),
        parameters={"k": 1},
        regions={"wool": {"parameters": {"k": 0.1}}},
        diffusion="k",
        boundary={"inside": {"u": 13}, "x_max": {"u": 0}, "default": "neumann"},
    )

    assert float(oga.solve(problem).network([[3.0, 1.0]])) == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    ("corners", "cause"),
    [
        (RECTANGLE, r"the outline is open at \(0, 0\)"),
        ([(0, 0), (2, 2), (2, 0), (0, 2), (0, 0)], r"crosses or touches itself at \(1, 1\)"),
        ([], "has no solid lines"),
    ],
)
def test_a_bad_outline_is_refused_with_its_place(drawing, tmp_path, corners, cause):
    if corners:
        drawing.modelspace().add_lwpolyline(corners)

    with pytest.raises(oga.InputError, match=cause):
        domain_of(saved(drawing, tmp_path))


@pytest.mark.parametrize("name", ["part.dxf", "part.stl", "part.msh", "part.step"])
@pytest.mark.parametrize("content", [b"", b"0\nSECTION\n2\nENTI", bytes(range(256)), None])
def test_a_damaged_or_missing_file_is_refused_by_name(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)

    with pytest.raises(oga.InputError, match=name):
        domain_of({"file": tmp_path / name})


def test_a_result_outlives_its_drawing_which_enters_its_id(drawing, tmp_path):
    path = tmp_path / "bar.toml"
    path.write_text(
        'domain.file = "part.DXF"\nequation.source = 2\nboundary.default = "dirichlet"\n'
    )
    ellipse = drawing.modelspace().add_ellipse((0, 0), (2, 0), 0.5)
    file = saved(drawing, tmp_path)["file"]
    first = oga.solve(oga.load_problem(path), tolerance=1e-3)
    first.save(tmp_path / "out")
    torch.save(first.network, tmp_path / "network.pt")
    ellipse.dxf.ratio = 0.6
    saved(drawing, tmp_path)
    oga.solve(oga.load_problem(path), tolerance=1e-3).save(tmp_path / "other")
    file.unlink()

    (run,) = (tmp_path / "out/runs").iterdir()
    assert not (tmp_path / "other/runs" / run.name).exists()
    assert main(["evaluate", f"{tmp_path}/out", "--grid", "21", "--out", f"{tmp_path}/u.csv"]) == 0
    x, y, u = pd.read_csv(tmp_path / "u.csv").to_numpy().T
    assert len(u) > 250
    np.testing.assert_allclose(u, 0.8 * (1 - x**2 / 4 - y**2), atol=2e-3)
    assert first.plot().axes
    opened = torch.load(tmp_path / "network.pt", weights_only=False)
    assert torch.equal(opened([[0.5, 0.5]]), first.network([[0.5, 0.5]]))

"""Gmsh meshes and STL surfaces."""

import math

import ezdxf
import meshio
import numpy as np
import pytest

import oga_ray as oga
from benchmarks.part_cases import drilled_triangles, write_stl
from tests.problem.geometry.support import MESHES, area_of, domain_of, rule_on


@pytest.mark.parametrize("name", ["ring.msh", "ring_binary_2.msh"])
def test_physical_groups_name_parts_and_regions(name):
    """A quarter of a lagged pipe has its two resistances in series."""
    problem = oga.Problem(
        {"file": MESHES / name},
        regions={"steel": {"parameters": {"k": 50}}, "lagging": {"parameters": {"k": 0.04}}},
        diffusion="k",
        boundary={"bore": {"u": 1}, "skin": {"u": 0}, "default": "neumann"},
        quantities={"flow": {"integral": "k*u_n", "over": "bore"}},
    )
    result = oga.solve(problem, tolerance=1e-3)

    resistance = math.log(1.5) / 50 + math.log(2 / 1.5) / 0.04
    assert not result.warnings
    assert result.quantities.value["flow"] == pytest.approx(math.pi / 2 / resistance, rel=1e-3)


@pytest.mark.parametrize("is_binary", [True, False])
def test_a_surface_encloses_its_volume_whichever_way_its_triangles_face(tmp_path, is_binary):
    triangles = drilled_triangles(16)
    triangles[::3] = triangles[::3, ::-1]
    domain = domain_of({"file": write_stl(tmp_path / "block.stl", triangles, is_binary)})

    hole = 16 * 64 * math.sin(math.tau / 16) / 2
    assert area_of(domain) == pytest.approx(20 * (1600 - hole), rel=1e-3)
    rule = rule_on(domain)
    borders = [rule.on(number) for number in range(len(domain.surfaces))]
    flux = sum(each.weights @ np.vecdot(each.x, each.normal) for each in borders)
    assert flux == pytest.approx(3 * area_of(domain), rel=1e-3)
    assert {"x_min", "z_max"} < {surface.name for surface in domain.surfaces}


def test_a_surface_with_a_hole_is_refused_with_its_place(tmp_path):
    path = write_stl(tmp_path / "block.stl", drilled_triangles(16)[1:])

    with pytest.raises(oga.InputError, match=r"has a hole at \(.*, 0\): 3 side"):
        domain_of({"file": path})


def test_one_shape_gives_one_answer_however_it_is_given(tmp_path):
    """The torsion constant of an equilateral triangle of side a is √3 a⁴ / 80."""
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    drawing = ezdxf.new()
    drawing.modelspace().add_lwpolyline(1000 * corners, close=True)
    drawing.saveas(tmp_path / "part.dxf")
    points = np.c_[np.vstack([corners, corners.mean(0)]), np.zeros(4)]
    mesh = meshio.Mesh(points, [("triangle", [[0, 1, 3], [1, 2, 3], [2, 0, 3]])])
    meshio.gmsh.write(tmp_path / "part.msh", mesh)
    turned = corners @ [[0.8, 0.6], [-0.6, 0.8]] + [250, -40]

    for domain, side in (
        ({"polygon": corners}, 1),
        ({"polygon": turned}, 1),
        ({"file": tmp_path / "part.dxf"}, 1000),
        ({"file": tmp_path / "part.dxf", "scale": 1e-3}, 1),
        ({"file": tmp_path / "part.msh"}, 1),
    ):
        constant = {"constant": {"integral": "2*u"}}
        problem = oga.Problem(domain, source=2, boundary={"default": {"u": 0}}, quantities=constant)
        found = oga.solve(problem).quantities.value["constant"]
        assert found == pytest.approx(3**0.5 * side**4 / 80, rel=1e-4)

"""What every shape and each of its surfaces must do. A new shape needs one more entry in CASES."""

import json
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import ellipe

import oga_ray as oga
from oga_ray.problem.geometry.reading import SHAPES, stored_shape
from tests.problem.geometry.support import MESHES, domain_of, rule_on
from tests.support import dirichlet, true_error

QUARTER = [[0, 0], [2, 0], {"to": [0, 2], "through": [2**0.5, 2**0.5]}]
ROUNDED = [{"to": corner, "fillet": 0.5} for corner in ([0, 0], [3, 0], [3, 2], [0, 2])]
# Each shape with its volume and the area of its boundary.
CASES = {
    "rectangle": ({"box": [[1, 4], [-2, 0]]}, 6, 10),
    "brick": ({"box": [[0, 1], [0, 2], [1, 4]]}, 6, 22),
    "disc": ({"ball": {"centre": [1, -1], "radius": 2}}, 4 * math.pi, 4 * math.pi),
    "ball": ({"ball": {"centre": [0, 1, 2], "radius": 0.5}}, math.pi / 6, math.pi),
    "triangle": ({"polygon": [[0, 0], [4, 0], [0, 3]]}, 6, 12),
    "slender": ({"polygon": [[0, 0], [90, 0], [90, 1], [30, 1], [30, 2], [0, 2]]}, 120, 184),
    "clockwise": ({"polygon": [[0, 0], [0, 2], [1, 2], [1, 1], [2, 1], [2, 0]]}, 3, 8),
    "sector": ({"polygon": QUARTER}, math.pi, 4 + math.pi),
    "fillets": ({"polygon": ROUNDED}, 5 + math.pi / 4, 6 + math.pi),
    "ellipse": ({"ellipse": {"radii": [2, 1]}}, 2 * math.pi, 8 * ellipe(0.75)),
    "spheroid": (
        {"ellipse": {"centre": 1, "radii": [1, 1, 2]}},
        8 * math.pi / 3,
        2 * math.pi * (1 + 4 * math.pi / 27**0.5),
    ),
    "rod": ({"cylinder": {"ends": [[0, 0, 0], [1, 2, 2]], "radius": 1}}, 3 * math.pi, 8 * math.pi),
    "prism": ({"extrude": {"polygon": QUARTER}, "z": [1, 3]}, 2 * math.pi, 8 + 4 * math.pi),
    "cross": (
        {"union": {"a": {"box": [[0, 3], [1, 2]]}, "b": {"box": [[1, 2], [0, 3]]}}},
        5,
        12,
    ),
    "tee": (
        {"union": {"a": {"box": [[0, 3], [0, 1]]}, "b": {"polygon": [[0, 1], [2, 1], [0, 2.5]]}}},
        4.5,
        10,
    ),
    "dome": (
        {"ball": {"centre": [0, 0, 0], "radius": 1}, "within": {"box": [[-2, 2], [-2, 2], [0, 2]]}},
        2 * math.pi / 3,
        3 * math.pi,
    ),
    "wedge": ({"file": MESHES / "wedge.msh"}, 3, 11 + 3 * 5**0.5),
}
each_case = pytest.mark.parametrize(("table", "volume", "area"), CASES.values(), ids=CASES)


@pytest.fixture(params=CASES)
def shape(request):
    return domain_of(CASES[request.param][0]).outer


def uniform(rows, count):
    return torch.from_numpy(np.random.default_rng(0).random((rows, count)))


def surfaces_of(shape):
    return shape.surfaces(shape.hull, ("x", "y", "z")[: shape.dim], None, None)


def points_on(surface, count):
    """Return points of a surface in the unit box, and the outward normals there."""
    lowest, highest = torch.from_numpy(surface.window)[..., None]
    return surface.at(lowest + (highest - lowest) * uniform(len(surface.axes), count))


def small_boxes(shape, count):
    """Return the lower and the upper corners of boxes in and around a shape, as (count, dim)."""
    lower = shape.hull.from_unit(1.4 * uniform(shape.dim, count) - 0.3).numpy()
    return lower, lower + 0.2 * np.array(shape.hull.sides)


def test_every_kind_of_shape_has_a_case():
    assert {key for table, _, _ in CASES.values() for key in table} >= set(SHAPES)


@each_case
def test_the_volume_is_where_the_depth_is_positive(table, volume, area):
    shape = domain_of(table).outer
    x = shape.hull.from_unit(uniform(shape.dim, 100_000))
    is_inside = shape.depth(x) > 0

    assert torch.equal(is_inside, shape.side(x) > 0)
    assert float(is_inside.double().mean()) * shape.hull.volume == pytest.approx(volume, rel=0.015)


@each_case
def test_the_surfaces_enclose_the_volume(table, volume, area):
    """By the divergence theorem, the flux of x through the boundary is dim times the volume."""
    domain = domain_of(table)
    rule = rule_on(domain)
    borders = [rule.on(number) for number in range(len(domain.surfaces))]
    flux = sum(each.weights @ np.vecdot(each.x, each.normal) for each in borders)
    accuracy = 1e-5 if domain.space == 2 else 2e-3

    assert rule.inside().weights.sum() == pytest.approx(volume, rel=accuracy)
    assert sum(each.weights.sum() for each in borders) == pytest.approx(area, rel=accuracy)
    assert flux == pytest.approx(domain.space * volume, rel=accuracy)


def test_spread_points_fill_it_as_rejected_ones_do(shape):
    spread = shape.hull.from_unit(shape.spread(uniform(shape.dim + 1, 50_000)))
    drawn = shape.hull.from_unit(uniform(shape.dim, 100_000))
    kept = drawn[shape.depth(drawn) > 0]
    depths = shape.depth(spread)

    assert depths.min() >= 0 or not shape.FILLS_SPREAD
    np.testing.assert_allclose(depths[depths > 0].mean(), shape.depth(kept).mean(), rtol=0.02)


def test_boxes_are_sorted_as_their_points_are(shape):
    lower, upper = small_boxes(shape, 300)
    shares = uniform(200, shape.dim).numpy()
    x = lower[:, None] + (upper - lower)[:, None] * shares
    is_inside = (shape.depth(torch.from_numpy(x).flatten(0, 1)) > 0).view(300, 200).numpy()
    holds = shape.holds(lower.T, upper.T)
    meets = shape.meets(lower.T, upper.T)
    crosses = np.any([each.crosses(lower.T, upper.T) for each in surfaces_of(shape)], axis=0)

    assert holds.any()
    assert not meets.all()
    assert is_inside[holds].all()
    assert not is_inside[~meets].any()
    assert crosses[is_inside.any(1) & ~is_inside.all(1)].all()
    assert not crosses.all()
    if shape.KEY in ("box", "ball"):  # Other shapes may also name a box that is only near.
        assert not crosses[holds | ~meets].any()


def test_a_point_near_a_surface_is_projected_back_onto_it(shape):
    for surface in surfaces_of(shape):
        unit, normal = points_on(surface, 20)
        moved = unit.T - 1e-6 * normal / normal.new_tensor(shape.hull.sides)
        found, found_normal = surface.project(moved.numpy())

        assert surface.level(shape.hull.from_unit(unit)).abs().max() < 1e-9
        np.testing.assert_allclose(found, unit.T, atol=1e-10)
        np.testing.assert_allclose(found_normal, normal, atol=1e-9)


def test_a_shape_is_stored_as_plain_data(shape):
    text = json.dumps({shape.KEY: shape.facts()})

    opened = stored_shape(json.loads(text))
    x = shape.hull.from_unit(uniform(shape.dim, 1000))

    assert opened.facts() == shape.facts()
    assert torch.equal(opened.depth(x), shape.depth(x))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"polygon": [[0, 0], [2, 2], [2, 0], [0, 2]]}, r"crosses or touches itself at \(1, 1\)"),
        ({"polygon": [[0, 0], [1, 1]]}, "needs three corners"),
        ({"polygon": [[0, 0], [1, 0], [2, 0]]}, "crosses or touches itself"),
        ({"polygon": [[0, 0], [1, 0], [0, 1, 2]]}, r"polygon\[3\]: must be a point"),
        (
            {"polygon": [[0, 0], {"to": [1, 0], "fillet": 5}, [1, 1]]},
            r"fillet at \(1, 0\) does not",
        ),
        ({"polygon": np.zeros((200_001, 2))}, "the limit is 200,000"),
        ({"polygon": np.add([[0, 0], [1, 0], [0, 1]], 1e7)}, "move it to the origin"),
        ({"ellipse": {"radii": [1, 0]}}, "is empty"),
        ({"ellipse": {"radii": [1, 2, 3, 4]}}, "two or three"),
        ({"cylinder": {"ends": [[0, 0, 0], [0, 0, 0]], "radius": 1}}, "is empty"),
        ({"extrude": {"polygon": QUARTER}}, r"z: must be \[first, last\]"),
        ({"polygon": QUARTER, "within": {"box": [[5, 6], [5, 6]]}}, "nothing in common"),
        ({"polygon": QUARTER, "box": [[0, 1], [0, 1]]}, "exactly one of"),
    ],
)
def test_a_bad_shape_is_refused_with_its_cause(table, cause):
    with pytest.raises(oga.InputError, match=cause):
        domain_of(table)


@pytest.mark.parametrize("name", ["sector", "fillets", "ellipse", "tee", "prism", "dome"])
def test_a_harmonic_function_is_found_on_it(name):
    exact = "exp(x/2)*sin(y/2)"
    problem = oga.Problem(CASES[name][0], source=0, boundary={"default": dirichlet(exact)})
    result = oga.solve(problem, tolerance=1e-3)

    error = true_error(result, problem, lambda x, y, *_: (x / 2).exp() * (y / 2).sin())
    assert not result.warnings
    assert error < min(1e-3, 3 * result.estimated_error)


def test_a_function_is_fitted_where_the_shape_is():
    problem = oga.Problem(CASES["triangle"][0], target="log(14 - 3*x - 4*y)")
    result = oga.solve(problem, tolerance=1e-3)

    assert float(result.network([[1.0, 1.0]])) == pytest.approx(math.log(7), abs=2e-3)
    with pytest.raises(oga.InputError, match="only auto solves a shape other than boxes"):
        oga.solve(problem, neurons=48, preset="accurate")


def test_named_edges_and_parameters_serve_in_a_polygon():
    """Heat crosses a sector of a ring, whose outer radius is a parameter."""
    corners = [
        [1, 0],
        ["b", 0],
        {"to": [0, "b"], "through": ["0.6*b", "0.8*b"], "name": "skin"},
        [0, 1],
        {"to": [1, 0], "through": [0.6, 0.8], "name": "bore"},
    ]
    stated = partial(
        oga.Problem,
        {"polygon": corners},
        parameters={"b": 3},
        quantities={"flow": {"integral": "u_n", "over": "bore"}},
    )
    result = oga.solve(stated(boundary={"bore": {"u": 1}, "skin": {"u": 0}, "default": "neumann"}))

    assert result.quantities.value["flow"] == pytest.approx(math.pi / 2 / math.log(3), rel=1e-4)
    with pytest.raises(oga.InputError, match=r"bor.*bore"):
        stated(boundary={"bor": {"u": 1}, "default": "neumann"})

"""What every shape and each of its surfaces must do. A new shape needs one more entry in CASES."""

import json
import math

import numpy as np
import pytest
import torch

from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.cuboid import Cuboid
from oga_ray.problem.geometry.reading import SHAPES, stored_shape

# Each shape with its volume and the area of its boundary.
CASES = {
    "rectangle": (Cuboid(Box((1.0, -2.0), (4.0, 0.0))), 6.0, 10.0),
    "brick": (Cuboid(Box((0.0, 0.0, 1.0), (1.0, 2.0, 4.0))), 6.0, 22.0),
    "disc": (Ball((1.0, -1.0), 2.0), 4 * math.pi, 4 * math.pi),
    "ball": (Ball((0.0, 1.0, 2.0), 0.5), math.pi / 6, math.pi),
}
each_case = pytest.mark.parametrize(("shape", "volume", "area"), CASES.values(), ids=CASES)
each_shape = pytest.mark.parametrize("shape", [case[0] for case in CASES.values()], ids=CASES)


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
    assert {type(shape) for shape, _, _ in CASES.values()} == set(SHAPES.values())


@each_case
def test_the_volume_is_where_the_depth_is_positive(shape, volume, area):
    x = shape.hull.from_unit(uniform(shape.dim, 100_000))
    share = float((shape.depth(x) > 0).double().mean())

    assert shape.volume == pytest.approx(volume)
    assert share * shape.hull.volume == pytest.approx(volume, rel=0.01)


@each_case
def test_the_surfaces_enclose_the_volume(shape, volume, area):
    """By the divergence theorem, the flux of x through the boundary is dim times the volume."""
    total = 0.0
    flux = 0.0
    for surface in surfaces_of(shape):
        unit, normal = points_on(surface, 100_000)
        x = shape.hull.from_unit(unit)
        own_area = surface.area * np.ptp(surface.window, axis=0).prod()
        total += own_area
        flux += own_area * float((x * normal).sum(1).mean())
        assert shape.depth(x).abs().max() < 1e-12
        assert surface.level(x).abs().max() < 1e-12

    assert total == pytest.approx(area)
    assert flux == pytest.approx(shape.dim * volume, rel=0.02)


@each_shape
def test_spread_points_fill_it_as_rejected_ones_do(shape):
    spread = shape.hull.from_unit(shape.spread(uniform(shape.dim + 1, 50_000)))
    drawn = shape.hull.from_unit(uniform(shape.dim, 100_000))
    kept = drawn[shape.depth(drawn) > 0]

    assert shape.depth(spread).min() >= 0
    np.testing.assert_allclose(shape.depth(spread).mean(), shape.depth(kept).mean(), rtol=0.02)


@each_shape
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
    assert not crosses[holds | ~meets].any()


@each_shape
def test_a_point_near_a_surface_is_projected_back_onto_it(shape):
    for surface in surfaces_of(shape):
        unit, normal = points_on(surface, 20)
        moved = unit.T - 0.01 * normal / normal.new_tensor(shape.hull.sides)
        found, found_normal = surface.project(moved.numpy())

        np.testing.assert_allclose(found, unit.T, atol=1e-12)
        np.testing.assert_allclose(found_normal, normal, atol=1e-12)


@each_shape
def test_a_shape_is_stored_as_plain_data(shape):
    text = json.dumps({shape.KEY: shape.facts()})

    assert stored_shape(json.loads(text)) == shape

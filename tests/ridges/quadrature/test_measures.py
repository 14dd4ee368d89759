"""The rules on domains that are no boxes, against volumes, areas and the divergence theorem."""

from math import asin, pi, sqrt

import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray import kernels
from oga_ray.api.problem import definition_of
from oga_ray.kernels.activations import activation_named
from oga_ray.ridges.quadrature import measures
from oga_ray.settings import Rule
from tests.kernels.cases import assert_agrees, awkward_neurons
from tests.support import CPU


def ball(centre, radius):
    return {"ball": {"centre": centre, "radius": radius}}


def cube(dim, **holes):
    return {"box": [[0, 2]] + [[0, 1]] * (dim - 1), "without": holes}


BITE = (
    0.09 * (pi / 2 + asin(1 / 3)) + 0.1 * sqrt(0.08),
    0.3 * (pi + 2 * asin(1 / 3)) - 2 * sqrt(0.08),
)
DOMAINS = {
    "gap": (cube(1, gap=ball([0.7], 0.1)), 1.8, 4, 1e-12),
    "notch": (cube(2, notch={"box": [[0.7, 2], [-1, 0.3]]}), 2 - 1.3 * 0.3, 6, 1e-12),
    "flush boxes": (
        cube(2, a={"box": [[0.5, 1], [0.2, 0.6]]}, b={"box": [[0.8, 1.3], [0.2, 0.6]]}),
        1.68,
        8.4,
        1e-12,
    ),
    "pinhole": (cube(2, pin=ball([0.77, 0.31], 1e-4)), 2 - pi * 1e-8, 6 + pi * 2e-4, 1e-9),
    "bite": (cube(2, bite=ball([1, 0.1], 0.3)), 2 - BITE[0], 6 + BITE[1], 1e-5),
    "annulus": (ball([5, -3], 2) | {"without": {"core": ball([5.5, -3], 1)}}, 3 * pi, 6 * pi, 1e-6),
    "cavity": (cube(3, cavity=ball([1, 0.4, 0.5], 0.3)), 2 - 0.036 * pi, 10 + 0.36 * pi, 1e-5),
    "shell in 6D": (
        ball([0] * 6, 1) | {"without": {"core": ball(0, 0.8)}},
        pi**3 / 6 * (1 - 0.8**6),
        pi**3 * (1 + 0.8**5),
        2e-3,
    ),
}


def defined(domain, boundary=None):
    return definition_of(
        oga.Problem(domain, source=1, boundary=boundary or {"default": "dirichlet"})
    )


@pytest.mark.parametrize(("domain", "volume", "area", "tolerance"), DOMAINS.values(), ids=DOMAINS)
def test_volume_area_and_the_divergence_theorem(domain, volume, area, tolerance):
    problem = defined(domain)
    box = problem.box
    rule = Rule(1 << 17) if problem.box.dim > 3 else Rule(4, 12)
    points, shares = measures.in_domain(problem, rule, CPU)
    assert problem.domain.contains(points.coordinates).all()
    assert float(shares.sum()) * box.volume == pytest.approx(volume, rel=tolerance)
    divergence = 3 * (
        box.from_unit(points.coordinates) - box.from_unit(torch.zeros(box.dim, 1).double())
    ).square().sum(1)
    total = flux = 0
    for part in problem.equation.boundary:
        on_part, weights, normal = measures.on_part(problem, part, rule, CPU, 0)
        field = (on_part.coordinates.T * weights.new_tensor(box.sides)) ** 3
        total = total + weights.sum()
        flux = flux + weights @ (field * normal).sum(1)
    assert float(total) == pytest.approx(area, rel=tolerance)
    assert float(flux) == pytest.approx(float(shares @ divergence) * box.volume, rel=3 * tolerance)


@pytest.mark.parametrize(
    ("domain", "part", "where", "area", "tolerance"),
    [
        (cube(2), "y_max", "abs(x - 0.3) < 2e-4", 4e-4, 1e-9),
        (cube(3), "z_min", "x < 0.37 and y > 0.55", 0.37 * 0.45, 1e-9),
        (cube(3), "z_min", "hypot(x - 1, y - 0.5) < 0.3", 0.09 * pi, 2e-3),
        (ball([0, 0], 1), "sphere", "x > 0.5", 2 * pi / 3, 1e-9),
        (ball([0, 0, 0], 1), "sphere", "z > 0.37", 2 * pi * 0.63, 1e-9),
    ],
)
def test_where_cuts_a_part_exactly(domain, part, where, area, tolerance):
    problem = defined(domain, {"default": "neumann", part: {"type": "dirichlet", "where": where}})
    (piece,) = (each for each in problem.equation.boundary if each.condition.where)
    assert float(measures.on_part(problem, piece, Rule(4, 12), CPU, 0)[1].sum()) == pytest.approx(
        area, rel=tolerance
    )


@pytest.mark.parametrize("name", ["relu2", "tanh"])
@pytest.mark.parametrize("domain", ["notch", "cavity"])
def test_the_kernels_on_a_cut_grid(domain, name):
    points = measures.in_domain(defined(DOMAINS[domain][0]), Rule(2, 12), CPU)[0]
    generator = np.random.default_rng(0)
    assert len(points.kept) > points.rest.count
    shapes = (9, (points.dim + 1, points.count))
    coefficients, fields = (torch.from_numpy(generator.normal(size=shape)) for shape in shapes)
    assert_agrees(
        kernels,
        activation_named(name),
        points,
        awkward_neurons(generator, 9, points.dim),
        coefficients,
        fields,
    )

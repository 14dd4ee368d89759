import math

import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray.api.problem import definition_of

SQUARE = [[0, 1], [0, 2]]
WALLS = {"default": "dirichlet"}


def identity(**terms):
    return definition_of(oga.Problem(SQUARE, boundary=WALLS, **terms)).id


@pytest.mark.parametrize(
    "source",
    [
        lambda x, y: torch.sin(x) * y,
        lambda x, y: np.sin(x.astype(float)) * y,
        lambda x: np.prod([np.sin(x[:, 0]), x[:, 1]], axis=0).astype(float),
        lambda x, scale=1: scale * x[:, 0].sin() * x[:, 1],
    ],
)
def test_every_way_to_write_a_function_states_the_same_problem(source):
    assert identity(source=source) == identity(source=lambda x: torch.sin(x[:, 0]) * x[:, 1])


def test_a_reaction_by_axes_or_of_u_alone():
    assert identity(reaction=lambda x, y, u: y * u**3) == identity(
        reaction=lambda x, u: x[:, 1] * u**3
    )
    assert identity(reaction=lambda u: u**3) == identity(reaction=lambda x, u: u**3)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"source": lambda x, y, z: x}, r"takes 3 arguments: write f\(x\) .* or f\(x, y\)"),
        ({"source": lambda x, y: math.sin(x)}, r"shape \(m, 2\), with values of shape \(m,\)"),
        ({"source": lambda x: x[0] * x[1]}, r"not shape \(2,\): write f\(x\)"),
        ({"source": lambda x: None}, "no array of numbers"),
        ({"reaction": lambda x, u: np.sinh(u)}, "reaction: .* needs torch operations"),
        ({"exact": lambda x, y: np.sin(x)}, "exact: must be written in torch operations"),
    ],
)
def test_another_form_is_told_the_expected_one(terms, cause):
    with pytest.raises(oga.InputError, match=cause):
        identity(**terms)


@pytest.mark.parametrize(
    "source",
    [
        lambda t, x, y: x * y**2 + 3 * t,
        lambda y, t, x: x * y**2 + 3 * t,
        lambda t, p: p.prod(1) * p[:, 1] + 3 * t,
    ],
)
def test_coordinates_are_bound_by_name(source):
    transient = {"time": [0, 3], "initial": 0}
    assert identity(source=source, **transient) == identity(
        source=lambda x, y, t: x * y**2 + 3 * t, **transient
    )


def test_a_function_may_write_to_its_argument():
    def target(x):
        x -= 0.5
        return x[:, 0] ** 2

    network = oga.solve(oga.Problem([[0, 1]], target=target), 16).network
    assert network([[0.1], [0.5], [0.8]]).tolist() == pytest.approx([0.16, 0, 0.09], abs=1e-3)

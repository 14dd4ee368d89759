"""The fused kernels for local neurons, against torch's derivatives of the plain reference."""

import math

import numpy as np
import pytest
import torch

from oga_ray.kernels import local
from oga_ray.kernels.local import Sites, reference
from oga_ray.kernels.local.neurons import LOGARITHM, POLE, Neurons
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative
from oga_ray.problem.statement.operators import derivatives_of

SIDES = (2.0, 0.5, 3.0)
PLANE = 0.4
IN_SPACE = [
    VALUE,
    LAPLACIAN,
    Derivative((0, 1)),
    Derivative((0, 0, 1)),
    Derivative((), 2),
    Derivative((1,) * 4),
]


def some_neurons(random, similarities):
    neurons = Neurons.blank(24, 3)
    neurons.table[:, :10] = random.standard_normal((24, 10))
    neurons.curvature[:] = -np.abs(neurons.curvature)
    neurons.centre[:, -1] = -0.1 * random.random(24)
    neurons.similarity[:] = random.choice(similarities, 24)
    neurons.subdomain[:] = random.integers(-1, 2, 24)
    neurons.activation[:] = np.arange(24) % 4 * (neurons.similarity == 0)
    own = neurons.has_poles
    neurons.weights[own], neurons.curvature[own], neurons.bias[own] = (
        0,
        -neurons.curvature[own],
        random.random(own.sum()),
    )
    return neurons


@pytest.mark.parametrize(
    ("similarities", "in_time"),
    [([0], [(2,), (2, 2), (0, 2), (0, 0, 2)]), ([0, 0.5, 1], [(2,)])],
    ids=["plain", "similar"],
)
def test_jets_and_features_are_the_derivatives_of_the_reference(similarities, in_time):
    random = np.random.default_rng(0)
    terms = (*IN_SPACE, *map(Derivative, in_time))
    neurons = some_neurons(random, similarities)
    coefficients = random.standard_normal(24)
    points = random.random((37, 3))
    sites = Sites(points, points[:, 0] > PLANE, SIDES, 2, terms)
    table = torch.from_numpy(neurons.mapped(np.zeros(3), np.array(SIDES)).table)
    always = torch.tensor([[-math.inf, math.inf]] * 24, dtype=torch.float64)

    def network(x):
        subdomain = reference.between_planes(x, [[PLANE * SIDES[0]], []])
        return reference.values(x, table, torch.from_numpy(coefficients), always, subdomain)

    expected = (
        derivatives_of(network, torch.from_numpy(points * SIDES), list(terms), 2).detach().numpy()
    )
    scales = np.abs(expected).max(1, keepdims=True)
    np.testing.assert_allclose(
        sites.jet(neurons, coefficients) / scales, expected / scales, atol=1e-12
    )
    slopes = random.standard_normal(expected.shape) / scales
    out = local.zeros(24, 5 + 48)
    sites.add_features(neurons, slopes, out, 5)
    out = out.numpy()
    np.testing.assert_allclose(coefficients @ out[:, 5:42], (slopes * expected).sum(0), atol=1e-11)
    assert not out[:, :5].any()


def test_a_spreading_neuron_is_a_step_at_its_onset():
    neuron = Neurons.blank(1, 2)
    neuron.weights[0, 0] = 1.0
    neuron.centre[0, 0] = 0.5
    neuron.similarity[0] = 0.5
    sites = Sites(
        np.array([[0.5 - 1e-9, 0], [0.5 + 1e-9, 0], [0.75, 1 / 16]]), np.zeros(3), (1.0, 1.0), 1
    )
    np.testing.assert_allclose(
        sites.jet(neuron, np.ones(1))[0], [0, 1, 1 / (1 + math.exp(-1))], atol=1e-15
    )


def test_a_neuron_that_is_narrower_than_its_cell_is_unresolved_along_that_axis():
    neurons = Neurons.blank(2, 2)
    neurons.centre[:] = 0.5
    neurons.weights[:] = [[1, 1], [1, 40]]
    by_neuron, by_cell = local.unresolved(
        np.array([[0.0, 0, 1, 1, 1, 0]]), neurons, np.ones(2), 4.0
    )
    assert by_neuron[0] == by_cell[0, 0] == 0 < by_neuron[1] == by_cell[0, 1]


def test_the_logarithm_has_all_digits_from_its_pole_on():
    neuron = Neurons.blank(1, 1)
    x = np.append(0, 10 ** np.random.default_rng(0).uniform(-16, 20, 999))
    neuron.activation[0] = LOGARITHM
    neuron.bias[0] = POLE
    neuron.curvature[0] = 1.0
    values = Sites(x[:, None], 0 * x, (1.0,), 1).jet(neuron, np.ones(1))[0]
    np.testing.assert_allclose(values, np.log(x * x + POLE), rtol=1e-15, atol=1e-15)


def test_a_pole_is_unresolved_unless_it_is_as_far_as_the_cell_is_wide():
    neurons = Neurons.blank(3, 2)
    neurons.activation[:] = LOGARITHM
    neurons.bias[:] = POLE
    neurons.curvature[:] = 1e-6
    neurons.centre[:] = [[2, 0.5], [1.2, 0.5], [0.5, 0.5]]
    far, near, inside = local.unresolved(
        np.array([[0.0, 0, 1, 1, 1, 0]]), neurons, np.ones(3), 4.0
    )[0]
    assert 0 == far < near < inside < math.inf


@pytest.mark.parametrize("count", [1, 8, 75])
def test_tree_moments_are_the_sums_over_subtrees_about_their_centres(count):
    random = np.random.default_rng(0)
    size = 21
    columns = 600
    parents = np.append(0, random.integers(np.arange(1, size)))
    centres = random.random((size, 2))
    nodes = random.integers(size, size=columns)
    points = random.random((columns, 2))
    shares = random.random(columns)
    is_below = np.eye(size, dtype=bool)
    for node in range(size - 1, 0, -1):
        is_below[parents[node]] |= is_below[node]
    rows = np.c_[random.integers(size, size=30), random.integers(3, size=30), random.random(30)]
    out = random.standard_normal((count, 5 + columns + 30 + 3))
    expected = out.copy()
    for row, (node, kind, weight) in enumerate(rows):
        arms = np.c_[np.ones(columns), points - centres[int(node)]][:, int(kind)]
        expected[:, 5 + columns + row] = (
            weight * out[:, 5 : 5 + columns] @ (shares * arms * is_below[int(node), nodes])
        )
    factors = shares[:, None] * np.c_[np.ones(columns), points - centres[nodes]]
    local.tree_moments(
        torch.from_numpy(out),
        np.array([5, 5 + columns]),
        nodes,
        factors,
        np.c_[parents, centres - centres[parents]],
        rows,
    )
    np.testing.assert_allclose(out, expected, atol=1e-11)

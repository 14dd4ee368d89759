from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import assume, given

from oga_ray import kernels
from oga_ray.kernels import reference
from oga_ray.kernels.activations import Relu, activation_named
from oga_ray.kernels.dense import cpu as dense_cpu
from oga_ray.kernels.dense import twins
from oga_ray.kernels.lines import cpu as lines_cpu
from oga_ray.kernels.network import Network
from oga_ray.kernels.points import Axis, Scattered, TensorGrid
from oga_ray.kernels.smooth import chebyshev, factored
from oga_ray.ridges.quadrature import unit_box
from oga_ray.settings import Rule
from tests.kernels.cases import RELUS, assert_agrees, awkward_neurons, cases, grid, scattered
from tests.support import CPU, on_threads

CLOSED_FORMS = (
    {"relu0": lambda t: 1.0 * (t > 0) + 0 * t, "tanh": torch.tanh, "sigmoid": torch.sigmoid}
    | {"sin": torch.sin}
    | {f"relu{k}": lambda t, k=k: t.clamp(min=0) ** k for k in range(1, 5)}
)


@pytest.mark.parametrize("name", CLOSED_FORMS)
@given(case=cases(scattered, 50))
def test_reference_matches_the_formula_and_its_automatic_derivative(name, case):
    points, neurons, coefficients, _ = case
    x = points.coordinates.T.clone().requires_grad_()
    u = CLOSED_FORMS[name](x @ neurons[:, :-1].T + neurons[:, -1]).double() @ coefficients
    expected = torch.cat([u[None], torch.autograd.grad(u.sum(), x)[0].T]).detach()
    out = torch.empty_like(expected)
    fields = expected.cos()
    reference.evaluate(points, activation_named(name), neurons, coefficients, out)
    torch.testing.assert_close(out, expected, rtol=1e-11, atol=1e-10)
    adjoint = reference.pair(points, activation_named(name), neurons, fields) @ coefficients
    torch.testing.assert_close(adjoint, (expected * fields).sum(), rtol=1e-11, atol=1e-9)
    torch.testing.assert_close(Network(name, neurons[:, :-1], neurons[:, -1], coefficients)(x), u)


@pytest.mark.parametrize("name", CLOSED_FORMS)
@given(case=cases(scattered))
def test_dense(name, case):
    assert_agrees(dense_cpu, activation_named(name), *case)


@pytest.mark.parametrize("name", RELUS[1:])
@given(case=cases(scattered))
def test_twins(name, case):
    points, neurons, coefficients, fields = case
    # Its slope is a step, which `pays` turns down.
    fields = fields[:1] if name == "relu1" else fields
    assert_agrees(twins, activation_named(name), points, neurons, coefficients, fields)


def test_a_twin_keeps_the_digits_of_a_neuron_that_lives_in_a_corner():
    points, weights = unit_box.build(Rule(1 << 16), 2, CPU)
    corner = weights.new_tensor([[0.5, 0.5, -0.9]])
    fields = weights[None]
    ours, expected = (kernel.pair(points, Relu(4), corner, fields) for kernel in (twins, reference))
    torch.testing.assert_close(ours, expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize("name", ["tanh", "sigmoid"])
@pytest.mark.parametrize("steepness", [1, 300])
@given(case=cases(grid, most_dims=3))
def test_factored_exponentials(name, steepness, case):
    points, neurons, coefficients, fields = case
    assume(points.dim > 1)
    assert_agrees(
        factored,
        activation_named(name),
        points,
        steepness * neurons,
        coefficients / steepness,
        fields / steepness,
    )


@pytest.mark.parametrize("flat", [0, 1, 2])
def test_factored_exponentials_on_a_face_and_in_several_batches(flat):
    generator = np.random.default_rng(0)
    axes = [Axis(3, (0.1, 0.5, 0.9)), Axis(5, (0.2, 0.7))]
    face = TensorGrid([*axes[:flat], Axis(1, (1.0,)), *axes[flat:]], CPU)
    neurons = awkward_neurons(generator, factored.BATCH + 3, 3)
    fields = torch.from_numpy(generator.normal(size=(4, face.count)))
    assert_agrees(factored, activation_named("tanh"), face, neurons, neurons[:, 0] / 20, fields)


@pytest.mark.parametrize("name", RELUS)
@given(case=cases(grid))
def test_line_sums(name, case):
    assert_agrees(lines_cpu, activation_named(name), *case)


@pytest.mark.parametrize("name", ["relu0", "relu3"])
@pytest.mark.parametrize("cells", [[1024], [1031], [1, 600], [600, 1]])
def test_a_long_line_in_segments(name, cells):
    generator = np.random.default_rng(0)
    points = TensorGrid([Axis(count, (0.1, 0.6) if count > 1 else (1.0,)) for count in cells], CPU)
    neurons = awkward_neurons(generator, 40, len(cells))
    fields = torch.from_numpy(generator.normal(size=(len(cells) + 1, points.count)))
    assert_agrees(lines_cpu, activation_named(name), points, neurons, neurons[:, -1].cos(), fields)


@pytest.mark.parametrize("name", RELUS)
@given(case=cases(grid, most_dims=3))
def test_the_fused_gram_row(name, case):
    points, neurons, _, fields = case
    activation = activation_named(name)
    mass = fields[0].exp()
    stiffness = fields[-1].cos()
    stretch = torch.arange(1.0, points.dim + 1).double()[:, None]
    last = torch.empty_like(fields)
    reference.evaluate(points, activation, neurons[-1:], neurons.new_ones(1), last)
    last[0] *= mass
    last[1:] *= (stiffness * stretch)[: len(fields) - 1]
    metric = kernels.Weights(mass, stiffness if len(fields) > 1 else None, stretch)
    ours = kernels.fused_gram_row(points, activation, neurons, metric)
    largest = float(1 + neurons.abs().sum(1).max()) ** (2 * activation.degree)
    expected = reference.pair(points, activation, neurons, last)
    torch.testing.assert_close(ours, expected, rtol=0, atol=1e-13 * largest * points.count)


@pytest.mark.parametrize("backend", [lines_cpu, dense_cpu])
@pytest.mark.parametrize("degree", [0, 1])
def test_a_face_that_lies_in_the_kink_is_dead(backend, degree):
    face = TensorGrid([Axis(1, (0.0,)), Axis(5, (0.2, 0.8))], CPU)
    neurons = torch.tensor([[1.0, 0.0, 0.0], [-1.0, 0.0, 0.0]], dtype=torch.float64)
    assert not backend.pair(
        face, Relu(degree), neurons, torch.ones(3, 10, dtype=torch.float64)
    ).any()


@pytest.mark.parametrize("name", ["tanh", "sigmoid"])
@pytest.mark.parametrize("steepest", [0.5, 9, 90])
@pytest.mark.parametrize("cells", [[300], [70, 80], [1, 90, 60]])
def test_smooth_activations_through_chebyshev_nodes(name, steepest, cells):
    generator = np.random.default_rng(0)
    activation = activation_named(name)
    points = TensorGrid([Axis(count, (0.1, 0.5, 0.9)) for count in cells], CPU)
    neurons = torch.from_numpy(np.geomspace(0.5, steepest, 9))[:, None] * awkward_neurons(
        generator, 9, len(cells)
    )
    neurons[-1, -2:] = torch.tensor([steepest, -0.4 * steepest])
    fields = torch.from_numpy(generator.normal(size=(len(cells) + 1, points.count)))
    rungs = chebyshev.Ladder(points, kernels.backend).rungs(activation, neurons)
    assert (min(rungs), len(rungs) > 1) == (0, steepest > 1)
    assert_agrees(kernels, activation, points, neurons, torch.ones(9, dtype=torch.float64), fields)


@given(case=cases(scattered))
def test_the_derivative_of_tanh_as_an_activation(case):
    assert_agrees(dense_cpu, activation_named("tanh").derivative()[1], *case)


@pytest.mark.parametrize(
    ("make_points", "dim", "name", "among", "kernel"),
    [
        (scattered, 4, "relu3", 1, dense_cpu),
        (scattered, 4, "relu3", 4096, twins),
        (grid, 4, "relu3", 1, lines_cpu),
        (grid, 3, "tanh", 1, factored),
    ],
)
def test_a_score_is_bitwise_independent_of_its_batch_and_the_threads(
    make_points, dim, name, among, kernel
):
    generator = np.random.default_rng(5)
    activation = activation_named(name)
    points = max((make_points(generator, dim, 50_000) for _ in range(8)), key=lambda p: p.count)
    neurons = awkward_neurons(generator, 30, dim)
    # Shared directions take a path of their own.
    neurons[:, :-1] = neurons[np.arange(30) // 3 * 3, :-1]
    fields = torch.from_numpy(generator.normal(size=(dim + 1, points.count)))
    assert kernels.backend(points, activation, dim + 1, among) is kernel
    pair = partial(kernels.pair, points, activation, fields=fields, among=among)
    with on_threads(2):
        together = pair(neurons)
    with on_threads(1):
        alone = torch.cat([pair(neuron) for neuron in neurons.split(1)])
    assert torch.equal(together, alone)


def test_mismatched_shapes_never_reach_a_kernel():
    points = Scattered(torch.rand(2, 9).double())
    neurons = torch.rand(3, 3).double()
    with pytest.raises(ValueError, match="do not fit"):
        kernels.pair(points, Relu(1), neurons, torch.rand(1, 8).double())

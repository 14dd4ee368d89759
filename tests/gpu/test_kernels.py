"""Every Triton kernel and variant against the plain reference on the CPU."""

import numpy as np
import pytest
import torch

from oga_ray import kernels
from oga_ray.kernels import passes, readiness, reference, rows
from oga_ray.kernels.activations import Relu, activation_named
from oga_ray.kernels.points import Axis, Scattered, TensorGrid
from oga_ray.kernels.reference import Weights
from oga_ray.kernels.rows import reference as rows_reference
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.numerics.algebra import cholesky
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative
from tests.kernels.cases import RELUS, awkward_neurons
from tests.support import CPU

WALL = Axis(1, (0.0,))


def random(*shape):
    return torch.from_numpy(np.random.default_rng(shape).normal(size=shape))


def assert_agrees(device, points_on, activation, neurons, has_gradient):
    """`points_on` gives the same points on any device."""
    here = points_on(CPU)
    there = points_on(device)
    coefficients = random(len(neurons))
    fields = random(1 + has_gradient * here.dim, here.count)
    ours = torch.full_like(fields, torch.nan).to(device)
    truth = torch.empty_like(fields)
    kernels.evaluate(there, activation, neurons.to(device), coefficients.to(device), ours)
    reference.evaluate(here, activation, neurons, coefficients, truth)
    largest = float(1 + neurons.abs().sum(1).max()) ** getattr(activation, "degree", 1)
    torch.testing.assert_close(ours.cpu(), truth, rtol=0, atol=1e-13 * largest)
    paired = kernels.pair(there, activation, neurons.to(device), fields.to(device))
    expected = reference.pair(here, activation, neurons, fields)
    torch.testing.assert_close(
        paired.cpu(), expected, rtol=0, atol=1e-13 * largest * here.count**0.5
    )


@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("name", [*RELUS, "tanh", "sigmoid", "sin"])
def test_dense_kernels(triton_device, name, has_gradient):
    generator = np.random.default_rng([*name.encode(), has_gradient])
    for dim in (1, generator.integers(2, 5), generator.integers(5, 11)):
        x = torch.from_numpy(generator.random((dim, generator.integers(1, 400))))
        neurons = awkward_neurons(generator, generator.integers(1, 38), dim)
        assert_agrees(
            triton_device,
            lambda on, x=x: Scattered(x.to(on)),
            activation_named(name),
            neurons,
            has_gradient,
        )


@pytest.mark.parametrize(
    ("degree", "axes", "blocks", "has_gradient"),
    [
        (0, [Axis(5, (0.2, 0.8))], (8, 8), True),
        (1, [Axis(1, (0.3, 0.6)), Axis(4, (0.2, 0.8))], (8, 16), True),
        (2, [Axis(3, (0.1, 0.5, 0.9), ((1, 0.01),)), WALL], (4, 8), True),
        (4, [Axis(1, (0.3, 0.6)), WALL, Axis(5, (0.5,))], (16, 8), True),
        (3, [WALL, Axis(50, (0.1, 0.5, 0.9))], None, True),
        (3, [WALL, Axis(40, (0.1, 0.5, 0.9))], None, False),
    ],
)
def test_line_sums(triton_device, monkeypatch, degree, axes, blocks, has_gradient):
    """Small blocks put several on a grid that the interpreter can afford."""
    if blocks:
        monkeypatch.setattr(
            "oga_ray.kernels.lines.cuda.BLOCKS", dict(zip(("POINTS", "NEURONS"), blocks))
        )
    neurons = awkward_neurons(np.random.default_rng(degree), 21, len(axes))
    assert_agrees(
        triton_device, lambda on: TensorGrid(axes, on), Relu(degree), neurons, has_gradient
    )


def test_a_face_that_lies_in_the_kink_is_dead(triton_device):
    face = TensorGrid([WALL, Axis(5, (0.2, 0.8))], triton_device)
    neurons = torch.tensor([[1.0, 0, 0], [-1, 0, 0]], dtype=torch.float64).to(triton_device)
    assert not kernels.pair(face, Relu(1), neurons, neurons.new_ones(3, 10)).any()


@pytest.mark.parametrize(("name", "is_grid"), [("relu3", True), ("relu3", False), ("tanh", False)])
def test_a_score_does_not_depend_on_its_batch(triton_device, name, is_grid):
    grid = TensorGrid([Axis(1, (0.2, 0.7)), Axis(70, (0.2, 0.7))], triton_device)
    points = grid if is_grid else Scattered(grid.coordinates)
    neurons = random(140, 3).to(triton_device)
    fields = random(3, 280).to(triton_device)
    together, apart = (
        torch.cat([kernels.pair(points, activation_named(name), part, fields) for part in parts])
        for parts in ([neurons], neurons.split([1, 130, 9]))
    )
    assert torch.equal(together, apart)


def some_rows(device, count, fold=1, timed=False):
    scales = torch.tensor([0.5, 2.0, 1.0], dtype=torch.float64).to(device)
    symbols = Symbols([VALUE, Derivative((1,)), Derivative((0, 2)), LAPLACIAN], scales, timed)
    return Rows(random(3, count).sigmoid().to(device), symbols, random(4, count).to(device), fold)


def every_operation_on(own, activation, device):
    neurons = (2 * random(11, 4)).to(device)
    coefficients = random(11).to(device)
    features = neurons.new_zeros(11, own.count + 2)
    rows.features(own, activation, neurons, features, 2)
    jacobian = neurons.new_empty(11, 4, own.count)
    rows.jacobian(own, activation, neurons, coefficients, jacobian, 0)
    single = torch.zeros(11, 4, own.count + 3, dtype=torch.float32).to(device)
    rows.jacobian(own, activation, neurons, coefficients, single, 3)
    derivatives = rows.derivatives(own.points, own.symbols, activation, neurons, coefficients)
    # More vectors than a launch takes, and a part of a wider table.
    products = rows.products(
        own, activation, neurons, random(35, own.count + 7).to(device)[:, 3:-4]
    )
    return [each.cpu() for each in (features, jacobian, single, derivatives, products)]


@pytest.mark.parametrize(
    "name", ["tanh", pytest.param("sigmoid", marks=pytest.mark.exhaustive), "sin", "relu4"]
)
@pytest.mark.parametrize(
    ("count", "fold", "timed"), [(1, 1, False), (117, 1, False), (90, 3, True), (70, 70, False)]
)
def test_the_rows_of_the_residual_form(triton_device, monkeypatch, name, count, fold, timed):
    activation = activation_named(name)
    found = every_operation_on(
        some_rows(triton_device, count, fold, timed), activation, triton_device
    )
    monkeypatch.setattr(rows, "_backend", lambda _: rows_reference)
    for ours, truth in zip(
        found, every_operation_on(some_rows(CPU, count, fold, timed), activation, CPU)
    ):
        tolerance = 1e-11 if truth.dtype == torch.float64 else 1e-5
        torch.testing.assert_close(
            ours, truth, rtol=tolerance, atol=tolerance * float(truth.abs().max())
        )


@pytest.mark.parametrize("fold", [1, 2])
def test_a_product_of_rows_does_not_depend_on_its_batch(triton_device, fold):
    own = some_rows(triton_device, 300, fold)
    tanh = activation_named("tanh")
    neurons = random(21, 4).to(triton_device)
    vectors = random(4, 300 // fold).to(triton_device)
    apart = [rows.products(own, tanh, some, vectors) for some in neurons.split([1, 17, 3])]
    assert torch.equal(rows.products(own, tanh, neurons, vectors), torch.cat(apart))


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_weighing(triton_device, channels, extras):
    def weighed(backend, on):
        fields = random(channels, 700).to(on)
        (mass, stiffness, source) = random(3, 700).to(on)
        more = (
            (stiffness, random(2, 1).to(on), *random(2, 2, 700).to(on))
            if extras and channels > 1
            else ()
        )
        backend.weigh(fields, Weights(mass, *more), source if extras else None)
        return fields.cpu()

    torch.testing.assert_close(
        weighed(passes.on_gpu(), triton_device), weighed(reference, CPU), rtol=1e-14, atol=1e-14
    )


@pytest.mark.parametrize("size", [0, 1, 16, 83])
def test_the_gram_schmidt_step(triton_device, size):
    arguments = random(90, 90).tril(), random(90), random(size + 1)
    combination, *lengths = passes.on_gpu().project(*(each.to(triton_device) for each in arguments))
    torch.testing.assert_close(
        (combination.cpu(), *lengths), reference.project(*arguments), rtol=1e-12, atol=1e-12
    )


def test_a_matrix_with_nan_has_no_cholesky_factor(device, monkeypatch):
    matrix = torch.eye(3, dtype=torch.float64)
    assert torch.equal(cholesky(matrix.to(device)).cpu(), matrix)
    assert cholesky((-matrix).to(device)) is None
    # CUDA reports success here, and the stand-in is made to.
    factorise = torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda lower: (factorise(lower).L, 0 * factorise(lower).info)
    )
    matrix[2, 1] = torch.nan
    assert cholesky(matrix.to(device)) is None


def test_an_actors_proof_launches_every_kernel(triton_device, monkeypatch):
    from oga_ray.kernels import cuda
    from oga_ray.kernels.dense import cuda as dense
    from oga_ray.kernels.lines import cuda as lines
    from oga_ray.kernels.rows import cuda as of_rows

    def recording(kernel, *arguments, **constants):
        launched[kernel] = constants.get("GRADIENT", True)
        launch(kernel, *arguments, **constants)

    launched = {}
    launch = cuda.launch
    modules = (cuda, dense, lines, of_rows)
    for module in modules:
        monkeypatch.setattr(module, "launch", recording)
    readiness.prove(triton_device)
    every = [
        each
        for module in modules
        for name, each in vars(module).items()
        if name.endswith("_kernel")
    ]
    assert launched == dict.fromkeys(every, True)

import pytest
import torch

from oga_ray.kernels import rows
from oga_ray.kernels.activations import activation_named
from oga_ray.kernels.rows import cpu, reference
from oga_ray.kernels.rows.operators import Rows, Symbols
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative

FORMULAS = {
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "sin": torch.sin,
    "relu4": lambda t: t.relu() ** 4,
}
SIDES = torch.tensor([2.0, 0.5, 1.0], dtype=torch.float64)


def random(*shape):
    return torch.randn(
        shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape))
    )


def some_rows(count, fold=1, timed=False):
    symbols = Symbols([VALUE, Derivative((1,)), Derivative((0, 2)), LAPLACIAN], 1 / SIDES, timed)
    return Rows(random(3, count).sigmoid(), symbols, random(4, count), fold)


def by_autograd(own, name, neurons, coefficients, timed=False):
    def gradient(values):
        return torch.autograd.grad(values.sum(), x, create_graph=True)[0].T

    x = (own.points.T * SIDES).requires_grad_()
    u = FORMULAS[name]((x / SIDES) @ neurons[:, :-1].T + neurons[:, -1]) @ coefficients
    first = gradient(u)
    second = [gradient(partial) for partial in first]
    terms = torch.stack([u, first[1], second[0][2], sum(second[j][j] for j in range(3 - timed))])
    return terms, own.folded((terms * own.coefficients).sum(0))


@pytest.fixture(params=["cpu", "reference"])
def backend(request, monkeypatch):
    module = {"cpu": cpu, "reference": reference}[request.param]
    monkeypatch.setattr(rows, "_backend", lambda _: module)
    return module


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize(
    ("count", "fold", "timed"), [(1, 1, False), (517, 1, False), (300, 3, True), (70, 70, False)]
)
def test_every_operation_against_automatic_differentiation(backend, name, count, fold, timed):
    own = some_rows(count, fold, timed)
    activation = activation_named(name)
    neurons = 2 * random(11, 4)
    coefficients = random(11)
    moving = neurons.clone().requires_grad_()
    terms, values = by_autograd(own, name, moving, coefficients, timed)
    close = {"rtol": 1e-11, "atol": 1e-11 * float(terms.detach().abs().max())}

    features = torch.zeros(11, own.count + 2, dtype=torch.float64)
    rows.features(own, activation, neurons, features, 2)
    torch.testing.assert_close(coefficients @ features[:, 2:], values, **close)
    torch.testing.assert_close(
        rows.derivatives(own.points, own.symbols, activation, neurons, coefficients), terms, **close
    )

    vectors = random(5, own.count)
    expected = torch.cat(
        [features[:, 2:] @ vectors.T, features.square().sum(1, keepdim=True)], dim=1
    )
    torch.testing.assert_close(rows.products(own, activation, neurons, vectors), expected, **close)

    jacobian = torch.empty(11, 4, own.count, dtype=torch.float64)
    rows.jacobian(own, activation, neurons, coefficients, jacobian, 0)
    (slopes,) = torch.autograd.grad(values @ vectors[0], moving)
    slopes[:, :-1] -= slopes[:, -1:] / 2  # The bias is taken at the centre.
    torch.testing.assert_close(
        jacobian @ vectors[0], slopes, rtol=1e-10, atol=1e-10 * float(slopes.abs().max())
    )
    single = torch.zeros(11, 4, own.count + 3, dtype=torch.float32)
    rows.jacobian(own, activation, neurons, coefficients, single, 3)
    torch.testing.assert_close(
        single, torch.nn.functional.pad(jacobian, (3, 0)).float(), rtol=1e-5, atol=1e-4
    )


@pytest.mark.parametrize("fold", [1, 2])
@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
def test_a_product_does_not_depend_on_its_batch(backend, fold):
    own = some_rows(300, fold)
    neurons = random(21, 4)
    vectors = random(4, 300 // fold)
    together = rows.products(own, activation_named("tanh"), neurons, vectors)
    for sizes in (5, [1, 17, 3]):
        apart = [
            rows.products(own, activation_named("tanh"), some, vectors)
            for some in neurons.split(sizes)
        ]
        assert torch.equal(together, torch.cat(apart))


def test_many_vectors_that_are_part_of_a_wider_table(backend):
    own = some_rows(40)
    activation = activation_named("sin")
    neurons = random(18, 4)
    vectors = random(35, 50)[:, 3:43]
    expected = reference.products(own, activation, neurons, vectors.clone())
    torch.testing.assert_close(
        rows.products(own, activation, neurons, vectors), expected, rtol=1e-12, atol=1e-12
    )


def test_the_sine_of_a_large_argument():
    x = torch.linspace(0, 1, 1000, dtype=torch.float64)[None]
    own = Rows(x, Symbols([VALUE], x.new_ones(1)), torch.ones_like(x))
    out = torch.empty_like(x)
    rows.features(own, activation_named("sin"), x.new_tensor([[2.0**20, 0]]), out, 0)
    torch.testing.assert_close(out, (2.0**20 * x).sin(), rtol=0, atol=1e-14)

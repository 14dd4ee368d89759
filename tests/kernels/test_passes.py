import numpy as np
import pytest
import torch

from oga_ray.kernels import passes
from oga_ray.kernels.reference import Weights


def random(*shape):
    return torch.from_numpy(np.random.default_rng(shape).normal(size=shape))


@pytest.mark.parametrize("count", [1, 531, 20_011])
@pytest.mark.parametrize("extras", [False, True])
def test_weighing(count, extras):
    fields = random(4, count)
    (mass, stiffness, source) = random(3, count)
    drift = random(3, count)
    stretch = random(3, 1)
    expected = torch.cat([mass * fields[:1], stiffness * fields[1:]])
    if extras:
        expected[0] += (drift * fields[1:]).sum(0) - source
        expected[1:] *= stretch
    weights = Weights(mass, stiffness, stretch, drift) if extras else Weights(mass, stiffness)
    passes.weigh(fields, weights, source if extras else None)
    torch.testing.assert_close(fields, expected, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize("count", [1, 531, 20_011])
def test_distances(count):
    (truth, fields) = random(2, 2, count)
    weights = random(count).exp()
    expected = [
        float(((truth[j] - factor * fields[j]) ** 2 @ weights).sqrt())
        for j, factor in enumerate([1, 0.25])
    ]
    assert passes.distances(truth, fields, [1.0, 0.25], weights) == pytest.approx(
        expected, rel=1e-13
    )


@pytest.mark.parametrize("size", [0, 1, 16, 37])
def test_projection_solves_the_normal_equations(size):
    vectors = random(size + 1, 200)
    gram = vectors @ vectors.T
    basis = torch.full((40, 40), torch.nan, dtype=torch.float64)
    basis[:size, :size] = torch.linalg.cholesky(gram[:size, :size]).inverse()
    norms = gram.diagonal().sqrt()
    combination, whole, shadow, spread = passes.project(basis, norms, gram[size])
    remainder = combination @ vectors
    assert combination[-1] == 1
    assert (vectors[:size] @ remainder).norm() < 1e-11
    assert whole - shadow == pytest.approx(float(remainder @ remainder), rel=1e-12)
    assert spread == pytest.approx(float((combination * norms)[:size].square().sum()), rel=1e-12)

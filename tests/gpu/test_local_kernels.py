"""The Triton kernels for local neurons, beside those of the CPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.numerics.device import computing_on, to_device, to_host
from oga_ray.problem.derivatives import Derivative
from tests.kernels.test_local import IN_SPACE, PLANE, SIDES, some_neurons
from tests.support import CPU


def on_both(device, compute):
    found = []
    for each in (device, CPU):
        with computing_on(each):
            found.append(compute())
    return found


def test_jets_and_features_are_those_of_the_cpu(triton_device):
    random = np.random.default_rng(0)
    neurons = some_neurons(random, [0, 0, 0.5, 1])[:14]
    neurons.unknown[:] = np.arange(14) % 7 == 0
    neurons.bias[4] = -70  # It has vanished at some points.
    assert len(set(neurons.activation)) == 4 and len(set(neurons.similarity)) == 3
    terms = (*IN_SPACE[:4], IN_SPACE[-1], Derivative((2,)), Derivative((0,), unknown=1))
    points = random.random((137, 3))
    sites = Sites(points, points[:, 0] > PLANE, SIDES, 2, terms)
    coefficients = random.standard_normal(14)
    slopes = random.standard_normal((len(terms), 137))

    def features():
        out = local.zeros(14, 5 + 144)
        out += 1
        sites.add_features(neurons, slopes, out, 5)
        return to_host(out)

    few = replace(sites, terms=(terms[1], terms[-1]))
    for there, here in (
        on_both(triton_device, features),
        on_both(triton_device, lambda: few.jet(neurons, coefficients)),
    ):
        scales = np.abs(here).max(1, keepdims=True)
        np.testing.assert_allclose(there / scales, here / scales, atol=1e-13)


@pytest.mark.parametrize("kinds", [1, 3])
def test_moments_over_subtrees_are_those_of_the_cpu(triton_device, kinds):
    random = np.random.default_rng(0)
    parents = np.append(0, random.integers(0, np.arange(1, 12)))
    tree = np.c_[parents, random.standard_normal((12, 2))]
    tree[0] = 0
    nodes = random.integers(0, 12, 70)
    factors = random.standard_normal((70, kinds))
    rows = np.c_[range(12), np.arange(12) % kinds, random.random(12)]
    matrix = np.pad(random.standard_normal((19, 73)), ((0, 0), (0, 12)))

    def moments():
        out = torch.clone(to_device(matrix))
        local.tree_moments(out, np.array([3, 73]), nodes, factors, tree, rows)
        return to_host(out)

    there, here = on_both(triton_device, moments)
    assert here[:, 73:].all()
    np.testing.assert_allclose(there, here, atol=1e-12)

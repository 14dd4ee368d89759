"""A large dictionary is drawn and ranked on the GPU, with the host's candidates."""

import numpy as np
import pytest
import torch

import oga_ray as oga
from oga_ray.ridges.dictionaries.sampled import Dictionary
from oga_ray.ridges.greedy import on_device
from oga_ray.ridges.greedy.search import LARGE
from tests.support import CPU, quiet_solve


@pytest.mark.parametrize(("kind", "dim"), [("uniform", 2), ("angles", 1), ("angles", 4)])
def test_the_candidates_are_those_of_the_host(triton_device, kind, dim):
    dictionary = Dictionary(kind, 700, dim, 1.0, seed=2**63 + 5, stream=1)
    there = on_device.drawn(dictionary, 9, range(1, 3), triton_device).cpu().numpy()
    here = dictionary.candidates(9, range(1, 3))
    np.testing.assert_array_equal(there[:, -1], here[:, -1])
    np.testing.assert_allclose(there, here, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"gamma": 0.8}, {"dictionary": "grid"}, {"activation": "tanh", "dictionary": "uniform"}],
    ids=str,
)
def test_the_search_chooses_the_cpus_neurons(device, keywords):
    settings = {"dict_size": LARGE + 600, "quadrature": "gauss:6x2"} | keywords
    problem = oga.Problem([[0, 1], [0, 1]], target="exp(x)*sin(5*y)")
    there, here = (quiet_solve(problem, 6, device=each, **settings) for each in (device, CPU))
    assert torch.equal(there.network.weights, here.network.weights)
    assert torch.equal(there.network.biases, here.network.biases)

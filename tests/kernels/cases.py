import numpy as np
import torch
from hypothesis import strategies as st

from oga_ray.kernels import reference
from oga_ray.kernels.points import Axis, Scattered, TensorGrid
from oga_ray.ridges.quadrature.unit_box import spatial_order
from tests.support import CPU

RELUS = [f"relu{degree}" for degree in range(5)]


def awkward_neurons(generator, count, dim):
    """Among ordinary ones: parallel to an axis, normal to one, dead, kinkless, constant, or sharing
    a direction.
    """
    neurons = generator.normal(size=(count, dim + 1))
    for neuron, kind in zip(neurons, generator.integers(8, size=count)):
        axis = generator.integers(dim)
        if kind == 0:
            neuron[axis] = generator.choice([0.0, 6e-17, -1e-9])
        elif kind == 1:
            neuron[:-1] = np.eye(dim)[axis] * generator.choice([-1, 1])
        elif kind in (2, 3):
            neuron[-1] = (np.abs(neuron[:-1]).sum() + 0.1) * (1 if kind == 2 else -1)
        elif kind == 4:
            neuron[:-1] = 0
    if generator.random() < 0.3:
        neurons[:, :-1] = neurons[np.arange(count) // 3 * 3, :-1]
    return torch.from_numpy(neurons)


def scattered(generator, dim, most):
    coordinates = generator.random((dim, generator.integers(1, most)))
    return Scattered(torch.from_numpy(coordinates[:, spatial_order(coordinates)]))


def grid(generator, dim, most):
    axes = []
    room = most
    for _ in range(dim):
        nodes = min(generator.integers(1, 4), room)
        cells = generator.integers(1, min(12, room // nodes) + 1)
        is_face = generator.random() < 0.15
        bent = np.flatnonzero(generator.random(cells - 1) < generator.choice([0, 0.4])) + 1
        bends = tuple(zip(bent.tolist(), np.sort(generator.random(len(bent)) ** 4)))
        axes.append(
            Axis(1, (1.0,))
            if is_face
            else Axis(int(cells), tuple(np.sort(generator.random(nodes))), bends)
        )
        room //= len(axes[-1])
    return TensorGrid(axes[::-1], CPU)


@st.composite
def cases(draw, make_points, most=2500, most_dims=10):
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    dim = draw(st.integers(1, most_dims))
    count = draw(st.integers(1, 37))
    points = make_points(generator, dim, most)
    fields = generator.normal(size=(draw(st.sampled_from([1, dim + 1])), points.count))
    coefficients = generator.normal(size=count)
    return (
        points,
        awkward_neurons(generator, count, dim),
        torch.from_numpy(coefficients),
        torch.from_numpy(fields),
    )


def assert_agrees(kernels, activation, points, neurons, coefficients, fields):
    ours = torch.full_like(fields, torch.nan)
    truth = torch.empty_like(fields)
    kernels.evaluate(points, activation, neurons, coefficients, ours)
    reference.evaluate(points, activation, neurons, coefficients, truth)
    largest = float(1 + neurons.abs().sum(1).max()) ** getattr(activation, "degree", 1)
    torch.testing.assert_close(ours, truth, rtol=0, atol=1e-13 * largest)
    expected = reference.pair(points, activation, neurons, fields)
    paired = kernels.pair(points, activation, neurons, fields)
    torch.testing.assert_close(paired, expected, rtol=0, atol=1e-13 * largest * points.count**0.5)

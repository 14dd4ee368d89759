"""Plane waves on a grid by matrix products, against the plain sum of sines."""

import pytest
import torch

from oga_ray import kernels
from oga_ray.kernels import reference, rows
from oga_ray.kernels.activations import Wave
from oga_ray.kernels.points import Axis, TensorGrid
from oga_ray.kernels.rows.operators import Symbols
from oga_ray.kernels.smooth import waves
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative

BENT = Axis(7, (0.1, 0.8), ((2, 0.6),))
EVEN = Axis(5, (0.2, 0.5, 0.9))
FACE = Axis(1, (1.0,))


@pytest.mark.parametrize("activation", [Wave(), Wave(0.3, -2.0)])
@pytest.mark.parametrize(
    "axes", [(BENT, EVEN), (EVEN, BENT, EVEN), (EVEN, BENT, FACE), (FACE, BENT, EVEN)]
)
def test_values_and_derivatives(axes, activation):
    grid = TensorGrid(axes, torch.device("cpu"))
    generator = torch.Generator().manual_seed(0)
    table = torch.randn(700, grid.dim + 2, dtype=torch.float64, generator=generator)
    network = activation, 9 * table[:, 1:], table[:, 0].contiguous()
    assert waves.serves(grid, activation)
    for channels in (1, grid.dim + 1):
        ours, truth = (kernels.empty_fields(grid, channels) for _ in range(2))
        reference.evaluate(grid, *network, truth)
        torch.testing.assert_close(kernels.measure(grid, *network, ours), truth, rtol=0, atol=1e-11)
    symbols = Symbols([VALUE, Derivative((1,)), LAPLACIAN], table[0, : grid.dim].abs())
    truth = rows.derivatives(grid.coordinates, symbols, *network)
    torch.testing.assert_close(
        rows.derivatives_on(grid, symbols, *network), truth, rtol=0, atol=1e-13 * truth.abs().max()
    )

"""The trained network, as users get it. Files from `torch.save` name this module, so it must stay where it is."""

from dataclasses import astuple
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.kernels.activations import activation_named
from oga_ray.kernels.reference import TILE_ENTRIES
from oga_ray.tables.table import Table
from oga_ray.tables.variables import Variables


class Network(torch.nn.Module):
    """x ↦ Σ coefficientsᵢ σ(weightsᵢ·x + biasesᵢ), from shape (m, dim) to (m,), in float64.

    It is differentiable in x. Its parameters are frozen until `requires_grad_()`. It also takes a DataFrame,
    whose columns it finds by the names in `inputs`.
    """

    _variables: tuple[Any, ...] | None = None  # The fields of `Variables`: `torch.load` accepts only plain data.

    def __init__(self, activation: str, weights: Tensor, biases: Tensor, coefficients: Tensor) -> None:
        super().__init__()
        self.activation = activation
        self.weights = torch.nn.Parameter(weights, requires_grad=False)
        self.biases = torch.nn.Parameter(biases, requires_grad=False)
        self.coefficients = torch.nn.Parameter(coefficients, requires_grad=False)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that it was fitted to, or else the coordinates' names."""
        return variables_of(self).inputs

    def forward(self, x: Tensor | pd.DataFrame) -> Tensor:
        """The values at the rows of `x`."""
        if isinstance(x, pd.DataFrame):
            x = variables_of(self).points(Table(x, "points", is_file=False))
        x = torch.as_tensor(x, dtype=self.weights.dtype, device=self.weights.device)
        count, dim = self.weights.shape
        if x.ndim != 2 or x.shape[1] != dim:
            raise InputError(f"the network takes points of shape (m, {dim}), not {tuple(x.shape)}")
        value = activation_named(self.activation).value
        tiles = x.split(max(1, TILE_ENTRIES // max(1, count)))
        return torch.cat([value(tile @ self.weights.T + self.biases) @ self.coefficients for tile in tiles])

    def extra_repr(self) -> str:
        return f"{self.activation}, dim={self.weights.shape[1]}, neurons={len(self.weights)}"


def named(network: Network, variables: Variables | None) -> Network:
    network._variables = astuple(variables) if variables else None
    return network


def variables_of(network: Network) -> Variables:
    return Variables(*network._variables) if network._variables else Variables.coordinates(network.weights.shape[1])

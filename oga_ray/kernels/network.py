"""The trained network, as users get it.

Files from `torch.save` name this module, so it must stay where it is.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.kernels.activations import activation_named
from oga_ray.kernels.local.neurons import dim_of
from oga_ray.kernels.local.reference import between_planes, stepped_values
from oga_ray.kernels.local.reference import values as local_values
from oga_ray.kernels.reference import TILE_ENTRIES
from oga_ray.problem.geometry.domain import Domain, stored_domain_of
from oga_ray.problem.geometry.outside import nan_where, outside
from oga_ray.problem.tables.table import Table
from oga_ray.problem.tables.variables import Variables

_OF_RIDGES = ("weights", "biases", "coefficients")


class Network(torch.nn.Module):
    """x ↦ Σ coefficientsᵢ σ(weightsᵢ·x + biasesᵢ), from shape (m, dim) to (m,), in float64.

    It is differentiable in x. Its parameters are frozen until `requires_grad_()`. It also takes a
    DataFrame, whose columns it finds by the names in `inputs`. The network of an equation is NaN
    outside its domain and its span of time, where it solves nothing. That of a fit extrapolates.

    A network of `preset="auto"` may also have local neurons, whose coefficients may be polynomials
    in time. It is called in the same way, but has no `weights`, `biases` and `coefficients`, as
    those would not describe it. For a system of k unknowns its values have shape (m, k), in the
    order of `outputs`. For modes they have shape (m, count), or (m, count, k).
    """

    # The fields of `Variables`: `torch.load` accepts only plain data.
    _variables: tuple[Any, ...] | None = None
    # Between the subdomains. Only a plain sum of ridges has None.
    _planes: list[list[float]] | None = None
    # Of a transient: the numbers of steps, coefficients and neurons of each stretch.
    _stretches: list[tuple[int, int, int]] | None = None
    _domain: dict[str, Any] | None = None  # Outside which it is NaN, as plain data too.
    _regions: dict[str, Any] | None = None  # The domain, if its regions are subdomains too.
    _axes: list[list[float]] | None = None  # The neurons' own axes as columns, if those are turned.

    def __init__(
        self, activation: str, weights: Tensor, biases: Tensor, coefficients: Tensor
    ) -> None:
        super().__init__()
        self.activation = activation
        self.weights = torch.nn.Parameter(weights, requires_grad=False)
        self.biases = torch.nn.Parameter(biases, requires_grad=False)
        self.coefficients = torch.nn.Parameter(coefficients, requires_grad=False)

    if not TYPE_CHECKING:  # Or a checker would take any name for an attribute of any type.

        def __getattr__(self, name: str) -> object:
            if name in _OF_RIDGES and self._planes is not None:
                raise AttributeError(
                    f"this network has local neurons, so it has no `{name}`: "
                    "call it, or read its rows in networks/; "
                    'for a plain sum of ridges, solve with preset="accurate"'
                )
            return super().__getattr__(name)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that it was fitted to, or else the coordinates' names."""
        return variables_of(self).inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the unknowns, or that of the column that it was fitted to."""
        return variables_of(self).outputs

    def forward(self, x: Tensor | pd.DataFrame, *, extrapolate: bool = False) -> Tensor:
        """Return the values at the rows of `x`.

        Outside an equation's domain and span, the values and their derivatives are NaN, and an
        AccuracyWarning names the first such point. With `extrapolate`, they are those of the
        formula instead.
        """
        if isinstance(x, pd.DataFrame):
            variables = variables_of(self)
            x = variables.points(variables.columns(Table(x, "points", is_file=False)))
        _, dim = shape_of(self)
        like = next(self.parameters())
        x = torch.as_tensor(x, dtype=like.dtype, device=like.device)
        if x.ndim != 2 or x.shape[1] != dim:
            raise InputError(f"the network takes points of shape (m, {dim}), not {tuple(x.shape)}")
        values = self._formula(x)
        if self._domain is None or extrapolate:
            return values
        is_outside = outside(x, stored_domain_of(self._domain), self.inputs)
        undefined = nan_where(is_outside, x)
        return values + undefined.view(-1, *[1] * (values.ndim - 1))

    def _formula(self, x: Tensor) -> Tensor:
        if steps := stepped_parts(self):
            return stepped_values(x, *steps[:-1], self._subdomains(x))
        if parts := general_parts(self):
            own = x if self._axes is None else x @ x.new_tensor(self._axes)
            return local_values(own, *parts[:-1], self._subdomains(x))
        value = activation_named(self.activation).value
        tiles = x.split(max(1, TILE_ENTRIES // max(1, len(self.weights))))
        return torch.cat(
            [value(tile @ self.weights.T + self.biases) @ self.coefficients for tile in tiles]
        )

    def _subdomains(self, x: Tensor) -> Tensor:
        """Return the subdomain of each point, to which local neurons may be confined."""
        found = between_planes(x, self._planes or ())
        if self._regions is None:
            return found
        domain = stored_domain_of(self._regions)
        regions = domain.region_around(x[:, : domain.space].detach().cpu().double().numpy())
        return found * (len(domain.regions) + 1) + x.new_tensor(regions)

    def extra_repr(self) -> str:
        return f"{self.activation}, dim={shape_of(self)[1]}, neurons={shape_of(self)[0]}"


def general_network(
    table: Tensor, amplitudes: Tensor, windows: Tensor, planes: list[list[float]]
) -> Network:
    """Return a network of local neurons. `local.reference.values` explains the arguments."""
    network = Network("sigmoid+sin", amplitudes, amplitudes, amplitudes)
    for name in _OF_RIDGES:
        delattr(network, name)
    network.register_parameter("_table", torch.nn.Parameter(table, requires_grad=False))
    network.register_parameter("_amplitudes", torch.nn.Parameter(amplitudes, requires_grad=False))
    network.register_buffer("_windows", windows)
    network._planes = planes
    return network


def everlasting_network(table: Tensor, amplitudes: Tensor, planes: list[list[float]]) -> Network:
    """Return a network of local neurons that count at all times."""
    always = table.new_tensor([-math.inf, math.inf]).repeat(len(table), 1)
    return general_network(table, amplitudes, always, planes)


def stepped_network(
    table: Tensor,
    polynomials: list[Tensor],
    times: Sequence[float],
    limits: Sequence[float],
    planes: list[list[float]],
) -> Network:
    """Return a network whose coefficients are polynomials in time.

    `local.reference.stepped_values` explains the arguments.
    """
    network = general_network(
        table, torch.cat([each.ravel() for each in polynomials]), table.new_tensor(limits), planes
    )
    network.register_buffer("_times", table.new_tensor(times))
    network._stretches = [(each.shape[0], each.shape[1], each.shape[2]) for each in polynomials]
    return network


def stepped_parts(
    network: Network,
) -> tuple[Tensor, list[Tensor], Tensor, Tensor, list[list[float]]] | None:
    """Return what `stepped_network` was given, or None for any other network."""
    if network._stretches is None or (parts := general_parts(network)) is None:
        return None
    table, amplitudes, limits, planes = parts
    flat = amplitudes.split([math.prod(shape) for shape in network._stretches])
    polynomials = [each.view(shape) for each, shape in zip(flat, network._stretches)]
    return table, polynomials, network.get_buffer("_times"), limits, planes


def general_parts(network: Network) -> tuple[Tensor, Tensor, Tensor, list[list[float]]] | None:
    """Return what `general_network` was given, or None for a plain sum of ridges."""
    if network._planes is None:
        return None
    table, amplitudes = map(network.get_parameter, ("_table", "_amplitudes"))
    return table, amplitudes, network.get_buffer("_windows"), network._planes


def shape_of(network: Network) -> tuple[int, int]:
    """Return the number of a network's neurons, or the most that it has at one time, and the number
    of its inputs.
    """
    if parts := general_parts(network):
        if network._stretches:
            size = max(shape[-1] for shape in network._stretches)
        else:
            size = len(parts[0])
        return size, dim_of(parts[0].shape[1])
    return len(network.weights), network.weights.shape[1]


def named(network: Network, variables: Variables | None) -> Network:
    network._variables = astuple(variables) if variables else None
    return network


def in_regions(network: Network, domain: Domain) -> Network:
    """Let the subdomains of a network's neurons follow the regions of a domain, and return it."""
    if domain.regions:
        network._regions = domain.all_facts()
    return network


def turned(network: Network, axes: list[list[float]] | None) -> Network:
    """Give a network's neurons other axes, which are the columns of a matrix, and return it."""
    network._axes = axes
    return network


def axes_of(network: Network) -> list[list[float]] | None:
    """Return what `turned` was given."""
    return network._axes


def modes_of(network: Network) -> int:
    """Return the number of a network's modes, or 0 if it is one function."""
    parts = general_parts(network)
    return parts[1].shape[1] if parts and parts[1].ndim == 2 else 0


def fields_of_modes(network: Network, names: Sequence[str]) -> tuple[str, ...]:
    """Return the `names` for each mode in turn, as u_1 and u_2, or as they are if there
    are none.
    """
    numbers = range(1, modes_of(network) + 1)
    return tuple(f"{name}_{number}" for number in numbers for name in names) or tuple(names)


def confine(network: Network, domain: Domain) -> None:
    """Make a network NaN outside this domain."""
    network._domain = domain.all_facts()


def is_confined(network: Network) -> bool:
    """Return whether a network is NaN outside a domain."""
    return network._domain is not None


def variables_of(network: Network) -> Variables:
    if not network._variables:
        return Variables.coordinates(shape_of(network)[1])
    inputs, per_day, outputs = network._variables
    # Old files have one name.
    return Variables(inputs, per_day, (outputs,) if isinstance(outputs, str) else outputs)

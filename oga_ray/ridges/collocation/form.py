"""The residual form: the equation and its conditions at scattered points, to be met in the
least-squares sense.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels import rows as kernels
from oga_ray.kernels.activations import Activation
from oga_ray.kernels.passes import add_up
from oga_ray.kernels.points import Points
from oga_ray.kernels.rows.operators import Rows
from oga_ray.numerics.algebra import add_product, length
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.collocation.rules import measuring_rule
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Fields, Form, FormKey
from oga_ray.ridges.quadrature.measures import graded_points

# Each coefficient, in units of its neuron's norm, is also a residual with this weight. So the
# rounding errors of a network count as what they are, and no neuron ever depends on the others.
RIDGE = 4e-15
NEAR = 4  # Up to so many sides of the box from the origin, RIDGE covers the rounding.
# A function from a network's derivatives to the coefficients and the target of a linearisation.
Tangent = Callable[[Tensor], tuple[Tensor, Tensor]]


# The most nonzero weights that `complexity_penalty` counts. Beyond, a direction is simply dense.
MOST_COMPONENTS = 10


def complexity_penalty(neurons: Tensor) -> Tensor:
    """Return what a neuron's gain is divided by: the number of its nonzero weights, times (1 +
    |w|²)^¼.

    Without it the greedy rule takes dense and steep neurons that are a little better now, and are
    in the way later.
    """
    weights = neurons[:, :-1]
    return (weights != 0).sum(1).clamp(1, MOST_COMPONENTS) * (
        1 + add_up(weights.square())
    ).sqrt().sqrt()


@dataclass(frozen=True)
class RowBlock:
    """Rows that should equal `target`.

    If they are nonlinear, `tangent` takes a network's derivatives and gives the coefficients and
    the target of their linearisation there.
    """

    rows: Rows
    target: Tensor
    tangent: Tangent | None = None
    # In a time step: the target of the one from these values.
    next_target: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class LinearSystem:
    """Linear rows, one block after another, and the target that they should equal."""

    blocks: tuple[Rows, ...]
    target: Tensor

    def _parts(self) -> Iterator[tuple[Rows, slice]]:
        start = 0
        for rows in self.blocks:
            yield rows, slice(start, start + rows.count)
            start += rows.count

    def features(self, activation: Activation, neurons: Tensor, spare: int = 0) -> Tensor:
        """Return the value of every row on each neuron, of shape (neurons, rows + spare).

        The `spare` columns are 0.
        """
        out = neurons.new_empty(len(neurons), len(self.target) + spare)
        out[:, len(self.target) :] = 0
        for rows, part in self._parts():
            kernels.features(rows, activation, neurons, out, part.start)
        return out

    def applied(self, activation: Activation, neurons: Tensor, coefficients: Tensor) -> Tensor:
        """Return a network's rows, less the target."""
        values = -self.target
        for some, outer in zip(neurons.split(256), coefficients.split(256)):
            values = add_product(values, outer, self.features(activation, some))
        return values

    def products(self, activation: Activation, neurons: Tensor, vectors: Tensor) -> Tensor:
        """Return each neuron's products with each of the `vectors`, and last its squared norm."""
        first, *others = (
            kernels.products(rows, activation, neurons, vectors[:, part])
            for rows, part in self._parts()
        )
        return sum(others, first)

    def jacobian(self, network: Approximation, spare: int, dtype: torch.dtype) -> Tensor:
        """Return the derivative of every row by each inner weight, with the bias taken at the box's
        centre.
        """
        out = network.neurons.new_empty(
            *network.neurons.shape, len(self.target) + spare, dtype=dtype
        )
        out[..., len(self.target) :] = 0
        for rows, part in self._parts():
            kernels.jacobian(
                rows, network.activation, network.neurons, network.coefficients, out, part.start
            )
        return out.flatten(0, 1)


class ResidualForm(Form):
    """A problem as weighted rows.

    `linearised` gives the linear system that approximates it at a network.
    """

    is_pointwise = True

    def __init__(self, blocks: list[RowBlock], key: FormKey[Form], problem: Inspected) -> None:
        self.blocks = blocks
        self.key = key
        self.traits = problem.traits
        box = problem.box
        self.is_fit = problem.equation is None
        self.has_samples = bool(problem.samples)
        # In the user's coordinates, w·x + b loses as many more digits as the box is far from the
        # origin.
        distance = max(
            max(lower, -upper) / side for lower, upper, side in zip(box.lower, box.upper, box.sides)
        )
        self.least_ridge = RIDGE * max(1.0, distance / NEAR)
        self.device = blocks[0].target.device
        self.dim = len(blocks[0].rows.points)
        self.measuring_key = replace(key, rule=measuring_rule(self.dim, key.rule))
        self.is_linear = not any(block.tangent for block in blocks)
        self._system = LinearSystem(
            tuple(block.rows for block in blocks), torch.cat([block.target for block in blocks])
        )
        self.point_count = len(self._system.target)

    def linearised(
        self, activation: Activation, neurons: Tensor, coefficients: Tensor
    ) -> LinearSystem:
        """Return the linear system that approximates the rows at a network."""
        if self.is_linear:
            return self._system
        rows = []
        targets = []
        for block in self.blocks:
            own = block.rows
            target = block.target
            if block.tangent:
                jet = kernels.derivatives(
                    own.points, own.symbols, activation, neurons, coefficients
                )
                slopes, target = block.tangent(jet)
                own = replace(own, coefficients=slopes)
            rows.append(own)
            targets.append(target)
        return LinearSystem(tuple(rows), torch.cat(targets))

    def after_time_step(
        self, activation: Activation, neurons: Tensor, coefficients: Tensor
    ) -> Tensor:
        """Return the target of the step in pseudo-time that begins at this network, for a starting
        form.
        """
        interior, *others = self.blocks
        assert interior.next_target is not None
        u = kernels.derivatives(
            interior.rows.points, interior.rows.symbols.value, activation, neurons, coefficients
        )
        return torch.cat([interior.next_target(u[0]), *(block.target for block in others)])

    def residual(
        self,
        activation: Activation,
        neurons: Tensor,
        coefficients: Tensor,
        correction: Tensor | None = None,
    ) -> Fields:
        system = self.linearised(activation, neurons, coefficients)
        return self.fields(system, system.applied(activation, neurons, coefficients)[None])

    def fields(self, system: LinearSystem, vectors: Tensor, ridge: float = 0.0) -> Fields:
        """Pack what `pair` takes: the residual, any probes, and the linearisation that they belong
        to.
        """
        slopes = () if self.is_linear else (rows.coefficients for rows in system.blocks)
        return [vectors, vectors.new_full((), ridge), *slopes]

    def pair(
        self,
        activation: Activation,
        neurons: Tensor,
        fields: Fields,
        rough: bool = False,
        among: int = 0,
    ) -> Tensor:
        """Score neurons by their product with the residual, over their norm or their distance from
        the span.

        Probes are random vectors from which the span has been taken out. A candidate's mean square
        product with them is its squared distance from the span, at a price that does not grow with
        the network.
        """
        vectors, ridge, *slopes = fields
        system = self._system
        if slopes:
            system = replace(
                system,
                blocks=tuple(replace(r, coefficients=c) for r, c in zip(system.blocks, slopes)),
            )
        products = system.products(activation, neurons, vectors)
        squares = products[:, -1]
        if len(vectors) > 1:
            squares = (
                add_up(products[:, 1:-1].square()) / (len(vectors) - 1)
                + self.least_ridge**2 * squares
                + ridge**2
            )
            squares *= complexity_penalty(neurons)
        return (products[:, 0] / squares.sqrt()).nan_to_num(0.0, 0.0, 0.0)

    def measuring_points(self, problem: Inspected) -> tuple[Points, Tensor]:
        return graded_points(problem, self.measuring_key.rule, self.device)

    def misfit(self, network: Approximation) -> float:
        """Return the Euclidean norm of the weighted residual.

        Infinite, and never NaN, where the equation has no meaning.
        """
        misfit = length(network.residual(self)[0][0])
        return misfit if math.isfinite(misfit) else math.inf

    def squared_residual(self, network: Approximation) -> tuple[np.ndarray, np.ndarray]:
        """Return the point of each row, and the square of the weighted residual there."""
        return self.places, np.nan_to_num(
            network.residual(self)[0][0].cpu().numpy(), nan=0, posinf=0, neginf=0
        ) ** 2

    @cached_property
    def places(self) -> np.ndarray:
        """A point (rows, dim) for each row."""
        return (
            torch.cat([block.rows.points[:, : block.rows.count].T for block in self.blocks])
            .cpu()
            .numpy()
        )

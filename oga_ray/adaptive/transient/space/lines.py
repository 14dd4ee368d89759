"""A transient that is discrete in space: the points at which its equations hold, and the neurons
that span u.

Each coefficient is then a function of time alone, along a line of the method of lines. A system of
ordinary differential equations is the case of one point, with one constant for each unknown.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.rows.assembly import Jets
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.transient.space.degeneracy import Degeneracy
from oga_ray.adaptive.transient.space.equations import Equations, Features, Imposed, Place
from oga_ray.adaptive.transient.space.evolution import Evolution
from oga_ray.adaptive.transient.space.invasion import Envelope
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import to_device
from oga_ray.problem.derivatives import VALUE, Derivative


@dataclass(frozen=True)
class Basis:
    """The neurons of some steps, and the cells that resolve them. An ODE has no cells."""

    neurons: Neurons
    cells: Cells | None
    least_penalty: float = 0.0  # The Tikhonov factor of a neuron that the cells resolve.
    envelope: Envelope | None = None  # Of a front that invades an unstable state.
    degeneracy: Degeneracy | None = None  # Of a diffusion that vanishes.


@dataclass(frozen=True)
class Weighting:
    """The weighted rows of an operator in space."""

    points: np.ndarray  # The weight of each point. Further rows may follow those of the points.
    rows: Callable[[np.ndarray], np.ndarray]  # Gives them from residuals at the points.
    # Gives them for each neuron from slopes, with a column of zeros to spare for each neuron.
    matrix: Callable[[Jets], Tensor]


class Lines(ABC):
    """A transient that is discrete in space: its equations at their points, and the norms of
    functions in the span of its neurons.
    """

    equations: Equations
    basis: Basis

    @abstractmethod
    def weighting(self, slopes: Jets, sizes: np.ndarray, length: float) -> Weighting:
        """Return the rows that are fitted, for the shifted operator of a step of this length and
        unknowns of these sizes.
        """

    @abstractmethod
    def error_rows(self, slopes: Jets, sizes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that turns residuals at the points into rows whose norm is about the
        error in space over the sizes.
        """

    @abstractmethod
    def penalties(self, sizes: np.ndarray) -> np.ndarray:
        """Return the Tikhonov factor of each neuron."""

    @abstractmethod
    def moments(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean in space and the mean square about it, for each row of coefficients and
        each unknown.
        """

    @abstractmethod
    def values(self, coefficients: np.ndarray, unknown: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one unknown at some points for each row of coefficients, and the weights of a mean
        over those points.
        """

    @abstractmethod
    def start(self) -> np.ndarray:
        """Return the coefficients that are nearest to the first values, and for a second order to
        the first rates.
        """

    @abstractmethod
    def products(self, coefficients: np.ndarray, others: list[np.ndarray]) -> list[np.ndarray]:
        """Return the mean of the product of each row of coefficients with that row of each of the
        `others`, for each unknown.
        """

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the root mean square of each unknown, for each row of coefficients."""
        means, squares = self.moments(coefficients)
        return np.sqrt(squares + means * means)


class AtOnePoint(Lines):
    """Ordinary differential equations. The coefficients are the unknowns."""

    def __init__(self, evolution: Evolution, basis: Basis) -> None:
        self.basis = basis
        self._nowhere = torch.zeros(1, 0, dtype=torch.float64, device="cpu")
        place = Place(self._nowhere, self._nowhere, constant_at_one_point)
        inside = evolution.first_view.problem.require_equation().inside
        self.equations = Equations(evolution, [Imposed(operator, [place]) for operator in inside])

    def _jacobian(self, slopes: Jets) -> np.ndarray:
        """Return the slopes with a row for each unknown and a column for each equation, and as many
        columns to spare.
        """
        found = np.zeros((len(slopes), 2 * len(slopes)))
        for column, (each, (own,)) in enumerate(zip(self.equations.imposed, slopes)):
            found[[term.unknown for term in each.terms_in_space], column] = own[:, 0]
        return found

    def weighting(self, slopes: Jets, sizes: np.ndarray, length: float) -> Weighting:
        largest = np.abs(sizes[:, None] * self._jacobian(slopes)).max(0)[: len(sizes)]
        weights = 1 / np.where(largest > 0, largest, 1.0)
        padded = np.pad(weights, (0, len(sizes)))
        return Weighting(
            weights,
            lambda residual: residual * weights,
            lambda own: to_device(self._jacobian(own) * padded),
        )

    def error_rows(self, slopes: Jets, sizes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return np.zeros_like

    def penalties(self, sizes: np.ndarray) -> np.ndarray:
        return np.zeros(len(sizes))

    def moments(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return coefficients, np.zeros(coefficients.shape)

    def products(self, coefficients: np.ndarray, others: list[np.ndarray]) -> list[np.ndarray]:
        return [coefficients * other for other in others]

    def values(self, coefficients: np.ndarray, unknown: int) -> tuple[np.ndarray, np.ndarray]:
        return coefficients[:, unknown, None], np.ones(1)

    def start(self) -> np.ndarray:
        evolution = self.equations.evolution
        terms = [VALUE.of(unknown) for unknown in range(len(evolution.orders))]
        return np.array(
            [evolution.start(self._nowhere, terms, order)[:, 0] for order in range(evolution.order)]
        )


def constant_at_one_point(term: Derivative) -> Features:
    """Return the one neuron of an unknown in an ODE, which is taken to be 1."""
    return np.array([term.unknown]), to_device(np.ones((1, 1)))

"""What the scheme for modes asks of its points and its dictionary."""

import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from oga_ray.adaptive.modes.aim import Aim
from oga_ray.adaptive.modes.pencil import Eigenpairs, Pencil
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network
from oga_ray.problem.inspection.problem import Inspected


class Targets(NamedTuple):
    """Functions u that should have (A - shift B) u = B f. Each has a column of coefficients."""

    neurons: Neurons
    solutions: np.ndarray
    sources: np.ndarray
    shift: float


class Space(ABC):
    """Discretises a problem of modes, and offers neurons where the modes have a residual."""

    # An eigenvalue's error falls at least like this power of the residual.
    POWER = 1.0

    def __init__(self, problem: Inspected, aim: Aim, random: np.random.Generator) -> None:
        self.problem = problem
        self.aim = aim
        self.random = random
        self.work = 0.0  # The floating-point operations so far.
        self.points = 0  # Those of the latest pencil.
        self.most_modes = sys.maxsize  # It is small if all mass lies at the ends of a line.

    @abstractmethod
    def first_neurons(self) -> Neurons:
        """Return the smooth neurons that every network starts with and keeps."""

    @abstractmethod
    def pencil(self, neurons: Neurons, known: np.ndarray) -> Pencil:
        """Return the eigenproblem on some neurons. The eigenvalues so far are `known`."""

    @abstractmethod
    def survey(self, targets: Targets, values: np.ndarray) -> np.ndarray:
        """Return each target's residual on fresh points. The first are modes with these
        `values`.
        """

    @abstractmethod
    def candidates(self, count: int, size: int) -> Neurons:
        """Draw so many candidates by the last survey, and prepare for a network of this `size`."""

    @abstractmethod
    def products(self, neurons: Neurons, vectors: np.ndarray) -> np.ndarray:
        """Return the mean of the product of each two functions, added up over the unknowns."""

    @abstractmethod
    def network(self, neurons: Neurons, vectors: np.ndarray) -> Network:
        """Return the user's network, with a mode for each column of coefficients."""

    def corrected(self, neurons: Neurons, pairs: Eigenpairs) -> Eigenpairs:
        """Return the eigenpairs of a pencil without the errors of its rule, where that
        can be had.
        """
        return pairs

    def errors_of_rule(self, neurons: Neurons, pairs: Eigenpairs) -> np.ndarray:
        """Return what the rule may add to each eigenvalue's error, beyond what stages show."""
        return np.zeros(len(pairs.values))

    @abstractmethod
    def refine_rule(self) -> None:
        """Give the next stages more points, as the rule has been found to matter."""

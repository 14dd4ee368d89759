"""Neurons that may be local: σ(bias + (weights·y + Σ curvatureᵢ yᵢ²) / τ^similarity), with y = x -
centre.

τ is the size of the last coordinate of y: the time since the centre's. With a similarity of 1/2 or
1, a neuron spreads from its centre as heat does after a jump in the data. Otherwise its similarity
is 0. In a stored network of format 3 a centre may move with a velocity, and is then where it is
given at its own time. Only `reference` evaluates that.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from oga_ray.problem.derivatives import Derivative

EVERYWHERE = -1  # The subdomain of a neuron that is confined to none.
MAX_ORDER = 4  # The highest order of a derivative.
ONSET = 1e-100  # The least τ, which stands for the instant of the jump.
SIGMOID, SINE, LOGARITHM, ROOT = range(4)  # The activations. The last is 1/√z.
POLE = 1e-30  # The least bias of a logarithm or a root, which keeps it finite at its centre.


def dim_of(columns: int) -> int:
    """Return the dimension of the neurons whose table has so many columns."""
    return (columns - 5) // 4


@dataclass(frozen=True)
class Neurons:
    """Local neurons, as a table with a row for each.

    A row has the bias, weights, centre, curvature, velocity, unknown, similarity, activation and
    subdomain.

    Without curvature a neuron is a ridge. With a negative one a sigmoid decays like a Gaussian. The
    parts are views.
    """

    table: np.ndarray

    @classmethod
    def blank(cls, count: int, dim: int) -> "Neurons":
        """Return so many sigmoids that are 1/2 everywhere."""
        neurons = cls(np.zeros((count, 4 * dim + 5)))
        neurons.subdomain[:] = EVERYWHERE
        return neurons

    @classmethod
    def constants(cls, unknowns: int, dim: int) -> "Neurons":
        """Return a constant neuron for each unknown."""
        neurons = cls.blank(unknowns, dim)
        neurons.unknown[:] = range(unknowns)
        return neurons

    @classmethod
    def joined(cls, *parts: "Neurons") -> "Neurons":
        return cls(np.concatenate([part.table for part in parts]))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: np.ndarray | slice) -> "Neurons":
        return Neurons(self.table[index].copy())

    @property
    def dim(self) -> int:
        return dim_of(self.table.shape[1])

    @property
    def bias(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def weights(self) -> np.ndarray:
        return self.table[:, 1 : 1 + self.dim]

    @property
    def centre(self) -> np.ndarray:
        return self.table[:, 1 + self.dim : 1 + 2 * self.dim]

    @property
    def curvature(self) -> np.ndarray:
        return self.table[:, 1 + 2 * self.dim : 1 + 3 * self.dim]

    @property
    def velocity(self) -> np.ndarray:
        """The velocity of the centre, per unit of the last coordinate.

        Its own last component is 0.
        """
        return self.table[:, 1 + 3 * self.dim : -4]

    @property
    def unknown(self) -> np.ndarray:
        """The number of the unknown that each neuron adds to."""
        return self.table[:, -4]

    @property
    def similarity(self) -> np.ndarray:
        return self.table[:, -3]

    @property
    def activation(self) -> np.ndarray:
        return self.table[:, -2]

    @property
    def is_sine(self) -> np.ndarray:
        return self.activation == SINE

    @property
    def has_poles(self) -> np.ndarray:
        """Whether σ is singular at 0.

        Then the bias is positive, no curvature is negative, and the weights are 0.
        """
        return self.activation >= LOGARITHM

    @property
    def is_concentric(self) -> np.ndarray:
        """Whether each neuron spreads from a sphere.

        Its argument is then a distance from that sphere.
        """
        return (self.similarity == 0.5) & self.curvature.any(1)

    @property
    def subdomain(self) -> np.ndarray:
        return self.table[:, -1]

    @property
    def steepness(self) -> np.ndarray:
        """Roughly the slope of each neuron's argument along each axis, at the place where σ
        changes.
        """
        return np.abs(self.weights) + 2 * np.sqrt(
            np.abs(self.curvature) * (1 + self.bias[:, None].clip(0))
        )

    def mapped(self, shift: np.ndarray, stretch: np.ndarray) -> "Neurons":
        """Return the neurons that have at shift + stretch x the values that these have at x."""
        other = self[:]
        in_time = abs(stretch[-1]) ** self.similarity[:, None]
        other.weights[:] *= in_time / stretch
        other.curvature[:] *= in_time / np.square(stretch)
        other.velocity[:] *= stretch / stretch[-1]
        other.centre[:] = shift + stretch * self.centre
        return other

    def with_time(self) -> "Neurons":
        """Return the same neurons with one more coordinate, on which they do not depend."""
        other = Neurons.blank(len(self), self.dim + 1)
        for name in ("weights", "centre", "curvature"):
            getattr(other, name)[:, :-1] = getattr(self, name)
        for name in ("bias", "unknown", "activation", "subdomain"):
            getattr(other, name)[:] = getattr(self, name)
        return other


@cache
def chain_rule(
    terms: tuple[Derivative, ...], space: int, sides: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return Faà di Bruno's formula for σ(z) as a list of products, where z is a sum of quadratics
    in single coordinates.

    Returns their constant factors, and a row for each, by unknown: the number of its term, the
    order k of σ⁽ᵏ⁾, and k factors. Of those, i stands for ∂z/∂xᵢ and dim + i for ∂²z/∂xᵢ². The
    neurons are in the unit box, and the derivatives in a box with these `sides`. With similarity,
    it holds for ∂/∂t alone and for any derivative in space.
    """
    dim = len(sides)
    factors = []
    rows = []
    for index, term in sorted(enumerate(terms), key=lambda each: each[1].unknown):
        for twice in itertools.product(range(space), repeat=term.laplacians):
            counts = np.bincount(np.array(term.axes + twice * 2, int), minlength=dim)
            for pairs in itertools.product(*(range(count // 2 + 1) for count in counts)):
                singles = counts - 2 * np.array(pairs)
                ways = (
                    math.comb(n, 2 * k) * math.prod(range(1, 2 * k, 2))
                    for n, k in zip(counts, pairs)
                )
                factors.append(
                    math.prod(ways) / math.prod(side**n for side, n in zip(sides, counts))
                )
                own = np.repeat(np.arange(2 * dim), [*singles, *pairs])
                rows.append([index, len(own), *own, *[0] * (MAX_ORDER - len(own))])
    return np.array(factors, float), np.array(rows, np.int64)

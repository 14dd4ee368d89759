"""Points with weights, on which the means and norms of networks are measured."""

import math
from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.kernels.local import Sites


@dataclass(frozen=True)
class Sample:
    """Points with weights that add up to 1."""

    sites: Sites
    weights: np.ndarray
    is_centred: bool = False  # Whether a constant counts for nothing.

    def __call__(self, network: Expansion) -> np.ndarray:
        """Evaluate a network at the points, as an array (unknowns, points)."""
        return network(self.sites)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * values).sum(1)

    def norm(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square of each row.

        It is infinite, and never NaN, where a value is NaN.
        """
        square = self.mean(
            np.square(values - self.mean(values)[:, None] if self.is_centred else values)
        )
        return np.where(square >= 0, np.sqrt(square), math.inf)

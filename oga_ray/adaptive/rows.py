"""The rows of the least-squares problem on one window: the equation and its conditions at points, and their means."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive.blocks import Sampler
from oga_ray.adaptive.cells import Cells
from oga_ray.adaptive.weights import Weigher, Weights
from oga_ray.adaptive.window import Window
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problems.operators import UNBOUNDED

State = Callable[[Sites], np.ndarray]  # A function, by its jets.
Jets = list[list[np.ndarray]]  # For each block and side.


@dataclass(frozen=True)
class Tangent:
    """The residuals of a function with these jets, and their slopes by the jets. None of them is weighted."""

    jets: Jets
    residuals: list[np.ndarray]
    slopes: Jets

    @property
    def values(self) -> np.ndarray:
        """Of the first unknown, at the points inside."""
        return self.jets[0][0][0]


class Rows:
    """The blocks on some cells. On Gauss points they have means, and on `random` points none, as those are noisy."""

    def __init__(
        self, window: Window, cells: Cells, sizes: np.ndarray, random: np.random.Generator | None = None, more: int = 0
    ) -> None:
        """`sizes` are those of the unknowns."""
        self.window, self.problem, self.blocks = window, window.problem, Sampler(window, cells, random, more).blocks()
        self._weigher = Weigher(window, cells, sizes, has_means=random is None)
        *self._starts, self.points = np.cumsum([0, *(len(block.right) for block in self.blocks)]).tolist()

    def jets(self, state: State) -> Jets:
        return [[state(side.sites) for side in block.sides] for block in self.blocks]

    def tangent(self, jets: Jets) -> Tangent:
        admissible = self.problem.equation.admissible if self.problem.equation else UNBOUNDED
        residuals, slopes = [], []
        for block, own in zip(self.blocks, jets):
            sides = zip(block.sides, map(torch.from_numpy, own))
            parts = [block.operator.tangent(side.x, side.normal, jet, admissible) for side, jet in sides]
            residuals.append(block.gathered([values.detach().numpy() for values, _ in parts]) - block.right)
            slopes.append([each.detach().numpy() for _, each in parts])
        return Tangent(jets, residuals, slopes)

    def weights(self, tangent: Tangent) -> list[Weights]:
        return self._weigher(self.blocks, tangent.slopes)

    def count(self, weights: list[Weights]) -> int:
        return self.points + sum(len(own.means) for own in weights)

    def weighted(self, weights: list[Weights], values: list[np.ndarray]) -> np.ndarray:
        """All rows, from values at the points of each block."""
        rows = np.zeros((1, self.count(weights)))
        rows[0, : self.points] = np.concatenate([own.points * each for own, each in zip(weights, values)])
        return self._with_means(weights, rows)[0]

    def matrix(self, weights: list[Weights], slopes: Jets, neurons: Neurons, spare: tuple[int, int]) -> np.ndarray:
        """What the linearised operators make of each neuron, as a row, with `spare` rows and columns of zeros."""
        out = local.zeros(len(neurons) + spare[0], self.count(weights) + max(spare[1], local.LANES))
        for block, own, of_sides, start in zip(self.blocks, weights, slopes, self._starts):
            for row, (side, each) in enumerate(zip(block.sides, of_sides)):
                if side.quadrature is None:
                    side.sites.add_features(neurons, each * own.points, out, start)
                else:
                    out[: len(neurons), start + row] = own.points[row] * side.sites.sums(
                        neurons, each * side.quadrature
                    )
        return self._with_means(weights, out)

    def _with_means(self, weights: list[Weights], out: np.ndarray) -> np.ndarray:
        end = self.points
        for block, own, start in zip(self.blocks, weights, self._starts):
            if len(own.means):
                self._weigher.add_means(block, own, out, start, end)
                end += len(own.means)
        return out

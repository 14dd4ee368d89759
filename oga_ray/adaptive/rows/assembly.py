"""The rows of the least-squares problem: the equation and its conditions at points, and their means."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.blocks import Block, Sampler
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.weights import Weigher, Weights
from oga_ray.adaptive.view import Window
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.formulas.fitted import Fitted, on_trial
from oga_ray.problem.statement.operators import UNBOUNDED

STEP = 1e-6  # Of a parameter, in a finite difference.
State = Callable[[Sites], np.ndarray]  # A function, by its jets.
Jets = list[list[np.ndarray]]  # For each block and side.


@dataclass(frozen=True)
class Tangent:
    """The residuals of a function with these jets, and their slopes by the jets. None of them is weighted."""

    jets: Jets
    parameters: np.ndarray
    residuals: list[np.ndarray]
    slopes: Jets


class Rows:
    """The blocks on some cells. On Gauss points they have means, and on `random` points none, as those are noisy."""

    def __init__(
        self,
        window: Window,
        cells: Cells,
        sizes: np.ndarray,
        random: np.random.Generator | None = None,
        more: int = 0,
        data: Sequence[tuple[Block, np.ndarray]] = (),
    ) -> None:
        """`sizes` are those of the unknowns. The blocks of `data` have weights of their own, and go last."""
        self.window = window
        self.problem = window.problem
        self.sizes = sizes
        self.blocks = [*(own := Sampler(window, cells, random, more).blocks()), *(block for block, _ in data)]
        self._weigher = Weigher(window, cells, sizes, has_means=random is None)
        self._own = len(own)
        self._given = [Weights.plain(weights) for _, weights in data]
        starts = np.cumsum([0, *(len(block.right) for block in self.blocks)]).tolist()
        self._starts = starts[:-1]
        self.points = starts[-1]
        self.data = slice(starts[len(own)], starts[-1])

    def at(self, state: State) -> Tangent:
        """With rows for data, unknown parameters have the state's values or else their guesses.

        Without, they are held at the values that are on trial.
        """
        values = state.parameters if isinstance(state, Expansion) else np.zeros(0)
        guesses = np.array([each.guess for each in self._parameters if self._given])
        return self.tangent(self.jets(state), values if len(values) else guesses)

    @property
    def _parameters(self) -> list[Fitted]:
        return self.problem.equation.parameters if self.problem.equation else []

    def jets(self, state: State) -> Jets:
        return [[state(side.sites) for side in block.sides] for block in self.blocks]

    def tangent(self, jets: Jets, parameters: np.ndarray) -> Tangent:
        residuals = []
        slopes = []
        with on_trial(parameters) if len(parameters) else nullcontext():
            for block, own in zip(self.blocks, jets):
                sides = zip(block.sides, map(torch.from_numpy, own))
                parts = [block.operator.tangent(side.x, side.normal, jet, self._admissible) for side, jet in sides]
                residuals.append(block.gathered([values.detach().numpy() for values, _ in parts]) - self._right(block))
                slopes.append([each.detach().numpy() for _, each in parts])
        return Tangent(jets, parameters, residuals, slopes)

    @property
    def _admissible(self) -> tuple[float, float]:
        return self.problem.equation.admissible if self.problem.equation else UNBOUNDED

    def _right(self, block: Block) -> np.ndarray:
        given = block.operator.given
        return given.unchecked(block.sides[0].x).detach().numpy() if given and self._parameters else block.right

    def linearised(self, tangent: Tangent, jets: Jets) -> list[np.ndarray]:
        """What the operators, linearised as in the `tangent`, make of a function with these jets on each block."""
        found = []
        for block, slopes, own in zip(self.blocks, tangent.slopes, jets):
            found.append(block.gathered([(slope * jet).sum(0) for slope, jet in zip(slopes, own)]))
        return found

    def by_parameters(self, tangent: Tangent) -> Iterator[list[np.ndarray]]:
        """For each unknown parameter, the derivatives of the residuals by it, from a finite difference."""
        for moved, step in nudged(self._parameters, tangent.parameters):
            pairs = zip(self.tangent(tangent.jets, moved).residuals, tangent.residuals)
            yield [(there - here) / step for there, here in pairs]

    def weights(self, tangent: Tangent) -> list[Weights]:
        return self._weigher(self.blocks[: self._own], tangent.slopes[: self._own]) + self._given

    def count(self, weights: list[Weights]) -> int:
        return self.points + sum(len(own.means) for own in weights)

    def weighted(self, weights: list[Weights], values: list[np.ndarray]) -> np.ndarray:
        """All rows, from values at the points of each block."""
        return self.several(weights, np.concatenate(values)[None])[0]

    def several(self, weights: list[Weights], values: np.ndarray) -> np.ndarray:
        """All rows for each of several functions, from their values at the points of one block after the other."""
        rows = np.zeros((len(values), self.count(weights)))
        rows[:, : self.points] = values * np.concatenate([own.points for own in weights])
        return self._with_means(weights, rows)

    def matrix(self, weights: list[Weights], slopes: Jets, neurons: Neurons, spare: tuple[int, int, int]) -> np.ndarray:
        """What the linearised operators make of each neuron, as a row, with zeros to `spare`.

        Those are rows above, rows below, and columns.
        """
        whole = local.zeros(spare[0] + len(neurons) + spare[1], self.count(weights) + max(spare[2], local.LANES))
        out = whole[spare[0] :]
        for block, own, of_sides, start in zip(self.blocks, weights, slopes, self._starts):
            for row, (side, each) in enumerate(zip(block.sides, of_sides)):
                if side.quadrature is None:
                    side.sites.add_features(neurons, each * own.points, out, start)
                else:
                    out[: len(neurons), start + row] = own.points[row] * side.sites.sums(
                        neurons, each * side.quadrature
                    )
        self._with_means(weights, out)
        return whole

    def _with_means(self, weights: list[Weights], out: np.ndarray) -> np.ndarray:
        end = self.points
        for block, own, start in zip(self.blocks, weights, self._starts):
            if len(own.means):
                self._weigher.add_means(block, own, out, start, end)
                end += len(own.means)
        return out


def nudged(parameters: Sequence[Fitted], values: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """For a finite difference by each parameter: all values with that one moved within its bounds, and its step."""
    for parameter, value in zip(parameters, values):
        step = STEP * max(abs(value), 1e-3 * parameter.scale)
        moved = values.copy()
        moved[parameter.index] += step if value + step <= parameter.bounds[1] else -step
        yield moved, moved[parameter.index] - value

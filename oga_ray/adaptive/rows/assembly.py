"""The rows of the least-squares problem: the equation and its conditions at points, and their
means.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.blocks import Block, Sampler
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.weights import BlockWeights, Weigher
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels import local
from oga_ray.kernels.local import Sites
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import to_device
from oga_ray.problem.formulas.fitted import Fitted, on_trial
from oga_ray.problem.statement.operators import UNBOUNDED

STEP = 1e-6  # The relative step of a parameter in a finite difference.
State = Callable[[Sites], np.ndarray]  # A function, which gives its derivatives at any sites.
# The derivatives of a function, for each block and each of its sides.
Jets = list[list[np.ndarray]]


@dataclass(frozen=True)
class Tangent:
    """The residuals of a function with these jets, and their slopes by the jets.

    None of them is weighted.
    """

    jets: Jets
    parameters: np.ndarray
    residuals: list[np.ndarray]
    slopes: Jets


class CellRows:
    """The rows of a problem on some cells.

    On Gauss points they include the means over the boxes of the tree. On `random` points they do
    not, as those would be noisy.
    """

    def __init__(
        self,
        view: ProblemView,
        cells: Cells,
        sizes: np.ndarray,
        random: np.random.Generator | None = None,
        more: int = 0,
        data: Sequence[tuple[Block, np.ndarray]] = (),
    ) -> None:
        """Make the rows for unknowns of these `sizes`.

        The blocks of `data` bring their weights, and go last.
        """
        self.view = view
        self.problem = view.problem
        self.sizes = sizes
        own = Sampler(view, cells, random, more).blocks()
        self.blocks = own + [block for block, _ in data]
        self._weigher = Weigher(view, cells, sizes, has_means=random is None)
        self._own = len(own)
        self._given = [BlockWeights.plain(weights) for _, weights in data]
        starts = np.cumsum([0, *(len(block.right) for block in self.blocks)]).tolist()
        self._starts = starts[:-1]
        self.points = starts[-1]
        self.data = slice(starts[len(own)], starts[-1])

    def at(self, state: State) -> Tangent:
        """Linearise the operators at a function.

        With rows for data, unknown parameters have the state's values or else their guesses.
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
        """Linearise the operators at the function that has these jets."""
        residuals = []
        slopes = []
        with on_trial(parameters) if len(parameters) else nullcontext():
            for block, own in zip(self.blocks, jets):
                sides = zip(block.sides, map(torch.from_numpy, own))
                parts = [
                    block.operator.tangent(side.x, side.normal, jet, self._admissible)
                    for side, jet in sides
                ]
                residuals.append(
                    block.gathered([values.detach().numpy() for values, _ in parts])
                    - self._right(block)
                )
                slopes.append([each.detach().numpy() for _, each in parts])
        return Tangent(jets, parameters, residuals, slopes)

    @property
    def _admissible(self) -> tuple[float, float]:
        return self.problem.equation.admissible if self.problem.equation else UNBOUNDED

    def _right(self, block: Block) -> np.ndarray:
        given = block.operator.given
        if given and self._parameters:
            return given.unchecked(block.sides[0].x).detach().numpy()
        return block.right

    def linearised(self, tangent: Tangent, jets: Jets) -> list[np.ndarray]:
        """Return what the operators, linearised as in the `tangent`, make of a function with these
        jets on each block.
        """
        found = []
        for block, slopes, own in zip(self.blocks, tangent.slopes, jets):
            found.append(block.gathered([(slope * jet).sum(0) for slope, jet in zip(slopes, own)]))
        return found

    def by_parameters(self, tangent: Tangent) -> Iterator[list[np.ndarray]]:
        """Yield the residuals' derivatives by each unknown parameter, from a finite difference."""
        for moved, step in nudged(self._parameters, tangent.parameters):
            pairs = zip(self.tangent(tangent.jets, moved).residuals, tangent.residuals)
            yield [(there - here) / step for there, here in pairs]

    def weights(self, tangent: Tangent) -> list[BlockWeights]:
        return self._weigher(self.blocks[: self._own], tangent.slopes[: self._own]) + self._given

    def count(self, weights: list[BlockWeights]) -> int:
        """Return the number of rows, with the means."""
        return self.points + sum(len(own.means) for own in weights)

    def weighted(self, weights: list[BlockWeights], values: list[np.ndarray]) -> np.ndarray:
        """Make all weighted rows from values at the points of each block."""
        return self.several(weights, np.concatenate(values)[None])[0]

    def several(self, weights: list[BlockWeights], values: np.ndarray) -> np.ndarray:
        """Make all weighted rows for several functions, each with its values at all points in one
        row.
        """
        rows = np.zeros((len(values), self.count(weights)))
        rows[:, : self.points] = values * np.concatenate([own.points for own in weights])
        self._add_means(weights, torch.from_numpy(rows))
        return rows

    def matrix(
        self,
        weights: list[BlockWeights],
        slopes: Jets,
        neurons: Neurons,
        spare: tuple[int, int, int],
    ) -> Tensor:
        """Return what the linearised operators make of each neuron, as a row on the current device.

        `spare` asks for further zeros: so many rows above, rows below, and columns.
        """
        above, below, columns = spare
        whole = local.zeros(
            above + len(neurons) + below, self.count(weights) + max(columns, local.LANES)
        )
        out = whole[above:]
        for block, own, of_sides, start in zip(self.blocks, weights, slopes, self._starts):
            for row, (side, each) in enumerate(zip(block.sides, of_sides)):
                if side.quadrature is None:
                    side.sites.add_features(neurons, each * own.points, out, start)
                else:
                    sums = side.sites.sums(neurons, each * side.quadrature)
                    out[: len(neurons), start + row] = to_device(own.points[row] * sums)
        self._add_means(weights, out)
        return whole

    def _add_means(self, weights: list[BlockWeights], out: Tensor) -> None:
        """Fill in the columns of the means from the columns of the points."""
        end = self.points
        for block, own, start in zip(self.blocks, weights, self._starts):
            if len(own.means):
                self._weigher.add_means(block, own, out, start, end)
                end += len(own.means)


def nudged(parameters: Sequence[Fitted], values: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yield for each parameter all values with that one moved a little, and the
    step that it took.
    """
    for parameter, value in zip(parameters, values):
        step = STEP * max(abs(value), 1e-3 * parameter.scale)
        moved = values.copy()
        moved[parameter.index] += step if value + step <= parameter.bounds[1] else -step
        yield moved, moved[parameter.index] - value

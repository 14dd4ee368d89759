"""tanh and sigmoid on fine tensor grids, through a coarse Chebyshev grid.

Such a neuron is analytic in a strip, so a few dozen Chebyshev nodes per axis determine it to
rounding. `evaluate` works on those nodes and interpolates; `pair` applies the adjoint of the
interpolation first. The grids form a ladder, and each neuron goes down to the coarsest that
resolves it.
"""

import math
from collections.abc import Callable
from types import ModuleType

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from oga_ray.kernels.activations import Smooth
from oga_ray.kernels.points import Axis, TensorGrid

# The nodes per axis of each rung. The first serves nearly all of the default dictionary.
LEVELS = (48, 72, 108, 160)


def _steepest(nodes: int) -> float:
    """Return the largest slope of tanh that `nodes` nodes on [0, 1] resolve.

    Its poles lie π / slope off the axis of [-1, 1], and the error falls like exp(-nodes
    asinh(distance)).
    """
    return math.pi / math.sinh(36 / nodes)


class Ladder:
    """A back end that works on a ladder of coarser grids.

    `backend` gives the kernels that serve each rung.
    """

    def __init__(
        self, grid: TensorGrid, backend: Callable[[TensorGrid, Smooth], ModuleType]
    ) -> None:
        self._backend = backend
        self.levels = [
            n
            for n in LEVELS
            if 4 * math.prod(min(n, len(axis)) for axis in grid.axes) <= grid.count
        ]
        # The coarsest first. The grid owns the ladder, so it is not kept here.
        self._steps: list[Interpolation] = []
        for nodes in reversed(self.levels):
            self._steps.insert(0, Interpolation(grid, nodes))
            grid = self._steps[0].coarse

    def _grid(self, rung: int, top: TensorGrid) -> TensorGrid:
        return self._steps[rung].coarse if rung < len(self._steps) else top

    def rungs(self, activation: Smooth, neurons: Tensor) -> dict[int, Tensor]:
        """Return the neurons' indices, by the rung that they need."""
        slopes = activation.rate * neurons[:, :-1].abs().amax(1).cpu().numpy()
        needed = np.searchsorted([_steepest(nodes) for nodes in self.levels], slopes)
        rungs = np.unique(needed).tolist()
        return {
            rung: torch.as_tensor(np.flatnonzero(needed == rung), device=neurons.device)
            for rung in rungs
        }

    def evaluate(
        self,
        top: TensorGrid,
        activation: Smooth,
        neurons: Tensor,
        coefficients: Tensor,
        out: Tensor,
    ) -> None:
        rungs = self.rungs(activation, neurons)
        below = None
        for rung in range(min(rungs), len(self._steps) + 1):
            grid = self._grid(rung, top)
            fields = out if rung == len(self._steps) else out.new_empty(len(out), grid.count)
            if below is not None:
                self._steps[rung - 1].to_fine(below, fields)
            members = rungs.get(rung)
            if members is not None:
                own = fields if below is None else torch.empty_like(fields)
                self._backend(grid, activation).evaluate(
                    grid, activation, neurons[members], coefficients[members], own
                )
                if own is not fields:
                    fields.add_(own)
            below = fields

    def pair(self, top: TensorGrid, activation: Smooth, neurons: Tensor, fields: Tensor) -> Tensor:
        rungs = self.rungs(activation, neurons)
        total = neurons.new_empty(len(neurons))
        for rung in reversed(range(min(rungs), len(self._steps) + 1)):
            grid = self._grid(rung, top)
            if rung < len(self._steps):
                fields = self._steps[rung].to_coarse(fields)
            members = rungs.get(rung)
            if members is not None:
                total[members] = self._backend(grid, activation).pair(
                    grid, activation, neurons[members], fields
                )
        return total


class Interpolation:
    """The interpolation from a Chebyshev grid, `coarse`, to a fine grid."""

    def __init__(self, fine: TensorGrid, nodes: int) -> None:
        roots = chebyshev.chebpts1(nodes)
        to_series = np.linalg.inv(chebyshev.chebvander(roots, nodes - 1))
        coarse_axis = Axis(1, tuple((roots + 1) / 2))
        self.coarse = TensorGrid(
            [coarse_axis if len(a) > nodes else a for a in fine.axes], fine.device
        )
        self._matrices = []
        for axis in fine.axes:
            x = 2 * axis.coordinates() - 1
            if len(axis) > nodes:
                matrix = chebyshev.chebvander(x, nodes - 1) @ to_series
            else:
                matrix = np.eye(len(axis))
            self._matrices.append(torch.as_tensor(matrix, device=fine.device))
        # One channel with the leading axes coarse and the others fine. Fresh memory would cost as
        # much as the products.
        rows, columns = zip(*(matrix.shape for matrix in self._matrices))
        self._inner = [math.prod(rows[axis + 1 :]) for axis in range(fine.dim)]
        self._between = [
            self._matrices[0].new_empty(math.prod(columns[:axis]) * math.prod(rows[axis:]))
            for axis in range(1, fine.dim)
        ]

    def to_fine(self, fields: Tensor, out: Tensor) -> None:
        # The largest product, last here and first in the adjoint, is along the first axis, where
        # BLAS is fastest.
        for source, target in zip(fields, out):
            stages = [target, *self._between, source]
            for axis in reversed(range(len(self._matrices))):
                _along(self._matrices[axis], stages[axis + 1], self._inner[axis], stages[axis])

    def to_coarse(self, fields: Tensor) -> Tensor:
        out = fields.new_empty(len(fields), self.coarse.count)
        for source, target in zip(fields, out):
            stages = [source, *self._between, target]
            for axis, matrix in enumerate(self._matrices):
                _along(matrix.T, stages[axis], self._inner[axis], stages[axis + 1])
        return out


def _along(matrix: Tensor, values: Tensor, inner: int, out: Tensor) -> None:
    """Apply a matrix along the axis of `values` whose entries lie `inner` apart."""
    slabs = values.view(-1, matrix.shape[1], inner)
    results = out.view(-1, len(matrix), inner)
    if len(slabs) == 1:
        torch.mm(matrix, slabs[0], out=results[0])
    elif inner == 1:
        torch.mm(slabs[..., 0], matrix.T, out=results[..., 0])
    else:
        torch.bmm(matrix.expand(len(slabs), -1, -1), slabs, out=results)

"""The one rule for the weights of all rows.

A row is divided by what its linearised operator makes of a wave as long as its cell, so that it has the units of u
whatever the order, the condition and the units. Then it is multiplied by a power of the cell's volume. The means and
first moments of the residual over the larger boxes of the tree are rows too, by the same rule. Without them, least
squares would hide sources and dipoles in small cells, which do harm far away.
"""

from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.blocks import Block
from oga_ray.adaptive.cells import Cells
from oga_ray.adaptive.window import Window
from oga_ray.derivatives import Derivative
from oga_ray.kernels import local

WAVE = 3.0  # The wave number, times the width of the cell.
VOLUME_POWER = 0.35  # With 1/2 the rows would add up to an L² norm, which neglects singularities.
BOUNDARY_WEIGHT = 0.3  # Heavier rows cost digits where the data contradict each other.
LEAST_SLOPES = 1e-3  # Of their mean: a nonlinear equation may be degenerate in places.
THIN = 1.5  # A box is thin if the errors on its boundary reach so many times deeper than it does.


@dataclass(frozen=True)
class Weights:
    """Those of one block."""

    points: np.ndarray
    factors: np.ndarray  # By which each point's residual counts in its cell's sum, and perhaps in its first moments.
    means: np.ndarray  # A row for each: the node, 0 for the sum or else 1 + the axis of the moment, and the weight.
    is_thin: np.ndarray  # For each node.


def symbol(term: Derivative, numbers: np.ndarray, space: int) -> np.ndarray:
    """What a derivative makes of exp(numbers·x), over that function, for each row of `numbers`."""
    return numbers[:, term.axes].prod(1) * np.square(numbers[:, :space]).sum(1) ** term.laplacians


class Weigher:
    """Applies the rule on a tree of cells, as it is now."""

    def __init__(self, window: Window, cells: Cells, has_means: bool) -> None:
        problem = window.problem
        # A wave carries an error on for the whole window, however small the cell in which it arose.
        self._lasting = np.append(np.zeros(problem.box.dim - 1), window.has_waves)
        self._problem, self._has_means, self._leaves, self._parents = problem, has_means, cells.leaves, cells.parents
        self._widths, self._centres = cells.corners[:, 1] - cells.corners[:, 0], cells.corners.mean(1)
        self._tree = np.c_[cells.parents, self._centres - self._centres[cells.parents]]

    def __call__(self, blocks: list[Block], slopes: list[list[np.ndarray]]) -> list[Weights]:
        """From the slopes on each side of each block. The first block is the interior."""
        sizes = [self._mean_sizes(block, own) for block, own in zip(blocks, slopes)]
        inside = dict(zip(blocks[0].operator.terms, sizes[0][0]))
        return [self._of(block, *own, self._deepened(block.across, inside)) for block, own in zip(blocks, sizes)]

    def add_means(self, block: Block, weights: Weights, out: np.ndarray, start: int, end: int) -> None:
        """From a block's weighted columns of `out`, which begin at `start`, write those of its means from `end` on."""
        factors = np.ascontiguousarray(weights.factors / np.where(weights.points > 0, weights.points, np.inf)[:, None])
        nodes = self._leaves[block.points.cell]
        local.tree_moments(out, np.array([start, end]), nodes, factors, self._tree, weights.means)

    def _measures(self, block: Block) -> np.ndarray:
        """The volume of each box, or the area of a boundary in it, over that of the root."""
        relative = self._widths / self._widths[0]
        return relative.prod(1) / relative[:, block.across].prod(1) ** (1 / max(1, len(block.across)))

    def _mean_sizes(self, block: Block, slopes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The mean size of each term's slope in each box, and the measure that the block's points have there."""
        nodes, count = self._leaves[block.points.cell], len(self._parents)
        sizes = np.vstack([np.nan_to_num(sum(map(np.abs, slopes)), posinf=0.0), np.ones(len(nodes))])
        sums, every = np.pad(sizes, ((0, 0), (0, count))), np.c_[np.arange(count), np.zeros(count), np.ones(count)]
        areas = (block.points.share * self._measures(block)[nodes]).reshape(-1, 1)
        local.tree_moments(sums, np.array([0, len(nodes)]), nodes, areas, self._tree, every)
        covered = sums[-1, len(nodes) :]
        means = sums[:-1, len(nodes) :] / covered.clip(1e-300)
        return means if self._problem.traits.linear else np.maximum(means, LEAST_SLOPES * means[:, :1]), covered

    def _of(self, block: Block, sizes: np.ndarray, covered: np.ndarray, widths: np.ndarray) -> Weights:
        nodes, measures, space = self._leaves[block.points.cell], self._measures(block), self._problem.domain.space
        numbers = WAVE / (widths * self._problem.box.sides)
        scale = sum(size * symbol(term, numbers, space) for term, size in zip(block.operator.terms, sizes))
        weight = np.maximum(widths / widths[0], self._lasting).prod(1) ** VOLUME_POWER / np.where(
            np.greater(scale, 0), scale, np.inf
        )
        weight *= BOUNDARY_WEIGHT if block.across else 1
        # A box has a mean of its own if both its halves have points.
        forks = np.flatnonzero((np.bincount(self._parents[1:], covered[1:] > 0, len(weight)) > 1) & self._has_means)
        of_sums = weight / np.maximum(measures, covered)
        means, factors = [np.c_[forks, 0 * forks, of_sums[forks]]], (block.points.share * measures[nodes])[:, None]
        if not block.across and block.operator.terms[-1].order > 1:
            large = forks[np.isin(forks, self._parents[forks[forks > 0]])]
            for axis in range(space):
                means.append(np.c_[large, 0 * large + 1 + axis, (WAVE * of_sums / widths[:, axis])[large]])
            factors = factors * np.c_[np.ones(len(nodes)), (block.points.unit - self._centres[nodes])[:, :space]]
        is_thin = (widths > THIN * self._widths).any(1)
        return Weights(weight[nodes] * np.sqrt(block.points.share), factors, np.concatenate(means), is_thin)

    def _deepened(self, across: list[int], sizes: dict[Derivative, np.ndarray]) -> np.ndarray:
        """The widths of the boxes, but across a flat boundary no less than the depth to which its errors reach.

        At that depth, the equation's highest derivative across the boundary balances those along it. Otherwise thin
        cells would make the boundary light, and least squares would give it up.
        """
        if len(across) != 1:
            return self._widths
        (normal,), sides, space = across, np.array(self._problem.box.sides), self._problem.domain.space
        orders, factors = np.zeros(len(sides)), np.zeros(self._widths.shape)
        for term, size in sizes.items():
            axes = set(term.axes) | (set(range(space)) if term.laplacians else set())
            if size.any() and (len(axes) == 1 or not term.axes):
                orders[[*axes]], factors[:, [*axes]] = term.order, size[:, None]
        along = np.delete(factors * (WAVE / (self._widths * sides)) ** orders, normal, axis=1).max(1, initial=0.0)
        widths = self._widths.copy()
        if along.any() and orders[normal]:
            depth = WAVE / sides[normal] * (factors[:, normal] / along.clip(1e-100)) ** (1 / orders[normal])
            widths[:, normal] = np.clip(depth, widths[:, normal], widths[0, normal])
        return widths

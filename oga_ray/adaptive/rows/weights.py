"""The one rule for the weights of all rows.

A row is divided by what its linearised operator makes of a wave as long as its cell, so that it has
the units of u whatever the order, the condition and the units. Then it is multiplied by a power of
the cell's volume. The means and first moments of the residual over the larger boxes of the tree are
rows too, by the same rule. Without them, least squares would hide sources and dipoles in small
cells, which do harm far away.

In a system, each unknown's wave is as high as that unknown's size, and the rows have no units.
"""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.rows import equilibration
from oga_ray.adaptive.rows.blocks import Block, jumps_in
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.jumps import has_pressure
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels import local
from oga_ray.problem.derivatives import Derivative, places_of
from oga_ray.problem.inspection.magnitudes import WAVE, strengths, symbol
from oga_ray.problem.inspection.problem import Inspected

# The power of a cell's volume in its weight. With 1/2 the rows would add up to an L² norm, which
# neglects singularities.
VOLUME_POWER = 0.35
# The factor on the rows of a boundary. Heavier ones cost digits where the data contradict each
# other.
BOUNDARY_WEIGHT = 0.3
# The least share of their mean that slopes count with, as a nonlinear equation may degenerate in
# places.
LEAST_SLOPES = 1e-3
THIN = 1.5  # A box is thin if the errors on its boundary reach so many times deeper than it does.


@dataclass(frozen=True)
class BlockWeights:
    """The weights of one block's rows, and of their means."""

    points: np.ndarray
    # By which each point's residual counts in its cell's sum, and perhaps in its first moments.
    factors: np.ndarray
    # A row for each: the node, 0 for the sum or else 1 + the axis of the moment, and the weight.
    means: np.ndarray
    is_thin: np.ndarray  # Whether each node's box is thin across the boundary.

    @classmethod
    def plain(cls, points: np.ndarray) -> "BlockWeights":
        """Make weights for the points alone, without means."""
        return cls(points, *[np.zeros((0, 3))] * 3)


def _has_kinks(problem: Inspected) -> bool:
    """Return whether this is a steady Hamilton-Jacobi equation, whose characteristics end in kinks.

    A smooth network leaves a residual of one sign there, which does no harm. Means would have it
    made up for elsewhere.
    """
    equation = problem.equation
    domain = problem.domain
    if (
        equation is None
        or equation.is_system
        or problem.traits.linear
        or domain.time
        or domain.space < 2
    ):
        return False
    return max(term.order for term in equation.operator.terms) == 1


class Weigher:
    """Applies the rule for the weights on a tree of cells, as that is now."""

    def __init__(self, view: ProblemView, cells: Cells, sizes: np.ndarray, has_means: bool) -> None:
        self._boundary_weight = BOUNDARY_WEIGHT * view.emphasis
        problem = view.problem
        self._sizes = sizes
        # A wave or an ODE carries an error on for the whole span, however small the cell in which
        # it arose.
        self._lasting = np.append(
            np.zeros(problem.box.dim - 1), view.has_waves or not problem.domain.space
        )
        self._has_means = has_means and not _has_kinks(problem)
        self._problem = problem
        self._cells = copy.copy(cells)
        self._leaves = cells.leaves
        self._parents = cells.parents
        self._widths = cells.corners[:, 1] - cells.corners[:, 0]
        self._centres = cells.corners.mean(1)
        self._tree = np.c_[cells.parents, self._centres - self._centres[cells.parents]]

    def __call__(self, blocks: list[Block], slopes: list[list[np.ndarray]]) -> list[BlockWeights]:
        """Weigh all blocks, from the slopes on each of their sides.

        The first blocks are those of the interior, and integrals go last.
        """
        means = [
            self._mean_sizes(block, own)
            for block, own in zip(blocks, slopes)
            if not block.is_integral
        ]
        equation = self._problem.equation
        diagonals = []
        for unknown, index in enumerate(equation.orders.own if equation else [0]):
            places = places_of(blocks[index].operator.terms, unknown)
            diagonals.append({term: means[index][0][place] for term, place in places.items()})
        normals = {tuple(block.across) for block in blocks}
        widths = {
            across: np.max([self._deepened(across, own) for own in diagonals], axis=0)
            for across in normals
        }
        distances = None
        if has_pressure(self._problem) and (jumps := jumps_in(self._cells, blocks)):
            distances = jumps.distances(self._cells.corners)
        inside = self._heights(blocks, means, self._widths, distances)
        heights = {
            across: inside
            if np.array_equal(own, self._widths)
            else self._heights(blocks, means, own, distances)
            for across, own in widths.items()
        }
        weights = [
            self._of(block, *own, widths[tuple(block.across)], heights[tuple(block.across)])
            for block, own in zip(blocks, means)
        ]
        return weights + [
            self._of_integral(*each) for each in zip(blocks[len(means) :], slopes[len(means) :])
        ]

    def _responses(self, block: Block, sizes: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return what the operator makes of a wave of each unknown's size in each box, as
        (boxes, unknowns).
        """
        numbers = WAVE / (widths * self._problem.box.sides)
        found = np.zeros((len(widths), len(self._sizes)))
        for term, size in zip(block.operator.terms, sizes):
            found[:, term.unknown] += size * symbol(term, numbers, self._problem.domain.space)
        return found * self._sizes

    def _heights(
        self,
        blocks: list[Block],
        means: list[tuple[np.ndarray, np.ndarray]],
        widths: np.ndarray,
        distances: np.ndarray | None,
    ) -> np.ndarray:
        """Return how high each unknown's wave may be in each box, so that no unknown of a system is
        hidden.

        If the given values jump, the boxes have these `distances` from there.
        """
        count = len(self._sizes)
        if count == 1 or self._problem.require_equation().orders.fields:
            return np.ones(1)
        rows = [
            self._responses(block, sizes, widths)
            for block, (sizes, _) in zip(blocks[:count], means)
        ]
        heights = equilibration.heights(np.stack(rows, axis=1))
        if distances is None:
            return heights
        # The velocity's wave is lower in proportion to the box's width. Towards a jump the pressure
        # rises, and so may all waves: the velocity's to its full size in a box that is as wide as
        # it is far.
        lengths = (widths * self._problem.box.sides)[:, : self._problem.domain.space].min(1)
        nearness = lengths / np.maximum(lengths, distances)
        return heights * np.maximum(nearness / heights.min(1), 1.0)[:, None]

    def _of_integral(self, block: Block, slopes: list[np.ndarray]) -> BlockWeights:
        """Weigh the rows of a condition on an integral."""
        equation = self._problem.require_equation()
        count = len(block.sides)
        sums = [own * side.quadrature * own.shape[1] for side, own in zip(block.sides, slopes)]
        scale = strengths(block.operator, np.hstack(sums), equation) @ self._sizes * np.sqrt(count)
        return BlockWeights.plain(np.full(count, 1 / scale if scale > 0 else 0.0))

    def add_means(
        self, block: Block, weights: BlockWeights, out: Tensor, start: int, end: int
    ) -> None:
        """Write a block's means into `out` from column `end` on.

        Its points' columns begin at `start`.
        """
        factors = np.ascontiguousarray(
            weights.factors / np.where(weights.points > 0, weights.points, np.inf)[:, None]
        )
        nodes = self._leaves[block.points.cell]
        local.tree_moments(out, np.array([start, end]), nodes, factors, self._tree, weights.means)

    def _measures(self, block: Block) -> np.ndarray:
        """Return the volume of each box, or the area of a boundary in it, over that of the root."""
        relative = self._widths / self._widths[0]
        return relative.prod(1) / relative[:, block.across].prod(1) ** (
            1 / max(1, len(block.across))
        )

    def _mean_sizes(self, block: Block, slopes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean size of each term's slope in each box, and the measure that the block's
        points have there.
        """
        nodes = self._leaves[block.points.cell]
        count = len(self._parents)
        sizes = np.vstack(
            [np.nan_to_num(sum(map(np.abs, slopes)), posinf=0.0), np.ones(len(nodes))]
        )
        sums = np.pad(sizes, ((0, 0), (0, count)))
        every = np.c_[np.arange(count), np.zeros(count), np.ones(count)]
        areas = (block.points.share * self._measures(block)[nodes]).reshape(-1, 1)
        local.tree_moments(
            torch.from_numpy(sums), np.array([0, len(nodes)]), nodes, areas, self._tree, every
        )
        covered = sums[-1, len(nodes) :]
        means = sums[:-1, len(nodes) :] / covered.clip(1e-300)
        if self._problem.traits.linear:
            return means, covered
        # Beside derivatives, a reaction may vanish. One that is huge in a layer would else outweigh
        # them everywhere.
        orders = np.array([term.order for term in block.operator.terms])
        is_needed = (orders > 0) | (not orders.any())
        return np.maximum(means, LEAST_SLOPES * means[:, :1] * is_needed[:, None]), covered

    def _of(
        self,
        block: Block,
        sizes: np.ndarray,
        covered: np.ndarray,
        widths: np.ndarray,
        heights: np.ndarray,
    ) -> BlockWeights:
        """Weigh one block, from its mean slopes and the widths and heights of the waves in each
        box.
        """
        nodes = self._leaves[block.points.cell]
        measures = self._measures(block)
        space = self._problem.domain.space
        scale = (self._responses(block, sizes, widths) * heights).sum(1)
        volumes = np.maximum(widths / widths[0], self._lasting).prod(1)
        weight = volumes**VOLUME_POWER / np.where(np.greater(scale, 0), scale, np.inf)
        if block.across:
            weight *= self._boundary_weight
        # A box has a mean of its own if both its halves have points. On a line one half is enough
        # for a flux, which would weigh nothing once its cell is small.
        least = 1 if block.across and widths.shape[1] == 1 and block.operator.terms[-1].order else 2
        halves_with_points = np.bincount(self._parents[1:], covered[1:] > 0, len(weight))
        forks = np.flatnonzero((halves_with_points >= least) & self._has_means)
        of_sums = weight / np.maximum(measures, covered)
        means = [np.c_[forks, 0 * forks, of_sums[forks]]]
        factors = (block.points.share * measures[nodes])[:, None]
        if not block.across and block.operator.terms[-1].order > 1:
            large = forks[np.isin(forks, self._parents[forks[forks > 0]])]
            for axis in range(space):
                means.append(
                    np.c_[large, 0 * large + 1 + axis, (WAVE * of_sums / widths[:, axis])[large]]
                )
            factors = (
                factors
                * np.c_[np.ones(len(nodes)), (block.points.unit - self._centres[nodes])[:, :space]]
            )
        is_thin = (widths > THIN * self._widths).any(1)
        return BlockWeights(
            weight[nodes] * np.sqrt(block.points.share), factors, np.concatenate(means), is_thin
        )

    def _deepened(self, across: tuple[int, ...], sizes: dict[Derivative, np.ndarray]) -> np.ndarray:
        """Return the widths of the boxes, but across a flat boundary no less than the depth to
        which its errors reach.

        At that depth, the equation's highest derivative across the boundary balances those along
        it. Otherwise thin cells would make the boundary light, and least squares would give it up.
        """
        if len(across) != 1:
            return self._widths
        (normal,) = across
        sides = np.array(self._problem.box.sides)
        space = self._problem.domain.space
        orders = np.zeros(len(sides))
        factors = np.zeros(self._widths.shape)
        for term, size in sizes.items():
            axes = set(term.axes) | (set(range(space)) if term.laplacians else set())
            if size.any() and (len(axes) == 1 or not term.axes):
                orders[[*axes]] = term.order
                factors[:, [*axes]] = size[:, None]
        along = np.delete(factors * (WAVE / (self._widths * sides)) ** orders, normal, axis=1).max(
            1, initial=0.0
        )
        widths = self._widths.copy()
        if along.any() and orders[normal]:
            depth = (
                WAVE
                / sides[normal]
                * (factors[:, normal] / along.clip(1e-100)) ** (1 / orders[normal])
            )
            widths[:, normal] = np.clip(depth, widths[:, normal], widths[0, normal])
        return widths

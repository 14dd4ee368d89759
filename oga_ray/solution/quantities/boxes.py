"""Sets of boxes, and Gauss's rule on them, cut wherever the label of the points changes.

A label says whether a point belongs to an extent, and on which side of a formula's jumps it lies.
A box with several labels is cut line by line, as in Saye's method (SIAM J. Sci. Comput. 37, 2015).
Its integrals then converge as fast as those of a whole box.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oga_ray.numerics.gauss import gauss_nodes, gauss_weights

# A function that gives each of some points (m, axes) a label. It is NaN outside the extent.
Labels = Callable[[np.ndarray], np.ndarray]

# Where a line is sampled for cuts. On the very edge of a box, a point could have either label.
SAMPLES = np.array([1e-9, 1 / 3, 2 / 3, 1 - 1e-9])
SECTIONS = 16  # The bracket around a cut is divided into so many pieces at a time.
SECTIONINGS = 10  # How often it is divided, which places the cut to about rounding.


@dataclass(frozen=True)
class Boxes:
    """Boxes that do not overlap, with their corners as arrays (boxes, axes)."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def between(cls, edges: Sequence[np.ndarray]) -> "Boxes":
        """Return the boxes of a grid. With no axes, that is a single point."""
        lower = list(itertools.product(*(own[:-1] for own in edges)))
        upper = list(itertools.product(*(own[1:] for own in edges)))
        return cls(np.array(lower), np.array(upper))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, which: np.ndarray) -> "Boxes":
        return Boxes(self.lower[which], self.upper[which])

    def __add__(self, other: "Boxes") -> "Boxes":
        return Boxes(np.vstack([self.lower, other.lower]), np.vstack([self.upper, other.upper]))

    @property
    def axes(self) -> int:
        return self.lower.shape[1]

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    def points(self, shares: np.ndarray) -> np.ndarray:
        """Return the grid with these shares of each side in each box, as (boxes, points, axes)."""
        within = np.array(list(itertools.product(shares, repeat=self.axes)))
        return self.lower[:, None] + self.widths[:, None] * within

    def cut(
        self, axis: int, positions: np.ndarray | float, which: np.ndarray | bool = True
    ) -> "Boxes":
        """Cut those of the chosen boxes in two through which a plane across this axis passes."""
        positions = np.broadcast_to(positions, len(self))
        margin = SAMPLES[0] * self.widths[:, axis]
        is_above_lower = self.lower[:, axis] + margin < positions
        is_cut = which & is_above_lower & (positions < self.upper[:, axis] - margin)
        below = self[is_cut]
        above = self[is_cut]
        below.upper[:, axis] = positions[is_cut]
        above.lower[:, axis] = positions[is_cut]
        return self[~is_cut] + below + above

    def halved(self, axes: Sequence[int]) -> "Boxes":
        """Return the boxes that are left after each has been halved along these axes."""
        boxes = self
        for axis in axes:
            boxes = boxes.cut(axis, (boxes.lower[:, axis] + boxes.upper[:, axis]) / 2)
        return boxes


class Nodes(NamedTuple):
    """The points (m, axes) of a rule, with their weights and the numbers of their boxes."""

    points: np.ndarray
    weights: np.ndarray
    boxes: np.ndarray


def gauss_rule(boxes: Boxes, order: int, labels: Labels | None) -> Nodes:
    """Return Gauss's rule with so many points along each axis, on all that is inside the extent."""
    if labels is None:
        return _whole(boxes, np.arange(len(boxes)), order)

    samples = boxes.points(SAMPLES)
    found = labels(samples.reshape(len(boxes) * samples.shape[1], boxes.axes))
    found = found.reshape(len(boxes), *[len(SAMPLES)] * boxes.axes)
    changes = np.zeros((len(boxes), boxes.axes), int)
    for axis in range(boxes.axes):
        along = np.moveaxis(found, 1 + axis, -1)
        changes[:, axis] = _differ(along[..., 1:], along[..., :-1]).reshape(len(boxes), -1).sum(1)

    is_cut = changes.any(1)
    is_inside = ~np.isnan(found.reshape(len(boxes), -1)[:, 0])
    whole = _whole(boxes, np.flatnonzero(is_inside & ~is_cut), order)
    if not is_cut.any():
        return whole
    # The last lines run along the axis that crosses the cut most steeply.
    axes = np.argsort(changes, axis=1, kind="stable")
    pieces = _line_by_line(boxes, np.flatnonzero(is_cut), axes, order, labels)
    return Nodes(*map(np.concatenate, zip(whole, pieces)))


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first != second) & ~(np.isnan(first) & np.isnan(second))


def _whole(boxes: Boxes, numbers: np.ndarray, order: int) -> Nodes:
    """Return the tensor rule on the boxes with these numbers."""
    chosen = boxes[numbers]
    points = chosen.points(np.array(gauss_nodes(order)))
    shares = np.array(list(itertools.product(_shares(order), repeat=boxes.axes))).prod(1)
    weights = np.outer(chosen.widths.prod(1), shares).ravel()
    return Nodes(points.reshape(len(weights), boxes.axes), weights, numbers.repeat(len(shares)))


def _shares(order: int) -> np.ndarray:
    weights = gauss_weights(order)
    return weights / weights.sum()


def _line_by_line(
    boxes: Boxes, numbers: np.ndarray, axes: np.ndarray, order: int, labels: Labels
) -> Nodes:
    """Return the rule on the cut boxes with these numbers, each of which has its `axes` in turn.

    A line along one axis is cut wherever the label changes on an edge of what is left of its box.
    """
    nodes = Nodes(boxes.lower[numbers], np.ones(len(numbers)), numbers)
    for level in range(boxes.axes):
        own = boxes[nodes.boxes]
        lines = np.arange(len(own))
        axis, *later = axes[nodes.boxes, level:].T
        direction = np.zeros(own.lower.shape)
        direction[lines, axis] = own.widths[lines, axis]

        owners = [lines, lines]
        shares = [np.zeros(len(lines)), np.ones(len(lines))]
        for corner in itertools.product(SAMPLES[[0, -1]], repeat=len(later)):
            starts = nodes.points.copy()
            for other, share in zip(later, corner):
                starts[lines, other] += share * own.widths[lines, other]
            line, cuts = _cuts(starts, direction, labels)
            owners.append(line)
            shares.append(cuts)
        nodes = _on_pieces(nodes, direction, np.concatenate(owners), np.concatenate(shares), order)

    is_inside = ~np.isnan(labels(nodes.points))
    return Nodes(*(each[is_inside] for each in nodes))


def _cuts(
    starts: np.ndarray, directions: np.ndarray, labels: Labels
) -> tuple[np.ndarray, np.ndarray]:
    """Find where the label changes on some lines. Return each cut's line, and its share of that."""

    def changes(lines: np.ndarray, shares: np.ndarray) -> np.ndarray:
        points = starts[lines, None] + directions[lines, None] * shares[..., None]
        found = labels(points.reshape(-1, starts.shape[1])).reshape(len(lines), -1)
        return _differ(found[:, 1:], found[:, :-1])

    line, index = changes(np.arange(len(starts)), SAMPLES).nonzero()
    before = SAMPLES[index]
    width = SAMPLES[index + 1] - before
    if len(line):
        for _ in range(SECTIONINGS):
            width = width / SECTIONS
            shares = before[:, None] + width[:, None] * np.arange(SECTIONS + 1)
            before = before + width * changes(line, shares).argmax(1)
    return line, before + width / 2


def _on_pieces(
    nodes: Nodes, direction: np.ndarray, line: np.ndarray, ends: np.ndarray, order: int
) -> Nodes:
    """Put Gauss points on each piece of the lines from these nodes, between the given `ends`."""
    by_place = np.lexsort((ends, line))
    line = line[by_place]
    ends = ends[by_place]
    is_piece = (np.diff(line) == 0) & (np.diff(ends) > 0)
    line = line[:-1][is_piece]
    start = ends[:-1][is_piece]
    length = np.diff(ends)[is_piece]

    shares = (start[:, None] + np.outer(length, gauss_nodes(order))).ravel()
    weights = np.outer(nodes.weights[line] * length * direction[line].sum(1), _shares(order))
    line = line.repeat(order)
    points = nodes.points[line] + direction[line] * shares[:, None]
    return Nodes(points, weights.ravel(), nodes.boxes[line])

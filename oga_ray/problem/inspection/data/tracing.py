"""A datum followed along one axis, on lines through given points: where it jumps, and where it
needs small cells.
"""

from dataclasses import dataclass

import numpy as np

from oga_ray.problem.inspection.data.datum import Datum

PLAIN_LINES = 4  # The lines that are traced besides those through the landmarks.
FIRST_CELLS = 32  # The first cells on a line, as in the coarsest automatic rule in 2D.
# The cells on the first line through a callable, whose narrow parts no bounds have found.
BLIND_CELLS = 4096
MOST_CELLS = 4096  # The most cells that are followed at a time.
LEAST_JUMP = 1e-3  # The least jump, as a share of the datum's size on that line.
DERIVED_NOISE = 1e-6  # The noise of a derived datum, as a share of its size on all lines.
TOLERANCE = 1e-5  # The error that one cell's integral may have, as a share of the line's.
# A cell is steep from this fourth difference over the largest value on: about six cells to a wave.
STEEP = 5e-3
FINEST_CELL = 1e-9  # The narrowest cell, which ends the halving at a singularity.
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90  # The weights of Boole's rule.


@dataclass(frozen=True)
class Intervals:
    """Intervals on numbered lines."""

    line: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def between(cls, line: np.ndarray, edges: np.ndarray) -> "Intervals":
        """Make the intervals between the edges on these lines, which may come in any order."""
        order = np.lexsort((edges, line))
        line = line[order]
        edges = edges[order]
        return cls(line[1:], edges[:-1], edges[1:])[
            (line[:-1] == line[1:]) & (edges[:-1] < edges[1:])
        ]

    @classmethod
    def joined(cls, parts: list["Intervals"]) -> "Intervals":
        return cls(
            *map(np.concatenate, zip(*((part.line, part.start, part.end) for part in parts)))
        )

    @property
    def widths(self) -> np.ndarray:
        return self.end - self.start

    def __getitem__(self, index: np.ndarray) -> "Intervals":
        return Intervals(self.line[index], self.start[index], self.end[index])

    def split(self, parts: int) -> "Intervals":
        edges = np.linspace(self.start, self.end, parts + 1, axis=1)
        return Intervals(self.line.repeat(parts), edges[:, :-1].ravel(), edges[:, 1:].ravel())


def _fourth_difference(values: np.ndarray) -> np.ndarray:
    """Return the size of each row's fourth difference.

    It can vanish by chance, so the lower ones bound it from below.
    """
    differences = values.T.copy()  # NumPy is slow along short rows.
    first, second, third, fourth = (
        np.abs(differences := np.diff(differences, axis=0)).max(0) for _ in range(4)
    )
    return np.maximum(fourth, third * (second / np.maximum(8 * first, 1e-300)))


def plain_points(datum: Datum) -> np.ndarray:
    """Return a few fixed points (PLAIN_LINES, dim) to trace a datum through."""
    if datum.domain.is_box:
        return datum.placed(np.random.RandomState(1).random_sample((PLAIN_LINES, datum.box.dim)))
    return datum.placed(datum.box.to_unit(datum.domain.probes()[:PLAIN_LINES]).T.numpy())


class Trace:
    """Finds a datum's jumps by bisection, and its steep parts by adaptive quadrature, on lines
    along one axis.

    `crossings` has the jumps on each line, and `jumps` those that lie along a coordinate. `rough`
    has the cells that had to be halved, and `integrals` the integral of the datum's size on each
    line.
    """

    def __init__(self, datum: Datum, axis: int, points: np.ndarray) -> None:
        """Trace lines through the `points`.

        Several may share one: `line_of` has the number of each one's line.
        """
        others = [j for j in datum.axes if j != axis]
        _, first, self.line_of = np.unique(
            points[:, others], axis=0, return_index=True, return_inverse=True
        )
        self._datum = datum
        self._axis = axis
        self.through = points[first]
        box = datum.box
        # A few rounding errors of the user's coordinate.
        self.resolution = 2.0**-48 * max(
            1.0, max(abs(box.lower[axis]), abs(box.upper[axis])) / box.sides[axis]
        )
        counts = np.full(len(first), FIRST_CELLS)
        counts[self.line_of[0]] = BLIND_CELLS if datum.is_blind else FIRST_CELLS
        spacings = {count: np.linspace(0, 1, count + 1) for count in set(counts)}
        lines = np.repeat(np.arange(len(first)), counts + 1)
        edges = np.concatenate([spacings[n] for n in counts])
        self._marks = Intervals(self.line_of, points[:, axis], points[:, axis])
        self._marked_values = datum(points)
        crossings = self._crossings(
            Intervals.between(np.append(lines, self.line_of), np.append(edges, points[:, axis]))
        )
        crossings = crossings[self._in_domain(crossings, 1e-7 * min(box.sides))]
        # Those that lie along a coordinate.
        self.jumps = crossings[self._is_aligned(crossings)].end
        self.crossings = [
            np.sort(crossings.end[crossings.line == line]) for line in range(len(first))
        ]
        cells = Intervals.between(np.append(lines, crossings.line), np.append(edges, crossings.end))
        self.integrals, rough = self._rough(cells)
        self.rough = rough[self._in_domain(rough, 0.0)]

    def _in_domain(self, cells: Intervals, depth: float) -> np.ndarray:
        """Return which cells lie at least so deep in the domain.

        Beyond it a datum may be anything.
        """
        ends = np.repeat(self.through[cells.line, None], 2, axis=1)
        ends[..., self._axis] = np.c_[cells.start, cells.end]
        return np.logical_and(*self._datum.reaches(ends, -depth).T)

    def _values(self, through: np.ndarray, positions: np.ndarray) -> np.ndarray:
        points = np.repeat(through[:, None], positions.shape[1], axis=1)
        points[..., self._axis] = positions.clip(self.resolution, 1 - self.resolution)
        return self._datum(points)

    def _samples(self, cells: Intervals, margin: float) -> np.ndarray:
        """Return five values in each cell.

        Without a margin, neighbours share their end, so that no jump falls between them.
        """
        inset = np.minimum(margin, cells.widths / 2)
        return self._values(
            self.through[cells.line], np.linspace(cells.start + inset, cells.end - inset, 5, axis=1)
        )

    def _crossings(self, cells: Intervals) -> Intervals:
        """Return cells as narrow as rounding allows, across which the datum still changes."""
        values = self._samples(cells, 0)
        sizes = np.zeros(len(self.through))
        found = []
        while True:
            np.maximum.at(sizes, cells.line, np.abs(values).max(1))
            # On a line that misses its peaks, a derived datum may be all rounding.
            if self._datum.operator:
                sizes = sizes.clip(
                    DERIVED_NOISE * max(sizes.max(), np.abs(self._marked_values).max())
                )
            roughness = _fourth_difference(values) / np.maximum(sizes[cells.line], 1e-300)
            rough = np.argsort(-roughness, kind="stable")[
                : min(MOST_CELLS, int((roughness > LEAST_JUMP).sum()))
            ]
            is_narrow = cells.widths[rough] <= self.resolution
            found.append(cells[rough[is_narrow]])
            if is_narrow.all():
                break
            cells = cells[rough[~is_narrow]].split(8)
            values = self._samples(cells, 0)
        cells = Intervals.joined(found)
        cells = cells[np.lexsort((cells.end, cells.line))]
        # A jump on an edge shows in both cells, and a singularity in many.
        is_first = (np.diff(cells.end, prepend=-1) > 1e3 * self.resolution) | (
            np.diff(cells.line, prepend=-1) > 0
        )
        return cells[is_first & (np.abs(cells.end - 0.5) < 0.5 - 1e3 * self.resolution)]

    def _is_aligned(self, crossings: Intervals) -> np.ndarray:
        """Return whether a line next to the crossing's own has the jump at the same place."""
        if not len(crossings.line):
            return np.zeros(0, bool)
        sides = crossings.end[:, None] + 16 * self.resolution * np.array([-1, 1])
        through = self.through[crossings.line]
        beside = self._datum.placed(
            through + 1e7 * self.resolution / np.arange(1, through.shape[1] + 1) ** 0.5
        )
        own, other = (
            np.diff(self._values(points, sides))[:, 0] for points in (through, beside.clip(0, 1))
        )
        return np.abs(own - other) < 0.5 * np.abs(own)

    def _rough(self, cells: Intervals) -> tuple[np.ndarray, Intervals]:
        """Return the integral of the datum's size on each line, and the cells that had to be halved
        to get it.
        """
        settled = np.zeros(len(self.through))
        halved = []
        while len(cells.line):
            values = self._samples(cells, 16 * self.resolution)
            shares = np.abs(values) @ _BOOLE * cells.widths
            totals = settled + np.bincount(cells.line, shares, len(settled))
            # The error of Simpson's rule. Lines that miss the feature have nothing to be accurate
            # about.
            errors = _fourth_difference(values) * cells.widths / 180
            fails = errors > TOLERANCE * np.maximum(totals[cells.line], 1e-3 * totals.max())
            if self._datum.is_differentiated:
                fails |= 180 * errors > STEEP * cells.widths * np.abs(self._marked_values).max()
            fails[self._hiding(cells, values)] = True
            fails = fails & (cells.widths > FINEST_CELL)
            halved.append(cells[fails])
            fails &= fails.sum() <= MOST_CELLS
            settled += np.bincount(cells.line[~fails], shares[~fails], len(settled))
            cells = cells[fails].split(2)
        return settled, Intervals.joined(halved)

    def _hiding(self, cells: Intervals, values: np.ndarray) -> np.ndarray:
        """Return the cells whose samples miss the value at one of the given points."""
        marks = self._marks
        height = self._marked_values
        margin = 1e3 * self.resolution
        index = (
            np.searchsorted(
                2 * cells.line + cells.start, 2 * marks.line + marks.start, side="right"
            )
            - 1
        )
        own = cells[index]
        seen = values[index]
        is_inside = (
            (own.line == marks.line)
            & (own.start + margin < marks.start)
            & (marks.start < own.end - margin)
        )
        missed = np.maximum(height - seen.max(1), seen.min(1) - height)
        return index[is_inside & (missed > 0.1 * np.maximum(np.abs(height), np.abs(seen).max(1)))]

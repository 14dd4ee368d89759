"""A datum followed along one axis, on lines through given points: where it jumps, and where it needs small cells."""

from dataclasses import dataclass

import numpy as np

from oga_ray.features.datum import Datum

FIRST_CELLS = 32
BLIND_CELLS = 4096  # On the first lines through a callable, whose narrow parts no bounds have found.
MOST_CELLS = 4096  # Followed at a time.
LEAST_JUMP = 1e-3  # Of the datum's size on that line.
TOLERANCE = 1e-5  # For one cell's integral, as a share of the line's.
FINEST_CELL = 1e-9
_FRACTIONS = np.linspace(0, 1, 5)
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90


@dataclass(frozen=True)
class Cells:
    """Intervals on numbered lines."""

    line: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @classmethod
    def between(cls, edges: list[np.ndarray]) -> "Cells":
        edges = [np.unique(row) for row in edges]
        line = np.repeat(np.arange(len(edges)), [len(row) - 1 for row in edges])
        return cls(line, np.concatenate([row[:-1] for row in edges]), np.concatenate([row[1:] for row in edges]))

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*((part.line, part.start, part.end) for part in parts))))

    @property
    def widths(self) -> np.ndarray:
        return self.end - self.start

    def __getitem__(self, index: np.ndarray) -> "Cells":
        return Cells(self.line[index], self.start[index], self.end[index])

    def split(self, parts: int) -> "Cells":
        edges = np.linspace(self.start, self.end, parts + 1, axis=1)
        return Cells(self.line.repeat(parts), edges[:, :-1].ravel(), edges[:, 1:].ravel())


class Trace:
    def __init__(self, datum: Datum, axis: int, through: np.ndarray, blind_lines: int) -> None:
        self._datum, self._axis, self._through = datum, axis, through
        box = datum.box
        # A few rounding errors of the user's coordinate.
        self.resolution = 2.0**-48 * max(1.0, max(abs(box.lower[axis]), abs(box.upper[axis])) / box.sides[axis])
        counts = [BLIND_CELLS] * blind_lines + [FIRST_CELLS] * (len(through) - blind_lines)
        edges = [np.append(np.linspace(0, 1, count + 1), own) for count, own in zip(counts, through[:, axis])]
        crossings = self._crossings(Cells.between(edges))
        self.jumps = crossings[self._is_aligned(crossings)].end  # Those that lie along a coordinate.
        self.crossings = [np.sort(crossings.end[crossings.line == line]) for line in range(len(through))]
        self.integrals, self.rough = self._rough(
            Cells.between([np.append(*both) for both in zip(edges, self.crossings)])
        )

    def _values(self, through: np.ndarray, positions: np.ndarray) -> np.ndarray:
        points = np.repeat(through[:, None], positions.shape[1], axis=1)
        points[..., self._axis] = positions.clip(self.resolution, 1 - self.resolution)
        return self._datum(points)

    def _samples(self, cells: Cells, margin: float) -> np.ndarray:
        inner = np.maximum(cells.widths - 2 * margin, 0)[:, None]
        return self._values(
            self._through[cells.line], (cells.start + cells.end)[:, None] / 2 + inner * (_FRACTIONS - 0.5)
        )

    def _crossings(self, cells: Cells) -> Cells:
        """Cells as narrow as rounding allows, across which the datum still changes."""
        values, sizes, found = self._samples(cells, 0), np.zeros(len(self._through)), []
        while True:
            np.maximum.at(sizes, cells.line, np.abs(values).max(1))
            roughness = np.abs(values @ _FOURTH_DIFFERENCE) / np.maximum(sizes[cells.line], 1e-300)
            rough = np.argsort(-roughness, kind="stable")[: min(MOST_CELLS, int((roughness > LEAST_JUMP).sum()))]
            is_narrow = cells.widths[rough] <= self.resolution
            found.append(cells[rough[is_narrow]])
            if is_narrow.all():
                break
            cells = cells[rough[~is_narrow]].split(8)
            values = self._samples(cells, 0)
        cells = Cells.joined(found)
        cells = cells[np.lexsort((cells.end, cells.line))]
        # A jump on an edge shows in both cells, and a singularity in many.
        is_first = (np.diff(cells.end, prepend=-1) > 1e3 * self.resolution) | (np.diff(cells.line, prepend=-1) > 0)
        return cells[is_first & (np.abs(cells.end - 0.5) < 0.5 - 1e3 * self.resolution)]

    def _is_aligned(self, crossings: Cells) -> np.ndarray:
        """Whether a line next to the crossing's own has the jump at the same place."""
        if not len(crossings.line):
            return np.zeros(0, bool)
        sides = crossings.end[:, None] + 16 * self.resolution * np.array([-1, 1])
        through = self._through[crossings.line]
        beside = self._datum.placed(through + 1e7 * self.resolution / np.arange(1, through.shape[1] + 1) ** 0.5)
        own, other = (np.diff(self._values(points, sides))[:, 0] for points in (through, beside.clip(0, 1)))
        return np.abs(own - other) < 0.5 * np.abs(own)

    def _rough(self, cells: Cells) -> tuple[np.ndarray, Cells]:
        """The integral of the datum's size on each line, and the cells that had to be halved to get it."""
        settled, halved = np.zeros(len(self._through)), []
        while len(cells.line):
            values = self._samples(cells, 16 * self.resolution)
            shares = np.abs(values) @ _BOOLE * cells.widths
            totals = settled + np.bincount(cells.line, shares, len(settled))
            # The error of Simpson's rule. Lines that miss the feature have nothing to be accurate about.
            errors = np.abs(values @ _FOURTH_DIFFERENCE) * cells.widths / 180
            fails = errors > TOLERANCE * np.maximum(totals[cells.line], 1e-3 * totals.max())
            fails &= (cells.widths > FINEST_CELL) & (fails.sum() <= MOST_CELLS)
            settled += np.bincount(cells.line[~fails], shares[~fails], len(settled))
            halved.append(cells[fails])
            cells = halved[-1].split(2)
        return settled, Cells.joined(halved)

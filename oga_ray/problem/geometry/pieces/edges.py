"""Straight edges and circular arcs in the plane. Points are complex numbers here."""

import itertools
import math
from functools import cached_property
from typing import Self

import numpy as np

from oga_ray.problem.geometry.pieces.pieces import Pieces
from oga_ray.problem.geometry.surface import Hits, quadratic_roots

MOST_TURN = math.pi / 6  # The largest angle of one arc, once the edges have been `divided`.


class Edges(Pieces):
    """Edges with a start, an end, and the angle by which they turn left. The outside is right."""

    @classmethod
    def between(cls, starts: np.ndarray, ends: np.ndarray, turns: np.ndarray) -> Self:
        return cls(np.c_[as_points(starts), as_points(ends), turns])

    @cached_property
    def starts(self) -> np.ndarray:
        return as_complex(self.table[:, :2])

    @cached_property
    def ends(self) -> np.ndarray:
        return as_complex(self.table[:, 2:4])

    @property
    def turns(self) -> np.ndarray:
        return self.table[:, 4]

    @property
    def corners(self) -> np.ndarray:
        return self.table[:, :4].reshape(-1, 2, 2)

    @cached_property
    def areas(self) -> np.ndarray:
        return np.abs(self.ends - self.starts) / np.sinc(self.turns / math.tau)

    @property
    def extents(self) -> np.ndarray:
        return self.areas[:, None]

    @cached_property
    def headings(self) -> np.ndarray:
        """The direction of each edge at its start."""
        return np.exp(1j * (np.angle(self.ends - self.starts) - self.turns / 2))

    def at(self, piece: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = self.turns[piece] * own[:, 0]
        chords = self.areas[piece] * own[:, 0] * np.sinc(turned / math.tau)
        headings = self.headings[piece]
        points = self.starts[piece] + chords * headings * np.exp(0.5j * turned)
        return as_points(points), as_points(-1j * headings * np.exp(1j * turned))

    def evenly(self, uniform: np.ndarray) -> np.ndarray:
        return uniform

    def flipped(self, which: np.ndarray) -> Self:
        backwards = self.table[:, [2, 3, 0, 1, 4]] * [1, 1, 1, 1, -1]
        return type(self)(np.where(which[:, None], backwards, self.table))

    def creases(self) -> np.ndarray:
        return self.corners[:, [0, 0]]

    def divided(self) -> tuple[Self, np.ndarray]:
        """Cut the arcs where they head along an axis, and into short ones.

        Each then lies within the box between its ends. Also return the edge that each comes from.
        """
        first = np.angle(self.headings) / MOST_TURN
        span = self.turns / MOST_TURN
        pieces = []
        shares: list[tuple[float, float]] = []
        for piece, (start, length) in enumerate(zip(first.tolist(), span.tolist())):
            lowest, highest = sorted((start, start + length))
            marks = range(math.floor(lowest + 1e-6) + 1, math.ceil(highest - 1e-6))
            own = [0.0, *sorted((mark - start) / length for mark in marks), 1.0]
            shares += itertools.pairwise(own)
            pieces += [piece] * (len(own) - 1)
        origin = np.array(pieces)
        lower, upper = np.transpose(shares)
        starts = as_complex(self.at(origin, lower[:, None])[0])
        ends = as_complex(self.at(origin, upper[:, None])[0])
        ends = np.where(upper == 1, self.ends[origin], ends)  # So that joints stay exact.
        return self.between(starts, ends, self.turns[origin] * (upper - lower)), origin

    def _nearest_on(self, piece: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turns = self.turns[piece]
        local = (as_complex(x) - self.starts[piece]) / self.headings[piece] / self.areas[piece]
        angles = np.arctan2(turns * local.real, 1 - turns * local.imag)
        shares = np.divide(angles, turns, out=local.real.copy(), where=turns != 0)
        return self.at(piece, shares.clip(0, 1)[:, None])

    def _hits_on(self, piece: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> Hits:
        """Solve κ |p|² / 2 = Im p, where p is a point as seen from the start of an edge."""
        headings = self.headings[piece]
        curvatures = self.turns[piece] / self.areas[piece]
        origin = (as_complex(starts) - self.starts[piece]) / headings
        step = as_complex(steps) / headings
        roots = quadratic_roots(
            curvatures * np.abs(step) ** 2 / 2,
            curvatures * (origin.conj() * step).real - step.imag,
            curvatures * np.abs(origin) ** 2 / 2 - origin.imag,
        )
        root, line = ((roots >= 0) & (roots <= 1)).nonzero()
        shares = roots[root, line]
        points = origin[line] + shares * step[line]
        on_chord = points * headings[line] / (self.ends - self.starts)[piece[line]]
        is_on = (on_chord.real >= 0) & (on_chord.real < 1) & (np.abs(on_chord.imag) < 0.5)
        normals = (curvatures[line] * points - 1j) * headings[line]
        return Hits(line[is_on], shares[is_on], as_points(normals[is_on]))


def as_complex(points: np.ndarray) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


def as_points(numbers: np.ndarray) -> np.ndarray:
    return np.stack([numbers.real, numbers.imag], axis=-1)


def turn_through(start: np.ndarray, middle: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the angle by which the circular arc through three points turns left."""
    return 2 * np.angle((end - middle) * np.conj(middle - start))

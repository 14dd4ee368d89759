"""A shape that is given by the pieces of its boundary: a polygon, a drawing, or a mesh."""

import base64
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from oga_ray.problem.geometry.box import Box
from oga_ray.problem.geometry.pieces.edges import Edges
from oga_ray.problem.geometry.pieces.pieces import Pieces
from oga_ray.problem.geometry.pieces.triangles import Triangles
from oga_ray.problem.geometry.shape import Corners, Shape, as_boxes
from oga_ray.problem.geometry.sheet import UNNAMED, Placed, Sheet, faces_under
from oga_ray.problem.geometry.surface import Hits, Surface

MOST_PIECES = 200_000  # The most edges or triangles of one shape.
TOUCHING = 1e-10  # A box only touches a piece that is within this share of the size from its faces.


@dataclass(frozen=True, eq=False)
class Faceted(Shape):
    """What lies within an odd number of closed boundaries, whose pieces face outwards."""

    KEY = "pieces"

    pieces: Pieces
    names: tuple[str, ...]  # That of each piece, or "" if it has none.

    @classmethod
    def within(cls, pieces: Pieces, names: Sequence[str]) -> Self:
        """Make the shape within pieces that are closed, whichever way each of them faces."""
        if isinstance(pieces, Edges):
            pieces, origins = pieces.divided()
            names = [names[each] for each in origins]
        return cls(pieces.facing_out(), tuple(names))

    @classmethod
    def from_facts(cls, facts: Any) -> Self:
        names = [name for name, count in facts["names"] for _ in range(count)]
        table = np.frombuffer(base64.b64decode(facts["table"]), "<f8").reshape(len(names), -1)
        return cls(Edges(table) if facts["dim"] == 2 else Triangles(table), tuple(names))

    def facts(self) -> Any:
        """Describe the shape. The table is of little-endian doubles, and the names come in runs."""
        table = (self.pieces.table + 0.0).astype("<f8")
        return {
            "dim": self.dim,
            "table": base64.b64encode(table.tobytes()).decode(),
            "names": [[name, len(list(run))] for name, run in itertools.groupby(self.names)],
        }

    @cached_property
    def hull(self) -> Box:
        lower, upper = self.pieces.bounds
        return Box(tuple(lower.tolist()), tuple(upper.tolist()))

    def knots(self) -> np.ndarray:
        return self.pieces.creases()

    def side(self, x: Tensor) -> Tensor:
        is_inside = self.pieces.encloses(x[:, : self.dim].detach().cpu().numpy())
        return x.new_tensor(np.where(is_inside, 1.0, -1.0))

    def depth(self, x: Tensor) -> Tensor:
        points = x[:, : self.dim].detach().cpu().numpy()
        is_finite = np.isfinite(points).all(1)
        distances = np.full(len(x), np.nan)
        distances[is_finite] = self.pieces.nearest(points[is_finite])[2]
        return self.side(x) * x.new_tensor(distances)

    def holds(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self._has_centre(lower, upper) & ~_pass_through(self.pieces, lower, upper)

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        return self._has_centre(lower, upper) | _pass_through(self.pieces, lower, upper)

    def _has_centre(self, lower: Corners, upper: Corners) -> np.ndarray:
        starts, ends, shape = as_boxes(lower, upper)
        return self.pieces.encloses((starts + ends) / 2).reshape(shape)

    def surfaces(
        self, box: Box, axes: tuple[str, ...], name: str | None, hole: int | None
    ) -> list[Surface]:
        middles, _ = self.pieces.middles()
        faces = faces_under(np.hstack([self.pieces.corners, middles[:, None]]), box)
        names = []
        for own, face in zip(self.names, faces):
            if not own and face and hole is None:
                own = face.name(axes)
            names.append(own or name or UNNAMED)
        return [
            Patchwork(own, box, self.pieces[np.array(names) == own], hole=hole)
            for own in dict.fromkeys(names)
        ]


@dataclass(frozen=True)
class Patchwork(Sheet):
    """All pieces of one name. Its first coordinate runs through them, one after another."""

    pieces: Pieces

    @property
    def space(self) -> int:
        return self.pieces.dim

    @cached_property
    def normal_axes(self) -> list[int]:
        if isinstance(self.pieces, Edges) and self.pieces.turns.any():
            return [0, 1]
        _, normals = self.pieces.middles()
        return np.flatnonzero(np.abs(normals).max(0) > 1e-12).tolist()

    @property
    def measure(self) -> float:
        return float(self.pieces.areas.sum())

    @cached_property
    def joints(self) -> np.ndarray:
        return np.append(0.0, self.pieces.areas.cumsum()) / self.measure

    def place(self, own: np.ndarray) -> Placed:
        joints = self.joints
        piece = np.searchsorted(joints[1:-1], own[:, 0], side="right")
        along = (own[:, 0] - joints[piece]) / np.diff(joints)[piece]
        uniform = np.c_[along, own[:, 1:]].clip(1e-7, 1 - 1e-7)  # A joint has no single normal.
        points, normals = self.pieces.at(piece, self.pieces.evenly(uniform))
        return points, self.outward * normals

    def nearest(self, x: np.ndarray) -> Placed:
        points, normals, _ = self.pieces.nearest(x)
        return points, self.outward * normals

    def hits(self, starts: np.ndarray, steps: np.ndarray) -> Hits:
        found = self.pieces.hits(starts, steps)
        return found._replace(normal=self.outward * found.normal)

    def crosses(self, lower: Corners, upper: Corners) -> np.ndarray:
        return _pass_through(self.pieces, lower, upper)


def _pass_through(pieces: Pieces, lower: Corners, upper: Corners) -> np.ndarray:
    """Return which boxes some of the pieces may pass through."""
    starts, ends, shape = as_boxes(lower, upper)
    margin = TOUCHING * pieces.size
    box, piece = pieces.index.pairs(starts + margin, np.maximum(ends - margin, starts + margin))

    # A long piece at a slant has a large bounding box, but stays close to its own plane.
    middles, normals = (each[piece] for each in pieces.middles())
    bulges = np.abs(np.vecdot(pieces.corners[piece] - middles[:, None], normals[:, None])).max(1)
    distances = np.abs(np.vecdot((starts + ends)[box] / 2 - middles, normals))
    reaches = np.vecdot((ends - starts)[box] / 2, np.abs(normals))
    is_near = distances <= reaches + bulges
    return (np.bincount(box[is_near], minlength=len(starts)) > 0).reshape(shape)

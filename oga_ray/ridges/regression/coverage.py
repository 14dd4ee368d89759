"""Which part of their box the samples cover. Distances are those in the unit box."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from oga_ray.problem.geometry.box import Box
from oga_ray.ridges.regression.groups import Grouping
from oga_ray.ridges.regression.kriging import distances

COMPARED_ROWS = 2048  # The most rows whose distances are compared.
CANDIDATES = 1 << 14  # The number of rows among which the landmarks are chosen.
LANDMARKS = 512  # The number of landmarks, which are stored with a network.
# A point of the box is in a void if it is so many times further from the rows than they are from
# each other.
EMPTY = 1.5
# That factor for a point that is marked as far. Chance leaves smaller voids among random rows.
FAR = 2.5
TILE = 4096  # The points whose distances are computed at a time.


def _nearest(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each point's distance from the nearest row."""
    tiles = torch.from_numpy(points).split(TILE)
    return torch.cat([distances(tile, torch.from_numpy(rows)).amin(1) for tile in tiles]).numpy()


def _separation(rows: np.ndarray, labels: np.ndarray, quantile: float) -> float:
    """Return a quantile of the distance from a row to the nearest one with another label. 0 if
    there is none.
    """
    table = distances(torch.from_numpy(rows), torch.from_numpy(rows)).numpy()
    nearest = np.where(labels[:, None] == labels, np.inf, table).min(1)
    return float(np.quantile(nearest, quantile)) if np.isfinite(nearest).all() else 0.0


def fills_box(rows: np.ndarray) -> bool:
    """Return whether the box has no voids, so that held-out rows stand for all of it.

    The rows are distinct, and shuffled.
    """
    rows = rows[:COMPARED_ROWS]
    anywhere = np.random.default_rng(0).random((COMPARED_ROWS, rows.shape[1]))
    return bool(
        np.quantile(_nearest(anywhere, rows), 0.99)
        <= EMPTY * _separation(rows, np.arange(len(rows)), 0.99)
    )


@dataclass(frozen=True)
class Coverage:
    """Balls around some of the samples. Within them, cross-validation has tested the fit."""

    centres: np.ndarray
    radius: float

    @classmethod
    def of(cls, unit: np.ndarray, order: np.ndarray, coarse: Sequence[Grouping]) -> "Coverage":
        """Cover the rows of `unit`. Each centre is the row furthest from those before it.

        `order` has the distinct rows, shuffled.
        """
        rows = unit[order[:CANDIDATES]]
        chosen = [0]
        columns = np.ascontiguousarray(rows.T)
        squares = np.full(len(rows), np.inf)
        while len(chosen) < min(LANDMARKS, len(rows)):
            squares = np.minimum(squares, np.square(columns - columns[:, chosen[-1], None]).sum(0))
            chosen.append(int(squares.argmax()))
        centres = rows[chosen]
        between_groups = (_separation(centres, each.labels[order[chosen]], 0.95) for each in coarse)
        return cls(
            centres,
            max([FAR * _separation(centres, np.arange(len(centres)), 0.95), *between_groups]),
        )

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Coverage | None":
        """Make the coverage again from what `facts` has returned, or return None if it was not
        stored.
        """
        found = facts.get("coverage")
        return cls(np.array(found["centres"]), found["radius"]) if found else None

    def facts(self) -> dict[str, Any]:
        """Describe the coverage as plain data, for stored networks."""
        return {"coverage": {"centres": self.centres.round(4).tolist(), "radius": self.radius}}

    def is_far(self, box: Box, x: np.ndarray) -> np.ndarray:
        """Return for each of the user's points whether it is far from all the samples."""
        return _nearest((x - box.lower) / box.sides, self.centres) > self.radius

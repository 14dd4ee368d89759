"""The obtuse and re-entrant corners of a plane domain, and candidates whose poles crowd towards
them.

There u goes as a power of the distance, which poles at geometrically falling distances along the
outer bisector approximate at a root-exponential rate (Gopal and Trefethen, 2019).
"""

from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.resolution import resolve
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import LOGARITHM, POLE, Neurons
from oga_ray.problem.geometry.pieces.edges import as_complex, as_points

DIRECTIONS = 72  # The points on a small circle that show the angle at a corner.
RADIUS = 1e-5  # That circle's radius, over the domain's size.
OBTUSE = 0.29  # The least share of that circle that the domain fills at such a corner.
STRAIGHT = 0.05  # A share within this of a half is no corner.
NEAREST = 1.1  # The least distance of a pole from its corner, in widths of the cell there.
FINER = 8.0  # The factor by which the cells at a corner shrink in one stage.
PER_OCTAVE = 4.0  # The poles of a ladder for each doubling of the distance from its corner.
ROOM = 0.4  # The most cells that are split for each pole.
SPREAD = 0.15  # The largest angle of a pole from the bisector, over half the outer angle.
MOST_NOTCHES = 200  # Of more corners than this, the sharpest are taken.


@dataclass(frozen=True)
class Notches:
    """Corners as complex numbers in the user's coordinates, with their outer bisectors."""

    places: np.ndarray
    bisectors: np.ndarray
    openings: np.ndarray  # The angle that lies outside the domain.

    @classmethod
    def of(cls, cells: Cells) -> "Notches":
        """Look for corners at the knots of the shapes, and at the corners of some first cells."""
        domain = cells.domain
        if domain.space != 2 or domain.is_box:
            return cls(*np.zeros((3, 0)))
        box = domain.box
        ends = np.concatenate([domain.knots, box.lower + cells.corners * box.sides])
        points = np.unique(ends[:, :, None, 0] + 1j * ends[:, None, :, 1])
        directions = np.exp(2j * np.pi * (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS)
        around = as_points(points[:, None] + RADIUS * domain.size * directions).reshape(-1, 2)
        is_outside = ~domain.contains(box.to_unit(torch.from_numpy(around))).numpy()
        is_outside = is_outside.reshape(len(points), DIRECTIONS)
        shares = is_outside.mean(1)
        is_bent = np.abs(shares - 0.5) > STRAIGHT
        found = np.flatnonzero((shares > 0) & (shares < 1 - OBTUSE) & is_bent)
        found = found[np.argsort(shares[found], kind="stable")[:MOST_NOTCHES]]
        bisectors = np.exp(1j * np.angle(is_outside[found] @ directions))
        return cls(points[found], bisectors, 2 * np.pi * shares[found])

    def cells_at(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair of a corner and a cell that touches it, as two arrays."""
        box = cells.domain.box
        unit = (as_points(self.places)[:, None] - box.lower) / box.sides
        reach = cells.widths / 8
        notch, cell = (
            ((cells.lower - reach <= unit) & (unit <= cells.upper + reach)).all(2).nonzero()
        )
        return notch, cell

    def _finest(self, cells: Cells) -> np.ndarray:
        """Return the longest side of the cells at each corner."""
        finest = np.zeros(len(self.places))
        notch, cell = self.cells_at(cells)
        np.maximum.at(finest, notch, (cells.widths * cells.domain.box.sides)[cell].max(1))
        return finest

    def refine(self, cells: Cells, network: Neurons) -> None:
        """Make the cells smaller at each corner whose nearest poles the network has taken."""
        if not len(self.places):
            return
        box = cells.domain.box
        poles = as_complex(box.lower + network.centre[network.bias == POLE] * box.sides)
        nearest = np.abs(poles[:, None] - self.places).min(0, initial=np.inf)
        wanted = np.where(
            nearest < 2 * NEAREST * self._finest(cells), self._finest(cells) / FINER, np.inf
        )
        for _ in range(8):
            lengths = cells.widths * box.sides
            notch, cell = self.cells_at(cells)
            wide = np.unique(cell[lengths[cell].max(1) > 1.01 * wanted[notch]])
            cells.split(wide, lengths[wide].argmax(1))

    def candidates(
        self, view: ProblemView, cells: Cells, most: int, random: np.random.Generator
    ) -> Neurons:
        """Draw a ladder of logarithms for each corner and unknown, with poles outside the domain.

        There are about `most` so many at most, and the cells are split to resolve them.
        """
        if not len(self.places):
            return Neurons.blank(0, view.problem.box.dim)
        box = view.problem.box
        nearest = NEAREST * self._finest(cells)
        octaves = np.log2(view.problem.domain.size / nearest).clip(0)
        counts = np.ceil(PER_OCTAVE * octaves).astype(int)
        counts = np.ceil(counts * min(1.0, most / view.unknowns / max(counts.sum(), 1))).astype(int)

        own = np.arange(len(counts)).repeat(counts)
        rungs = np.arange(len(own)) - (counts.cumsum() - counts)[own] + random.random(len(own))
        distances = nearest[own] * 2 ** (octaves[own] * rungs / counts[own])
        angles = SPREAD * self.openings[own] / 2 * random.uniform(-1, 1, len(own))
        poles = as_points(self.places[own] + distances * self.bisectors[own] * np.exp(1j * angles))
        clearances = -view.problem.domain.depth(torch.from_numpy(poles)).numpy()

        neurons = Neurons.blank(len(own), 2)
        neurons.activation[:] = LOGARITHM
        neurons.bias[:] = POLE
        neurons.centre[:] = (poles - box.lower) / box.sides
        neurons.curvature[:] = np.square(box.sides / distances[:, None])
        neurons = neurons[np.flatnonzero(clearances > distances / 4)]
        resolve(
            view,
            cells,
            Expansion(neurons, np.ones(len(neurons))),
            len(cells) + int(ROOM * len(neurons)),
        )

        for_all = Neurons.joined(*[neurons] * view.unknowns)
        for_all.unknown[:] = np.arange(view.unknowns).repeat(len(neurons))
        return for_all

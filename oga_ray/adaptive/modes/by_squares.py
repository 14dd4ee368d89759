"""Modes on cells by least squares, which serves any linear equation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oga_ray.adaptive.modes.aim import Aim
from oga_ray.adaptive.modes.on_cells import CellSpace, combined_slopes, residuals_under
from oga_ray.adaptive.modes.pencil import (
    Eigenpairs,
    Pencil,
    is_density,
    least_squares_pencil,
    tested_with,
)
from oga_ray.adaptive.rows.assembly import CellRows, Jets
from oga_ray.adaptive.rows.blocks import CellPoints
from oga_ray.adaptive.rows.resolution import penalties_of
from oga_ray.adaptive.rows.weights import BlockWeights
from oga_ray.adaptive.steady.projection import FEATURE_WORK
from oga_ray.kernels import local
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.inspection.problem import Inspected

LEAST_TIKHONOV = 1e-13  # The least penalty of a neuron.
# The factor on the conditions where Rayleigh's quotient removes the equation's share of the error.
EMPHASIS = 30.0


class ShiftedRows(NamedTuple):
    """Rows with their weights, and with the slopes of A - shift B and of B."""

    rows: CellRows
    weights: list[BlockWeights]
    stiffness: Jets
    mass: Jets


class SquaresSpace(CellSpace):
    """Its eigenvalues are those of the weighted rows, whose errors go with the residual.

    Where the mass is a plain density, Rayleigh's quotient corrects them. If the equation is
    symmetric, that leaves only the error from the conditions.
    """

    def __init__(
        self, problem: Inspected, aim: Aim, tolerance: float, random: np.random.Generator
    ) -> None:
        super().__init__(problem, aim, tolerance, random)
        self._shift = 0.0  # That of the latest pencil.
        inside, *others = self._rows(0).mass
        is_inside = not any(side.any() for block in others for side in block)
        self._has_density = self.view.unknowns == 1 and is_inside and is_density(inside[0])
        if self._has_density:
            self.view = replace(self.view, emphasis=EMPHASIS)

    def _rows(self, more: int) -> ShiftedRows:
        rows = CellRows(self.view, self.cells, self._sizes, None, self._more + more)
        tangent, mass = self._slopes(rows)
        shifted = combined_slopes(tangent.slopes, 1.0, mass, -self._shift)
        return ShiftedRows(rows, rows.weights(replace(tangent, slopes=shifted)), shifted, mass)

    def pencil(self, neurons: Neurons, known: np.ndarray) -> Pencil:
        self._shift = self.aim.shift_beside(known)
        rows, weights, shifted, of_mass = self._rows(0)
        count = len(neurons)
        stiffness = rows.matrix(weights, shifted, neurons, (0, 0, count + local.LANES))
        mass = rows.matrix(weights, of_mass, neurons, (0, 0, 0))
        self.points = rows.points
        self.work += stiffness.numel() * (5.0 * count + 4 * FEATURE_WORK)
        return least_squares_pencil(
            stiffness,
            mass,
            penalties_of(self.view, self.cells, self._sizes, neurons, {}, LEAST_TIKHONOV),
            self._shift,
        )

    def _on_rule(self, neurons: Neurons, pairs: Eigenpairs, more: int) -> Eigenpairs:
        rows, weights, *slopes = self._rows(more)
        vectors = pairs.real_parts(pairs.vectors)
        stiffness, mass = (residuals_under(rows, own, neurons, vectors) for own in slopes)
        self.work += 4.0 * FEATURE_WORK * rows.points * len(neurons)
        if self._has_density:
            points = rows.blocks[0].points
            inside = slice(len(points.share))
            tests = mass[:, inside] / slopes[1][0][0][0] * self._volumes(points)
            stiffness = stiffness[:, inside]
            mass = mass[:, inside]
        else:
            stiffness = rows.several(weights, stiffness)
            mass = rows.several(weights, mass)
            tests = stiffness
        values, vectors = tested_with(tests, stiffness, mass, vectors)
        return Eigenpairs(self._shift + values, vectors)

    def _volumes(self, points: CellPoints) -> np.ndarray:
        box = self.problem.box
        swept = self.problem.domain.swept(box.lower + points.unit * box.sides)
        return points.share * self.cells.volumes[points.cell] * swept

"""The points of a weak form: inside the domain, on its boundary, and between its materials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local import Sites
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.geometry.cut_cells import CutCells, CutPoints
from oga_ray.problem.statement.operators import Operator

# The springs that hold values and join materials, over the stiffness of the cell beside them. The
# iteration on Nitsche's terms converges the faster, and the greedy choice the slower, the more it
# is.
SPRINGS = 15.0
THINNEST = 0.01  # The least depth of the material beside a spring, as a share of the cell's.


@dataclass(frozen=True)
class RulePoints:
    """The points of a rule, just inside one material."""

    sites: Sites
    x: Tensor
    weights: np.ndarray
    normal: np.ndarray
    cell: np.ndarray
    depths: np.ndarray  # How deep the material in the cell reaches from a point on a surface.

    def compliance(self, slopes: np.ndarray) -> np.ndarray:
        """Return how far the material gives way under a unit traction with these slopes."""
        stiffnesses = np.einsum("miia,ma->mi", slopes[..., 1:], self.normal).max(1)
        return self.depths / stiffnesses.clip(1e-300)


class WeakRule:
    """Gauss's rule of one `order` on some cells, with sites for the derivatives `terms`."""

    def __init__(
        self, view: ProblemView, terms: list[Derivative], cells: Cells, order: int
    ) -> None:
        self._view = view
        self._terms = terms
        self._cells = cells
        domain = view.problem.domain
        rule = CutCells(domain, cells.lower, cells.upper, order)
        inside = rule.inside()
        self.inside = self._points(inside, None)
        self._volumes = np.zeros((len(cells), view.materials.count))
        np.add.at(self._volumes, (inside.box, self.inside.sites.subdomains), inside.weights)
        self.parts = list(self._on_parts(rule))

        planes = [
            rule.on_plane(axis, position)
            for axis, own in enumerate(view.materials.planes)
            for position in own
        ]
        between = CutPoints.joined([rule.between_regions(), *planes])
        self.interface = []  # It has the points of both sides, if there are materials.
        if len(between.x):
            other = between._replace(normal=-between.normal, box=self._cells_beyond(between))
            self.interface = [self._points(each, domain.aside) for each in (between, other)]

    def _unit(self, x: np.ndarray) -> np.ndarray:
        box = self._view.problem.box
        return (x - box.lower) / box.sides

    def _cells_beyond(self, points: CutPoints) -> np.ndarray:
        """Return the cell on the outer side of each point of a surface."""
        unit = self._unit(points.x + self._view.problem.domain.aside * points.normal)
        return np.where((found := self._cells.containing(unit)) >= 0, found, points.box)

    def _on_parts(self, rule: CutCells) -> Iterator[tuple[list[Operator], RulePoints]]:
        """Yield the conditions of each part of the boundary, with its points."""
        domain = self._view.problem.domain
        for part, operators in self._view.problem.require_equation().operators.items():
            points = rule.on(domain.surfaces.index(part.surface))
            if len(points.x) and (part.rivals or part.condition.where):
                unit = torch.from_numpy(self._unit(points.x).T)
                points = points.where(part.holds_at(unit, torch.from_numpy(points.normal)).numpy())
            if len(points.x):
                yield operators, self._points(points, domain.aside)

    def _points(self, points: CutPoints, aside: float | None) -> RulePoints:
        """Prepare points whose material is read so far `aside` from a surface, or None inside."""
        view = self._view
        inner = points.x - (aside or 0.0) * points.normal
        sites = view.sites(self._unit(points.x), self._terms, self._unit(inner))
        depths = np.zeros(0)
        if aside is not None:
            lengths = self._cells.widths[points.box] * view.problem.box.sides
            across = np.vecdot(lengths, np.square(points.normal))
            areas = np.bincount(points.box, points.weights)[points.box]
            volumes = self._volumes[points.box, sites.subdomains]
            depths = (volumes / areas).clip(THINNEST * across, across)
        weights = points.weights * view.problem.domain.swept(points.x)
        return RulePoints(
            sites, torch.from_numpy(inner), weights, points.normal, points.box, depths
        )

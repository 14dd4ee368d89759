"""Gauss's rule on boxes that a domain cuts: inside it, on its boundary, and between its regions.

Lines along one axis are cut where they cross a surface, as in Saye's method (SIAM J. Sci. Comput.
37, 2015). The lines start at Gauss points of the other axes, which are cut in turn wherever the
surfaces bend or leave the box.

A surface gets the points at which the lines along every axis cross it. A point on a line along axis
j has the line's weight times |nⱼ|, and as Σ nⱼ² = 1, those add up to the area.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from oga_ray.numerics.gauss import gauss_nodes, gauss_weights
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.geometry.pieces.index import BoxIndex
from oga_ray.problem.geometry.surface import Hits

# A line reaches so far beyond its box, as a share of the domain's side, to find a surface on a
# face.
OVERHANG = 1e-9
SLIVER = 1e-6  # A stretch of a line that is shorter than this share of it gets no points.
MOST_KNOTS = (0, 32, 3)  # The most knots that cut one box along one axis, by the number of axes.
GRAZING = 1e-7  # A line along which the normal has less than this component does not cross.


class CutPoints(NamedTuple):
    """Points (m, space) in the user's coordinates, with their weights, boxes and normals."""

    x: np.ndarray
    weights: np.ndarray
    box: np.ndarray
    normal: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["CutPoints"]) -> "CutPoints":
        return cls(*map(np.concatenate, zip(*parts)))

    def where(self, kept: np.ndarray) -> "CutPoints":
        return CutPoints(*(each[kept] for each in self))


class CutCells:
    """The rules on boxes whose corners (boxes, space) are given in a domain's unit box.

    They have `order` points along each axis. With a `random` generator, each of those lies anywhere
    in its share of the stretch.
    """

    def __init__(
        self,
        domain: Domain,
        lower: np.ndarray,
        upper: np.ndarray,
        order: int,
        random: np.random.Generator | None = None,
    ) -> None:
        self._domain = domain.in_space
        box = self._domain.box
        self._lower = box.lower + lower * box.sides
        self._upper = box.lower + upper * box.sides
        self._order = order
        self._random = random
        self._overhang = OVERHANG * np.array(box.sides)
        self._surfaces = [*self._domain.surfaces, *itertools.chain(*self._domain.region_surfaces)]

        # A surface on a box's face may count as only touching it, so the boxes are widened.
        reach = SLIVER * self._domain.size
        corners = list((self._lower - reach).T), list((self._upper + reach).T)
        self._is_near = np.array([each.crosses(*corners) for each in self._surfaces])
        self._near = np.flatnonzero(self._is_near.any(0))
        self._lines = [self._lines_along(axis) for axis in range(box.dim)]
        self._hits = [self._hits_of(lines, axis) for axis, lines in enumerate(self._lines)]

    @classmethod
    def on_grid(cls, domain: Domain, count: int, order: int) -> "CutCells":
        """Return the rules on a grid of equal boxes, with so many along each axis."""
        lower = np.indices((count,) * domain.space).reshape(domain.space, -1).T / count
        return cls(domain, lower, lower + 1 / count, order)

    def inside(self) -> CutPoints:
        """Return the rule inside the domain, in the order of the boxes."""
        dim = self._lower.shape[1]
        crossed = np.zeros(
            (dim, len(self._lower))
        )  # The area that the lines along each axis cross.
        for axis, (lines, hits) in enumerate(zip(self._lines, self._hits)):
            line, share, normal = Hits.joined(hits)
            is_within = (share > SLIVER) & (share < 1 - SLIVER)
            areas = lines.weights[line] * np.abs(normal[:, axis]) * is_within
            crossed[axis] = np.bincount(lines.box[line], areas, len(self._lower))
        is_cut = crossed.any(0)

        whole = self._corners(np.flatnonzero(~is_cut))
        whole = whole.where(self._contains((self._lower + self._upper)[whole.box] / 2))
        for axis in range(dim):
            whole = self._on_stretches(whole, axis, np.zeros(0, int), np.zeros(0))
        parts = [whole]
        for axis, (lines, hits) in enumerate(zip(self._lines, self._hits)):
            is_chosen = (is_cut & (crossed.argmax(0) == axis))[lines.box]
            line, share, _ = Hits.joined(hits)
            numbers = (is_chosen.cumsum() - 1)[line[is_chosen[line]]]
            points = self._on_stretches(
                lines.where(is_chosen), axis, numbers, share[is_chosen[line]]
            )
            parts.append(points.where(self._contains(points.x)))
        found = CutPoints.joined(parts)
        return found.where(np.argsort(found.box, kind="stable"))

    def on(self, number: int) -> CutPoints:
        """Return the rule on the part of the boundary that the domain's surface of a
        number gives.
        """
        points = self._on_surface(number)
        unit = self._domain.box.to_unit(torch.from_numpy(points.x))
        is_border = self._domain.borders(
            self._surfaces[number], unit, torch.from_numpy(points.normal)
        )
        return points.where(is_border.numpy())

    def between_regions(self) -> CutPoints:
        """Return the rule on the interfaces. Its normals point out of the later region."""
        domain = self._domain
        parts = [self._corners(np.zeros(0, int))]
        number = len(domain.surfaces)
        for region, surfaces in enumerate(domain.region_surfaces, start=1):
            for surface in surfaces:
                points = self._on_surface(number)
                inner = points.x - domain.aside * points.normal
                outer = points.x + domain.aside * points.normal
                is_between = (domain.region_at(inner) == region) & (
                    domain.region_at(outer) < region
                )
                is_between &= self._contains(inner) & self._contains(outer)
                is_between &= surface.owns(torch.from_numpy(inner), torch.from_numpy(outer)).numpy()
                parts.append(points.where(is_between))
                number += 1
        return CutPoints.joined(parts)

    def on_plane(self, axis: int, position: float) -> CutPoints:
        """Return the rule on a plane between the boxes, at a position in the unit box."""
        box = self._domain.box
        height = box.lower[axis] + position * box.sides[axis]
        is_below = np.abs(self._upper[:, axis] - height) <= self._overhang[axis]
        whole = self._corners(np.setdiff1d(np.flatnonzero(is_below), self._near))
        for other in np.delete(np.arange(box.dim), axis).tolist():
            whole = self._on_stretches(whole, other, np.zeros(0, int), np.zeros(0))
        lines = self._lines[axis]
        points = CutPoints.joined([whole, lines.where(is_below[lines.box])])
        points.x[:, axis] = height
        points.normal[:, axis] = 1.0
        aside = self._domain.aside * points.normal
        return points.where(self._contains(points.x - aside) & self._contains(points.x + aside))

    def _on_surface(self, number: int) -> CutPoints:
        """Return the rule on all of a surface. A point belongs to the box on its inner side."""
        parts = []
        for axis, (lines, hits) in enumerate(zip(self._lines, self._hits)):
            line, share, normal = hits[number]
            x, weights, box, _ = lines.where(line)
            lower = self._lower[box, axis]
            upper = self._upper[box, axis]
            x[:, axis] += share * (upper - lower)
            inner = x[:, axis] - np.sign(normal[:, axis]) * self._overhang[axis] / 2
            is_kept = (lower <= inner) & (inner < upper) & (np.abs(normal[:, axis]) > GRAZING)
            parts.append(
                CutPoints(x, weights * np.abs(normal[:, axis]), box, normal).where(is_kept)
            )
        return CutPoints.joined(parts)

    def _contains(self, x: np.ndarray) -> np.ndarray:
        return self._domain.contains(self._domain.box.to_unit(torch.from_numpy(x))).numpy()

    def _corners(self, boxes: np.ndarray) -> CutPoints:
        """Return the lower corner of each of these boxes, from which its rule is built axis by
        axis.
        """
        lower = self._lower[boxes]
        return CutPoints(lower, np.ones(len(boxes)), boxes, np.zeros(lower.shape))

    def _lines_along(self, last: int) -> CutPoints:
        """Return the starts of the lines along one axis, in the boxes that are near a surface."""
        widths = self._upper - self._lower
        axes = [*(axis for axis in range(widths.shape[1]) if axis != last), last]
        points = self._corners(self._near)
        for level, axis in enumerate(axes[:-1]):
            # A surface leaves what is left of a box through the edges that run along this axis.
            cuts = [self._knots_on(points, axis)]
            later = axes[level + 1 :]
            for corner in itertools.product((SLIVER / 10, 1 - SLIVER / 10), repeat=len(later)):
                starts = points.x.copy()
                starts[:, later] += corner * widths[points.box][:, later]
                cuts += [hits[:2] for hits in self._hits_of(points._replace(x=starts), axis)]
            points = self._on_stretches(points, axis, *map(np.concatenate, zip(*cuts)))
        return points

    def _hits_of(self, lines: CutPoints, axis: int) -> list[Hits]:
        """Return for each surface where it cuts the lines through their boxes along an axis."""
        widths = (self._upper - self._lower)[lines.box, axis]
        overhang = self._overhang[axis]
        starts = lines.x.copy()
        starts[:, axis] -= overhang
        steps = np.zeros(starts.shape)
        steps[:, axis] = widths + 2 * overhang

        found = []
        for surface, is_near in zip(self._surfaces, self._is_near):
            some = np.flatnonzero(is_near[lines.box])
            if not len(some):
                found.append(Hits.none(starts.shape[1]))
                continue
            line, share, normal = surface.hits(starts[some], steps[some])
            line = some[line]
            found.append(Hits(line, (share * steps[line, axis] - overhang) / widths[line], normal))
        return found

    @cached_property
    def _knots_in_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a box near a surface and a knot that meets it, with the
        knot's ends.
        """
        knots = self._domain.knots
        index = BoxIndex(knots[:, 0] - self._overhang, knots[:, 1] + self._overhang)
        box, knot = index.pairs(self._lower[self._near], self._upper[self._near])
        return self._near[box], knots[knot]

    def _knots_on(self, points: CutPoints, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where knots cut the lines from some points, as the line and the share of it."""
        box, ends = self._knots_in_boxes
        box = box.repeat(2)
        lower = self._lower[box, axis]
        shares = (ends[:, :, axis].ravel() - lower) / (self._upper[box, axis] - lower)
        is_within = (shares > SLIVER) & (shares < 1 - SLIVER)
        places = np.unique(box[is_within] + shares[is_within])
        counts = np.bincount(places.astype(int), minlength=len(self._lower))
        firsts = counts.cumsum() - counts

        # Of too many, the first, the last, and some at even steps between them are taken.
        taken = np.minimum(counts, MOST_KNOTS[self._lower.shape[1] - 1])[points.box]
        line = np.arange(len(taken)).repeat(taken)
        rank = np.arange(len(line)) - (taken.cumsum() - taken)[line]
        own = points.box[line]
        chosen = firsts[own] + rank * (counts[own] - 1) // (taken[line] - 1).clip(1)
        return line, places[chosen] - own

    def _on_stretches(
        self, points: CutPoints, axis: int, line: np.ndarray, cuts: np.ndarray
    ) -> CutPoints:
        """Put points on the lines from these ones along an axis, between the `cuts` of each."""
        every = np.arange(len(points.x))
        line = np.concatenate([every, every, line])
        cuts = np.concatenate([np.zeros(len(every)), np.ones(len(every)), cuts.clip(0, 1)])
        by_place = np.lexsort((cuts, line))
        line = line[by_place]
        cuts = cuts[by_place]
        is_stretch = (np.diff(line) == 0) & (np.diff(cuts) > SLIVER)
        line = line[:-1][is_stretch]
        starts = cuts[:-1][is_stretch]
        lengths = np.diff(cuts)[is_stretch]

        # A short stretch needs fewer points.
        fewest = max(self._order - 2, min(self._order, 2))
        counts = np.ceil(self._order * np.sqrt(lengths) - 1e-9).clip(fewest).astype(int)
        parts = [points.where(every[:0])]
        for count in np.unique(counts).tolist():
            own = counts == count
            nodes, shares = self._nodes(count, int(own.sum()))
            x, weights, box, normal = points.where(line[own].repeat(count))
            widths = self._upper[box, axis] - self._lower[box, axis]
            x[:, axis] += widths * (starts[own, None] + lengths[own, None] * nodes).ravel()
            weights = weights * widths * np.outer(lengths[own], shares).ravel()
            parts.append(CutPoints(x, weights, box, normal))
        return CutPoints.joined(parts)

    def _nodes(self, count: int, stretches: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places from 0 to 1 of so many points on each stretch, and their weights."""
        if self._random:
            drawn = (np.arange(count) + self._random.random((stretches, count))) / count
            return drawn, np.full(count, 1 / count)
        return np.array(gauss_nodes(count)), gauss_weights(count)

"""Where a problem lives: a shape less named cut-outs, its regions, and perhaps a span of time."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.problem.geometry.box import Box, Face
from oga_ray.problem.geometry.cuboid import Cuboid, Flat
from oga_ray.problem.geometry.reading import shape_in, stored_shape
from oga_ray.problem.geometry.shape import Corners, Shape, Sphere
from oga_ray.problem.geometry.surface import Surface
from oga_ray.problem.tables.variables import Variables

PROBES = 4096  # The fixed points at which data are tried. Stored run ids depend on this number.
# The share of a side by which a point may be off after it was printed with six digits.
PRINTED = 5e-6
STEP = 1e-9  # The step from a surface to either side of it, as a share of the box's sides.
ON_REGION = 1e-12  # A region has the points within this share of the domain's size from it.
MOST_PROBINGS = 4  # How often the fixed points are made four times as many to find a thin domain.


@lru_cache(maxsize=4)
def fixed_numbers(rows: int, count: int = PROBES) -> Tensor:
    """Return fixed numbers (rows, count) that are uniform in (0, 1).

    Run ids depend on them, and the stream of RandomState never changes.
    """
    return torch.from_numpy(np.random.RandomState(0).random_sample((rows, count)))


@dataclass(frozen=True)
class Domain:
    """The `outer` shape less the `holes`, times the span of `time`.

    For an ODE, that shape has no axes.
    """

    outer: Shape
    holes: tuple[tuple[str, Shape], ...] = ()
    time: Box | None = None
    axes: tuple[str, ...] = ()  # The user's names for those of space.
    regions: tuple[tuple[str, Shape], ...] = ()  # Later ones lie over earlier ones.
    is_axisymmetric: bool = False  # Whether it is turned about the line where its first axis is 0.

    def backwards(self) -> "Domain":
        """Return the domain of a problem that is solved from its last time to its first."""
        return replace(self, time=self.time and replace(self.time, is_backward=True))

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Domain":
        """Make the domain that `all_facts` describes, without its axes' names and
        time's direction.
        """
        intervals = list(facts["domain"])
        time = None
        if facts.get("timed"):
            time = Cuboid.from_facts([intervals.pop()]).hull
        outer = stored_shape(facts) or Cuboid.from_facts(intervals)
        holes = tuple((name, shape_in(own)) for name, own in facts.get("without", {}).items())
        regions = tuple((name, shape_in(own)) for name, own in facts.get("regions", ()))
        return cls(outer, holes, time, (), regions, facts.get("axisymmetric", False))

    def variables(self, outputs: tuple[str, ...]) -> Variables:
        """Return the names of its axes, for a network with these outputs."""
        usual = Variables.coordinates(self.space, timed=bool(self.time))
        return Variables((*self.axes, *usual.inputs[len(self.axes) :]), usual.per_day, outputs)

    def facts(self) -> dict[str, Any]:
        """Describe what `box` does not say of the domain, as plain data for ids and stored
        networks.
        """
        facts: dict[str, Any] = {}
        if self.outer.KEY != Cuboid.KEY:
            facts[self.outer.KEY] = self.outer.facts()
        if self.holes:
            facts["without"] = {name: {shape.KEY: shape.facts()} for name, shape in self.holes}
        if self.regions:
            facts["regions"] = [[name, {shape.KEY: shape.facts()}] for name, shape in self.regions]
        if self.is_axisymmetric:
            facts["axisymmetric"] = True
        if self.axes:
            facts["axes"] = list(self.axes)
        if self.time:
            facts["timed"] = True
        if self.box.is_backward:
            facts["backward"] = True
        return facts

    def all_facts(self) -> dict[str, Any]:
        """Describe the whole domain as plain data, for stored networks."""
        ends = [
            [float(lower), float(upper)] for lower, upper in zip(self.box.lower, self.box.upper)
        ]
        return {"domain": ends, **self.facts()}

    @cached_property
    def box(self) -> Box:
        """The box around the domain, with time as the last axis.

        The solver works in its unit coordinates.
        """
        return self.outer.hull.times(self.time)

    @property
    def space(self) -> int:
        """Return the number of axes of space."""
        return self.outer.dim

    @cached_property
    def in_space(self) -> "Domain":
        """The domain without its span of time."""
        return replace(self, time=None) if self.time else self

    @property
    def is_box(self) -> bool:
        """Return whether the domain is all of its box."""
        return not self.holes and self.outer.fills_hull

    @property
    def suits_ridges(self) -> bool:
        """Whether it is made of boxes and balls alone, with no regions and plain coordinates."""
        is_plain = not (self.regions or self.is_axisymmetric)
        return is_plain and all(shape.SUITS_RIDGES for shape in self.shapes)

    @property
    def beyond_ridges(self) -> str | None:
        """Say what keeps ridges from serving the domain, or return None.

        In many dimensions they have no rule that would have to be cut to a shape.
        """
        if self.regions:
            return "a problem with regions"
        if self.is_axisymmetric:
            return "an axisymmetric problem"
        if self.suits_ridges or self.space > 3:
            return None
        return "a shape other than boxes and balls"

    @cached_property
    def knots(self) -> np.ndarray:
        """The `knots` of all its shapes and regions."""
        shapes = [*self.shapes, *(shape for _, shape in self.regions)]
        return np.concatenate([shape.knots() for shape in shapes])

    @cached_property
    def region_surfaces(self) -> list[list[Surface]]:
        """The surfaces of each region, whose normals point out of it."""
        return [shape.surfaces(self.box, self.axes, name, None) for name, shape in self.regions]

    @property
    def size(self) -> float:
        """The longest side in space."""
        return max(self.outer.hull.sides)

    @property
    def aside(self) -> float:
        """The distance from an interface at which a point is clearly in one of its regions."""
        return STEP * self.size

    def region_at(self, x: np.ndarray, slack: float = ON_REGION) -> np.ndarray:
        """Return the number of each point's region, from 1 on, or 0 for a point in none.

        A region also has the points within a `slack` share of the domain's size from it.
        """
        found = np.zeros(len(x), int)
        reach = slack * self.size
        for number, (_, shape) in enumerate(self.regions, start=1):
            hull = shape.hull
            margin = 2 * reach
            is_in_hull = (x >= np.subtract(hull.lower, margin)) & (x <= np.add(hull.upper, margin))
            near = np.flatnonzero(is_in_hull.all(1))
            is_inside = shape.side(torch.from_numpy(x[near])).numpy() > 0
            is_inside[~is_inside] = shape.depth(torch.from_numpy(x[near[~is_inside]])) >= -reach
            found[near[is_inside]] = number
        return found

    def region_around(self, x: np.ndarray) -> np.ndarray:
        """Return the regions of points that may lie a little outside the domain, as printed ones
        do.
        """
        found = self.region_at(x)
        in_none = np.flatnonzero(found == 0)
        outside = in_none[~self._contains(torch.from_numpy(x[in_none]), len(self.holes)).numpy()]
        found[outside] = self.region_at(x[outside], 2 * PRINTED)
        return found

    def depth_in(self, x: Tensor, regions: np.ndarray) -> np.ndarray:
        """Return how far each point lies within the region of its number, at least."""
        found = np.full(len(x), np.inf)
        for number, (_, shape) in enumerate(self.regions, start=1):
            own = np.flatnonzero(regions <= number)
            depths = shape.depth(x[own]).numpy()
            found[own] = np.minimum(found[own], np.where(regions[own] == number, depths, -depths))
        return found

    def swept(self, x: np.ndarray) -> np.ndarray | float:
        """Return the factor on volumes and areas at some points, which is 2πr about an axis."""
        return math.tau * x[:, 0] if self.is_axisymmetric else 1.0

    @property
    def is_curved(self) -> bool:
        """Return whether some of the boundary is not perpendicular to an axis."""
        return any(shape.is_curved for shape in self.shapes)

    @property
    def spheres(self) -> list[Sphere]:
        """Return the spheres on which parts of the boundary lie."""
        return [sphere for shape in self.shapes for sphere in shape.spheres]

    def unit_planes(self, shape: Shape) -> list[tuple[int, float]]:
        """Return the `planes` of one of the shapes, with their positions in the unit box."""
        box = self.box
        return [(axis, (at - box.lower[axis]) / box.sides[axis]) for axis, at in shape.planes]

    @property
    def shapes(self) -> list[Shape]:
        return [self.outer, *(shape for _, shape in self.holes)]

    def depth(self, x: Tensor) -> Tensor:
        """Return how far inside each point (m, dim) lies. It is negative outside.

        It is never more than the distance to the boundary.
        """
        return self._depths(x).amin(0)

    def _depths(self, x: Tensor) -> Tensor:
        """Return how far each point lies within the outer shape, and outside each cut-out, with a
        row for each shape.
        """
        return torch.stack([self.outer.depth(x), *(-shape.depth(x) for _, shape in self.holes)])

    def contains(self, unit: Tensor) -> Tensor:
        """Return which of these points (dim, m) of the unit box lie in the domain."""
        return self._contains(self.box.from_unit(unit), len(self.holes))

    def meets(self, lower: Corners, upper: Corners) -> np.ndarray:
        """Return which boxes in space may have points in the domain.

        No single shape excludes them.
        """
        is_met = self.outer.meets(lower, upper)
        for _, hole in self.holes:
            is_met = is_met & ~hole.holds(lower, upper)
        return is_met

    def _contains(self, x: Tensor, count: int) -> Tensor:
        """Return which points (m, dim) lie in the outer shape, and in none of the first `count`
        cut-outs.
        """
        found = self.outer.side(x) >= 0
        if count and len(x):
            # Points on one surface are near few cut-outs. Asking all would make a statement
            # quadratic in their number.
            lowest, highest = (end.cpu().numpy() for end in x[:, : self.space].aminmax(dim=0))
            hulls = self._hulls[:count]
            is_apart = ((hulls[:, 0] > highest) | (hulls[:, 1] < lowest)).any(1)
            for index in np.flatnonzero(~is_apart):
                found &= self.holes[index][1].side(x) <= 0
        return found

    @cached_property
    def _hulls(self) -> np.ndarray:
        """Return the lower and the upper corner of the box around each cut-out."""
        return np.array([(shape.hull.lower, shape.hull.upper) for _, shape in self.holes])

    def closure_contains(self, x: Tensor, slack: float) -> Tensor:
        """Return which points lie in the domain, or within `slack` sides of it.

        A cut-out's face that is flush with an outer face has no domain beside it, and does not
        count.
        """
        reach = slack * min(self.box.sides[: self.space])
        depths = self._depths(x)
        found = depths.amin(0) >= -reach
        # Where two surfaces are near, there may be no domain between them.
        doubtful = (found & ((depths <= reach).sum(0) > 1)).nonzero()[:, 0]
        found[doubtful] = False
        for direction in 2 * fixed_numbers(64, self.box.dim) - 1:
            if not len(doubtful):
                break
            is_beside = self.depth(x[doubtful] + 100 * reach * direction) > 0
            found[doubtful[is_beside]] = True
            doubtful = doubtful[~is_beside]
        return found

    def includes(self, x: Tensor) -> Tensor:
        """Return which points (m, dim) lie inside or on the boundary, as far as printed digits can
        say.
        """
        in_box = ((self.box.to_unit(x) - 0.5).abs() <= 0.5 + PRINTED).all(0)
        if self.is_box:
            return in_box
        nearest = x.clamp(x.new_tensor(self.box.lower), x.new_tensor(self.box.upper))
        return in_box & self.closure_contains(nearest, PRINTED)

    def spread(self, uniform: Tensor) -> Tensor:
        """Map even numbers (dim + 1, m) to points (dim, m) of the unit box, even in the outer
        shape.
        """
        return self.outer.spread(uniform)

    @property
    def outer_share(self) -> float:
        """The share of the box's volume that the outer shape fills."""
        return self.outer.volume / self.outer.hull.volume

    @cached_property
    def share(self) -> float:
        """Estimate the share of the outer shape's `volume` that belongs to the domain."""
        if self._fills_outer:
            return 1.0
        return float(self._candidates[1].double().mean())

    @property
    def _fills_outer(self) -> bool:
        """Whether all points that the outer shape spreads lie in the domain."""
        return not self.holes and self.outer.FILLS_SPREAD

    @cached_property
    def _candidates(self) -> tuple[Tensor, Tensor]:
        """Fixed points (dim, m) that the outer shape has spread, and which lie in the domain."""
        count = PROBES
        for _ in range(MOST_PROBINGS):
            count *= 4
            unit = self.spread(fixed_numbers(self.box.dim + 1, count))
            is_inside = self.contains(unit)
            if self.suits_ridges or is_inside.sum() > PROBES / 16:
                break
        return unit, is_inside

    @property
    def volume(self) -> float:
        """The volume, which with cut-outs is only as exact as `share`."""
        return self.box.volume * self.outer_share * self.share

    def probes(self) -> Tensor:
        """Return fixed points (PROBES, dim) inside the domain."""
        if self._fills_outer:  # A copy, as the numbers are cached.
            return self.box.from_unit(self.spread(fixed_numbers(self.box.dim + 1).clone()))
        unit, is_inside = self._candidates
        unit = unit[:, is_inside]
        return self.box.from_unit(unit[:, torch.arange(PROBES, device="cpu") % unit.shape[1]])

    @cached_property
    def surfaces(self) -> list[Surface]:
        """Return the surfaces of all shapes. Some of each may be cut away."""
        surfaces = self.outer.surfaces(self.box, self.axes, None, None)
        for hole, (name, shape) in enumerate(self.holes):
            surfaces += shape.surfaces(self.box, self.axes, name, hole)
        return surfaces

    @cached_property
    def start(self) -> Surface:
        """The first time, as a face of the box."""
        return Flat("initial", self.box, Face(self.space, upper=False), self.outer.hull)

    def borders(self, surface: Surface, unit: Tensor, normal: Tensor) -> Tensor:
        """Return which of these points of a surface are on the boundary.

        A shared piece belongs to the first cut-out.
        """
        if self.is_box:
            return torch.ones_like(unit[0], dtype=torch.bool)
        found = self.contains(unit - STEP * normal.T)
        if surface.hole is not None:
            found &= self._contains(self.box.from_unit(unit + STEP * normal.T), surface.hole)
        if (
            not self.suits_ridges and surface != self.start
        ):  # Then a surface can also lie within the domain.
            inner = self.box.from_unit(unit - STEP * normal.T)
            outer = self.box.from_unit(unit + STEP * normal.T)
            found &= surface.owns(inner, outer) & ~self._contains(outer, len(self.holes))
        return found

    def surfaces_through(self, unit: np.ndarray) -> list[Surface]:
        """Return the surfaces on which a point of the unit box lies, as far as printed digits can
        say.
        """
        found = []
        for surface in self.surfaces:
            moved, _ = surface.project(unit[None])
            if np.abs(moved - unit).max() <= PRINTED:
                found.append(surface)
        return found

    def onto_boundary(self, unit: np.ndarray) -> np.ndarray:
        """Move points (m, dim) of the unit box to the nearest surface that has the domain beside
        it.

        A point for which none is found becomes NaN.
        """
        found = np.full(unit.shape, np.nan)
        nearest = np.full(len(unit), np.inf)
        for surface in self.surfaces:
            moved, _ = surface.project(unit)
            distances = np.linalg.norm((moved - unit) * self.box.sides, axis=1)
            better = np.flatnonzero(distances < nearest)
            better = better[
                self.includes(self.box.from_unit(torch.from_numpy(moved[better].T))).numpy()
            ]
            found[better] = moved[better]
            nearest[better] = distances[better]
        return found

    def touches(self, surface: Surface) -> bool:
        """Return whether any of a surface is on the boundary."""
        own = scattered_over(surface.window, PROBES)
        return bool(
            np.all(np.diff(surface.window, axis=0) > 0)
            and self.borders(surface, *surface.at(own)).any()
        )


def scattered_over(window: np.ndarray, count: int) -> Tensor:
    """Return fixed points (dim, count) that are evenly spread between the two rows of `window`."""
    lower, upper = torch.tensor(window, device="cpu")[:, :, None]
    return torch.lerp(lower, upper, fixed_numbers(window.shape[1], count))


def stored_domain_of(facts: Mapping[str, Any]) -> Domain:
    """Return the domain that stored facts describe. Its indexes are built once for many calls."""
    return _from_json(json.dumps(facts))


@lru_cache(maxsize=8)
def _from_json(text: str) -> Domain:
    return Domain.from_facts(json.loads(text))

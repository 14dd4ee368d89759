"""Where a problem lives: a box or a ball, less named boxes and balls, and perhaps for a span of time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.keys import read_table
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.geometry.box import MAX_DIM, Box, Face
from oga_ray.problem.geometry.surfaces import Flat, Round, Surface
from oga_ray.problem.tables.variables import Variables
from oga_ray.settings import whole_number

Shape = Box | Ball
PROBES = 4096  # Stored run ids depend on it.
MOST_HOLES = 1000
LEAST_SHARE = 1 / 500  # Of the outer shape. Points are found by rejection.
PRINTED = 5e-6  # Of a side: how far off a point may be that was printed with six digits.
STEP = 1e-9  # Of the sides: from a surface to either side of it.


@lru_cache(maxsize=4)
def fixed_numbers(rows: int, count: int = PROBES) -> Tensor:
    """Numbers (rows, count), uniform in (0, 1). Run ids depend on them, and RandomState's stream never changes."""
    return torch.from_numpy(np.random.RandomState(0).random_sample((rows, count)))


def hull_of(shape: Shape) -> Box:
    return shape.hull if isinstance(shape, Ball) else shape


@dataclass(frozen=True)
class Domain:
    """The `outer` shape less the `holes`, times the span of `time`. For an ODE, that shape has no axes."""

    outer: Shape
    holes: tuple[tuple[str, Shape], ...] = ()
    time: Box | None = None
    axes: tuple[str, ...] = ()  # The user's names for those of space.

    @classmethod
    def read(cls, given: object, dim: int | None, time: object, label: str, scope: Scope) -> "Domain":
        if given is None and time is None:
            raise InputError(f"{label}: domain: is missing; only ordinary differential equations have `time` alone")
        if dim is not None:
            whole_number("dim", dim, 1, MAX_DIM)
        if time is not None and np.array(time, dtype=object).shape != (2,):
            raise InputError(f"{label}: time: must be [first, last], not {time!r}")
        span = None if time is None else Box.read(time, 1, f"{label}: time", scope)
        label = f"{label}: domain"
        if given is None and dim is not None:
            raise CombinationError(f"{label}: is missing, but dim is {dim}")
        if not isinstance(given, Mapping):
            return cls(Box((), ()) if given is None else Box.read(given, dim, label, scope), (), span, scope.axes)
        table = read_table(given, ("box", "ball", "without"), label)
        cut_outs = read_table(table.pop("without", {}), None, f"{label}.without")
        if len(cut_outs) > MOST_HOLES:
            raise InputError(f"{label}.without: has {len(cut_outs)} cut-outs, and the limit is {MOST_HOLES}")
        outer = _read_shape(table, dim, label, scope)
        for name in cut_outs:
            if Face.named(name, scope.axes) or name in ("default", "sphere", "initial"):
                raise InputError(f"{label}.without.{name}: this name already has a meaning in `boundary`")
        holes = ((n, _read_shape(s, outer.dim, f"{label}.without.{n}", scope)) for n, s in cut_outs.items())
        domain = cls(outer, tuple(holes), span, scope.axes)
        if len(scope.axes) in (0, outer.dim):  # Or else the names are refused.
            domain._check(label)
        return domain

    def backwards(self) -> "Domain":
        """The same, for a problem that is solved from its last time to its first."""
        return replace(self, time=self.time and replace(self.time, is_backward=True))

    def _check(self, label: str) -> None:
        if self.holes and self.share < LEAST_SHARE:
            left = "nothing" if self.share == 0 else f"less than {LEAST_SHARE:.1%}"
            raise InputError(f"{label}: is empty: the cut-outs leave {left} of it")
        for name, _ in self.holes:
            if not any(self.touches(surface) for surface in self.surfaces if surface.name == name):
                raise InputError(f"{label}.without.{name}: misses the domain, or lies within other cut-outs")

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Domain":
        """The domain that `all_facts` describes, without the names of its axes and the direction of its time."""
        box = Box(*zip(*facts["domain"]))
        space = box.dim - bool(facts.get("timed"))
        time = Box(box.lower[space:], box.upper[space:]) if space < box.dim else None
        outer = _shape_from(facts) if "ball" in facts else Box(box.lower[:space], box.upper[:space])
        return cls(outer, tuple((name, _shape_from(each)) for name, each in facts.get("without", {}).items()), time)

    def variables(self, outputs: tuple[str, ...]) -> Variables:
        """The names of its axes, for a network with these outputs."""
        usual = Variables.coordinates(self.space, timed=bool(self.time))
        return Variables((*self.axes, *usual.inputs[len(self.axes) :]), usual.per_day, outputs)

    def facts(self) -> dict[str, Any]:
        """What `box` does not say of the domain, as plain data for ids and stored networks."""
        facts = _shape_facts(self.outer) if isinstance(self.outer, Ball) else {}
        facts |= {"without": {name: _shape_facts(shape) for name, shape in self.holes}} if self.holes else {}
        facts |= {"axes": list(self.axes)} if self.axes else {}
        return facts | ({"timed": True} if self.time else {}) | ({"backward": True} if self.box.is_backward else {})

    def all_facts(self) -> dict[str, Any]:
        """The whole domain as plain data, for stored networks."""
        ends = [[float(lower), float(upper)] for lower, upper in zip(self.box.lower, self.box.upper)]
        return {"domain": ends, **self.facts()}

    @cached_property
    def box(self) -> Box:
        """The box around the domain, with time as the last axis. The solver works in its unit coordinates."""
        return hull_of(self.outer).times(self.time)

    @property
    def space(self) -> int:
        return self.outer.dim

    @property
    def is_box(self) -> bool:
        return not self.holes and (isinstance(self.outer, Box) or self.space == 1)

    @property
    def shapes(self) -> list[Shape]:
        return [self.outer, *(shape for _, shape in self.holes)]

    def depth(self, x: Tensor) -> Tensor:
        """How far inside each point (m, dim) lies, negative outside. It is never more than the distance to the
        boundary.
        """
        return self._depths(x).amin(0)

    def _depths(self, x: Tensor) -> Tensor:
        """How far each point lies within the outer shape, and outside each cut-out, with a row for each shape."""
        return torch.stack([self.outer.depth(x), *(-shape.depth(x) for _, shape in self.holes)])

    def contains(self, unit: Tensor) -> Tensor:
        """Which of these points (dim, m) of the unit box lie in the domain."""
        return self._contains(self.box.from_unit(unit), len(self.holes))

    def _contains(self, x: Tensor, count: int) -> Tensor:
        """Which points (m, dim) lie in the outer shape, and in none of the first `count` cut-outs."""
        found = self.outer.depth(x) >= 0
        if count and len(x):
            # Points on one surface are near few cut-outs. Asking all would make a statement quadratic in their number.
            lowest, highest = (end.cpu().numpy() for end in x[:, : self.space].aminmax(dim=0))
            hulls = self._hulls[:count]
            is_apart = ((hulls[:, 0] > highest) | (hulls[:, 1] < lowest)).any(1)
            for index in np.flatnonzero(~is_apart):
                found &= self.holes[index][1].depth(x) <= 0
        return found

    @cached_property
    def _hulls(self) -> np.ndarray:
        """The lower and the upper corner of the box around each cut-out."""
        return np.array([(hull.lower, hull.upper) for hull in (hull_of(shape) for _, shape in self.holes)])

    def closure_contains(self, x: Tensor, slack: float) -> Tensor:
        """Which points lie within `slack` sides of the domain. A cut-out's face that is flush with the outer one does
        not.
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
        """Which points (m, dim) lie inside or on the boundary, as far as printed digits can say."""
        in_box = ((self.box.to_unit(x) - 0.5).abs() <= 0.5 + PRINTED).all(0)
        if self.is_box:
            return in_box
        nearest = x.clamp(x.new_tensor(self.box.lower), x.new_tensor(self.box.upper))
        return in_box & self.closure_contains(nearest, PRINTED)

    def spread(self, uniform: Tensor) -> Tensor:
        """From even numbers (dim + 1, m) to unit-box coordinates (dim, m) that are even in the outer shape."""
        if isinstance(self.outer, Box) or self.space == 1:
            return uniform[:-1]
        inside = self.outer.directions(uniform[: self.outer.angles]) * uniform[-1] ** (1 / self.space)
        return torch.cat([(1 + inside) / 2, uniform[self.space : -1]])

    @property
    def outer_share(self) -> float:
        """The share of the box's volume that the outer shape fills."""
        return self.outer.volume / hull_of(self.outer).volume

    @cached_property
    def share(self) -> float:
        """About what the cut-outs leave of the outer shape."""
        if not self.holes:
            return 1.0
        return float(self._is_left.double().mean())

    @cached_property
    def _is_left(self) -> Tensor:
        """Which of some fixed points in the outer shape lie in no cut-out."""
        return self.contains(self.spread(fixed_numbers(self.box.dim + 1, 4 * PROBES)))

    @property
    def volume(self) -> float:
        """The volume, which with cut-outs is only as exact as `share`."""
        return self.box.volume * self.outer_share * self.share

    def probes(self) -> Tensor:
        """Fixed points (PROBES, dim) inside."""
        if not self.holes:  # A copy, as the numbers are cached.
            return self.box.from_unit(self.spread(fixed_numbers(self.box.dim + 1).clone()))
        unit = self.spread(fixed_numbers(self.box.dim + 1, 4 * PROBES))[:, self._is_left]
        return self.box.from_unit(unit[:, torch.arange(PROBES, device="cpu") % unit.shape[1]])

    @cached_property
    def surfaces(self) -> list[Surface]:
        """The faces and spheres of all shapes. Some of each may be cut away."""
        surfaces: list[Surface] = []
        for hole, (name, shape) in [(None, ("sphere", self.outer)), *enumerate(self.holes)]:
            if isinstance(shape, Ball) and self.space > 1:
                surfaces.append(Round(name, self.box, shape, hole))
                continue
            hull = hull_of(shape)
            is_named = hole is not None or isinstance(shape, Ball)
            names = (name if is_named else face.name(self.axes) for face in hull.faces)
            surfaces += [Flat(own, self.box, face, hull, hole) for own, face in zip(names, hull.faces)]
        return surfaces

    @cached_property
    def start(self) -> Flat:
        """The first time, as a face of the box."""
        return Flat("initial", self.box, Face(self.space, upper=False), hull_of(self.outer))

    def borders(self, surface: Surface, unit: Tensor, normal: Tensor) -> Tensor:
        """Which of these points of a surface are on the boundary. A shared piece belongs to the first cut-out."""
        if self.is_box:
            return torch.ones_like(unit[0], dtype=torch.bool)
        found = self.contains(unit - STEP * normal.T)
        if surface.hole is not None:
            found &= self._contains(self.box.from_unit(unit + STEP * normal.T), surface.hole)
        return found

    def touches(self, surface: Surface) -> bool:
        """Whether any of a surface is on the boundary."""
        own = scattered_over(surface.window, PROBES)
        return bool(np.all(np.diff(surface.window, axis=0) > 0) and self.borders(surface, *surface.at(own)).any())


def scattered_over(window: np.ndarray, count: int) -> Tensor:
    """Fixed points (dim, count), evenly spread between the two rows of `window`."""
    lower, upper = torch.from_numpy(window)[:, :, None]
    return torch.lerp(lower, upper, fixed_numbers(window.shape[1], count))


def _read_shape(table: object, dim: int | None, label: str, scope: Scope) -> Shape:
    table = read_table(table, ("box", "ball"), label)
    if len(table) != 1:
        raise InputError(f"{label}: needs either a box or a ball")
    ((kind, given),) = table.items()
    return (Box.read if kind == "box" else Ball.read)(given, dim, f"{label}.{kind}", scope)


def _shape_facts(shape: Shape) -> dict[str, Any]:
    if isinstance(shape, Ball):
        return {"ball": {"centre": list(shape.centre), "radius": shape.radius}}
    return {"box": [[lower + 0.0, upper + 0.0] for lower, upper in zip(shape.lower, shape.upper)]}


def _shape_from(facts: Mapping[str, Any]) -> Shape:
    ball = facts.get("ball")
    return Ball(tuple(ball["centre"]), ball["radius"]) if ball else Box(*zip(*facts["box"]))

"""The boundary, cut into parts that have one condition each. The first time is such a part too."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.geometry.box import Face
from oga_ray.problem.geometry.domain import PROBES, Domain, fixed_numbers, scattered_over
from oga_ray.problem.geometry.sheet import ON_BOX
from oga_ray.problem.geometry.surface import Surface
from oga_ray.problem.statement.conditions import Condition, read_conditions

# The fixed points on each part of the boundary. Stored run ids depend on this number.
BOUNDARY_PROBES = PROBES // 16
# The points at which a `where` is tried. A piece that none of them hits is refused.
WHERE_PROBES = 1 << 16


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """The piece of a surface on which a condition holds."""

    domain: Domain
    surface: Surface
    condition: Condition
    rivals: tuple[Field, ...] = ()  # The `where` of each condition that goes before.
    share: float = 1.0  # About how much of its window it fills.
    # Some of its points in the surface's coordinates, unless it is the whole surface.
    found: Tensor | None = None

    @property
    def name(self) -> str:
        return self.surface.name

    @property
    def is_initial(self) -> bool:
        """Whether this is the first time, and no boundary in space."""
        return self.surface == self.domain.start

    @property
    def face(self) -> Face | None:
        return self.surface.face

    @property
    def area(self) -> float:
        return self.surface.area * float(np.diff(self.surface.window, axis=0).prod()) * self.share

    def holds(self, own: Tensor) -> Tensor:
        """Return which of these points, in the surface's own coordinates, belong to this part."""
        return self.holds_at(*self.surface.at(own))

    def holds_at(self, unit: Tensor, normal: Tensor) -> Tensor:
        """Return which of these points (dim, m) of the surface, in the unit box, belong to this
        part.
        """
        held = self.domain.borders(self.surface, unit, normal)
        x = self.domain.box.from_unit(unit)
        for rival in self.rivals:
            held &= rival.unchecked(x) == 0
        return held & (self.condition.where.unchecked(x) != 0) if self.condition.where else held

    def normal(self, x: Tensor) -> Tensor:
        """Return the outward normals at points (m, dim) of a flat part."""
        return self.surface.at(x.new_zeros(x.shape[1] - 1, len(x)))[1]

    def probes(self) -> tuple[Tensor, Tensor]:
        """Return fixed points (m, dim) on the part, and the normals there."""
        own = self.found
        box = self.domain.box
        if own is None and self.face:
            own = fixed_numbers(box.dim + 1)[self.surface.axes, :BOUNDARY_PROBES]
        unit, normal = self.surface.at(
            scattered_over(self.surface.window, BOUNDARY_PROBES) if own is None else own
        )
        return box.from_unit(unit), normal


def read_boundary(
    boundary: object, domain: Domain, label: str, scope: Scope, is_free: bool
) -> list[BoundaryPart]:
    """Read the user's `boundary` table as parts.

    Of two periodic faces, only the lower one is listed.

    If it `is_free`, then without a default what the table leaves out has no condition.
    """
    if boundary and not domain.space:
        raise InputError(
            f"{label}: there is none without a `domain`; "
            "values at both ends need one, and no `time`"
        )
    given = _by_part(boundary, domain, label, scope)
    if is_free:
        given.setdefault("default", [Condition("free", f"{label}.default")])
    _pair_periodic(given, domain, label)
    parts = []
    missing = []
    for surface in domain.surfaces:
        if _is_axis(surface, domain) and surface.name not in given:
            continue
        if domain.is_box or domain.touches(surface):
            own, gap = _split(
                domain, surface, [*given.get(surface.name, ()), *given.get("default", ())]
            )
            parts += own
            if gap is not None:
                missing.append(f"{surface.name} at {gap}" if own else surface.name)
    if missing:
        raise InputError(
            f"{label}: no condition on {', '.join(dict.fromkeys(missing))}; "
            "give each one, or a default"
        )
    for name, conditions in given.items():
        for condition in conditions:
            if (name != "default" or condition.where) and all(
                part.condition is not condition for part in parts
            ):
                if condition.where:
                    cause = "`where` is false there, or an earlier condition holds"
                elif len(conditions) > 1:
                    cause = "an earlier condition holds"
                else:
                    cause = "that part is cut away"
                raise InputError(f"{condition.label}: applies nowhere: {cause}")
    kept = (part for part in parts if part.condition.type != "periodic" or _leads_a_pair(part))
    return [replace(part, condition=part.condition.on(part.surface)) for part in kept]


def _is_axis(surface: Surface, domain: Domain) -> bool:
    """Return whether a surface lies on the axis of rotation, where it needs no condition."""
    is_first = surface.name == Face(0, upper=False).name(domain.axes)
    return domain.is_axisymmetric and is_first and domain.box.lower[0] <= ON_BOX * domain.size


def _by_part(
    boundary: object, domain: Domain, label: str, scope: Scope
) -> dict[str, list[Condition]]:
    """Read the conditions for each name in the user's table."""
    names = ["default", *dict.fromkeys(surface.name for surface in domain.surfaces)]
    given = {}
    for written, entry in read_table(boundary or {}, None, label).items():
        face = Face.named(written, domain.axes)
        if face and face.axis >= domain.space and ("sphere" not in names or domain.axes):
            raise CombinationError(
                f"{label}.{written}: this face does not exist in dimension {domain.space}"
            )
        if written in ("t_min", "t_max", "initial"):
            raise InputError(
                f"{label}.{written}: time has no boundary: give `initial` beside `time`"
            )
        name = face.name(domain.axes) if face else written
        if name not in names:
            raise InputError(
                f"{label}: {unknown('face' if domain.is_box else 'part', written, names)}"
            )
        if name in given:
            raise InputError(f"{label}.{written}: the face {name} is given twice")
        given[name] = read_conditions(entry, f"{label}.{written}", scope)
    return given


def _pair_periodic(given: dict[str, list[Condition]], domain: Domain, label: str) -> None:
    """Give each periodic condition to the opposite face too, and check the pairs."""

    def periodic(name: str) -> bool:
        return any(each.type == "periodic" for each in given.get(name, given.get("default", ())))

    for name, conditions in list(given.items()):
        if periodic(name) and (len(conditions) > 1 or conditions[0].where):
            raise InputError(
                f"{label}.{name}: periodic joins two whole faces, so it goes with no `where`"
            )
        if periodic(name) and (face := Face.named(name, domain.axes)):
            given.setdefault(replace(face, upper=not face.upper).name(domain.axes), conditions)
    for surface in domain.surfaces:
        if periodic(surface.name) and not surface.face:
            raise InputError(
                f"{label}: {surface.name} cannot be periodic: only the faces of an outer box can"
            )
        other = surface.face and replace(surface.face, upper=not surface.face.upper).name(
            domain.axes
        )
        if periodic(surface.name) and other and not periodic(other):
            raise InputError(
                f"{label}: {surface.name} is periodic, so {other} can have no other condition"
            )


def _leads_a_pair(part: BoundaryPart) -> bool:
    """Return whether a periodic face is the lower one, which carries the condition of both."""
    assert part.face is not None
    own = scattered_over(part.surface.window, PROBES)
    domain = part.domain
    sides = [side for side in domain.surfaces if side.face and side.face.axis == part.face.axis]
    if not (domain.is_box or torch.equal(*(domain.borders(side, *side.at(own)) for side in sides))):
        raise InputError(
            f"{part.condition.label}: the cut-outs must leave the same of both periodic faces"
        )
    return not part.face.upper


def part_on(domain: Domain, surface: Surface, condition: Condition) -> BoundaryPart:
    """Return the part of a surface that bounds the domain, with this condition."""
    (part,), _ = _split(domain, surface, [condition])
    return part


def _split(
    domain: Domain, surface: Surface, conditions: list[Condition]
) -> tuple[list[BoundaryPart], str | None]:
    """Return the parts of a surface for these conditions, and a place that none of them covers."""
    if domain.is_box and conditions and not conditions[0].where:
        return [BoundaryPart(domain, surface, conditions[0])], None
    has_where = any(condition.where for condition in conditions)
    own = scattered_over(surface.window, WHERE_PROBES if has_where else PROBES)
    if surface == domain.start:  # A ball in many dimensions fills next to nothing of its box.
        own = domain.box.to_unit(domain.probes())[:-1]
    parts = []
    left = domain.borders(surface, *surface.at(own))
    for part in _in_turn(domain, surface, conditions):
        held = part.holds(own)
        if held.any():
            if surface == domain.start:
                share = domain.outer_share * domain.share
            else:
                share = float(held.double().mean())
            parts.append(
                replace(part, share=share, found=own[:, held][:, :BOUNDARY_PROBES].clone())
            )
            left &= ~held
    return parts, domain.box.place(
        tuple(surface.at(own[:, left])[0][:, 0].tolist())
    ) if left.any() else None


def _in_turn(
    domain: Domain, surface: Surface, conditions: list[Condition]
) -> Iterator[BoundaryPart]:
    """Yield a part for each condition, which gives way to the conditions before it."""
    rivals: tuple[Field, ...] = ()
    for condition in conditions:
        yield BoundaryPart(domain, surface, condition, rivals)
        if condition.where is None:
            return
        rivals += (condition.where,)

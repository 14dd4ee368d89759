"""The numbers that a user wants of a solution: integrals, means, extremes and values at points."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import torch

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.keys import read_table
from oga_ray.problem.formulas.fields import Field, constant
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.geometry.box import Face
from oga_ray.problem.geometry.domain import PRINTED, Domain
from oga_ray.problem.statement.probes import Probes

MOST_QUANTITIES = 200  # The most quantities of one problem.


class Reduction(StrEnum):
    """How a formula's values become one number. Each is a key of a problem file."""

    INTEGRAL = "integral"
    MEAN = "mean"
    MAX = "max"
    MIN = "min"
    VALUE = "value"


KEYS = (*Reduction, "over", "at", "time")


@dataclass(frozen=True)
class Quantity:
    """A formula of the solution, reduced to one number.

    It is taken `at` a point, `over` some parts of the boundary, or else over the domain. In a
    transient that is at one `time`, or else over the whole span.
    """

    name: str
    reduction: Reduction
    field: Field
    over: tuple[str, ...] = ()  # With a point, the part that gives the normal there.
    at: tuple[float, ...] | None = None  # The point in space, in the unit box.
    time: float | None = None  # The position on the last axis of the unit box.
    regions: tuple[int, ...] = ()  # The numbers of the regions that it is confined to, if any.

    @property
    def order(self) -> int:
        """The highest order of the derivatives in the formula."""
        return max((slot.order for slot in self.field.slots), default=0)

    def fingerprint(self, probes: Probes) -> list[object]:
        """Return what a problem's id holds of the quantity."""
        slots = [(slot.axes, slot.laplacians, slot.unknown) for slot in self.field.slots]
        formula = self.field.fingerprint(probes.x, *probes.jet(len(slots), len(probes.x)))
        return [self.reduction.value, formula, slots, self.over, self.at, self.time, *self.regions]


def read_quantities(
    table: object, domain: Domain, label: str, scope: Scope
) -> tuple[Quantity, ...]:
    """Read the user's table of quantities, or raise `InputError`."""
    if table is None:
        return ()
    if not isinstance(table, Mapping):
        raise InputError(f'{label}: must be a table of names, as hottest = {{ max = "u" }}')
    if len(table) > MOST_QUANTITIES:
        raise InputError(f"{label}: there are {len(table)}, and the limit is {MOST_QUANTITIES}")
    for name in table:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"{label}: {name!r} is no name")
        if f"{name}_error" in table:
            raise InputError(
                f"{label}.{name}_error: this name is kept for the error of {name}: choose another"
            )
    return tuple(
        read_quantity(name, entry, domain, f"{label}.{name}", scope)
        for name, entry in table.items()
    )


def read_quantity(name: str, entry: object, domain: Domain, label: str, scope: Scope) -> Quantity:
    """Read one quantity, or raise `InputError`."""
    if isinstance(entry, str):
        raise InputError(f'{label}: must say what to take of the formula, as {{ max = "{entry}" }}')
    table = read_table(entry, KEYS, label)
    reductions = [each for each in Reduction if each in table]
    if len(reductions) != 1:
        raise InputError(f"{label}: needs exactly one of {', '.join(Reduction)}")
    (reduction,) = reductions
    field = Field(table[reduction], f"{label}.{reduction}", scope.knowing(Unknowns.NORMAL))

    names = _read_names(table.get("over"), domain, f"{label}.over")
    numbers = {own: number for number, (own, _) in enumerate(domain.regions, start=1)}
    regions = tuple(numbers[each] for each in names if each in numbers)
    over = tuple(each for each in names if each not in numbers)
    if regions and (over or "at" in table):
        raise InputError(f"{label}: over a region, it takes no part of the boundary and no point")
    time = _read_time(table.get("time"), domain, f"{label}.time", scope)
    at = _read_point(table.get("at"), domain, f"{label}.at", scope)
    if at is not None:
        if over:
            over = _parts_through(at, over, domain)
            if len(over) != 1:
                raise InputError(
                    f"{label}: with `at`, `over` names the one part that the point lies on"
                )
        if reduction != Reduction.VALUE and (time is not None or not domain.time):
            raise InputError(f"{label}: a single point has no {reduction}: write `value`")
    elif reduction == Reduction.VALUE and domain.space:
        raise InputError(f"{label}: a value needs a point, as `at`")
    if reduction == Reduction.VALUE and domain.time and time is None:
        raise InputError(
            f"{label}: a value needs a `time`; over the span, take the max, min or mean"
        )

    if not over and field.needs_boundary:
        raise InputError(
            f"{label}: takes the normal, so it needs a part of the boundary, as `over`"
        )
    return Quantity(name, reduction, field, over, at, time, regions)


def _read_names(given: object, domain: Domain, label: str) -> tuple[str, ...]:
    """Read the names of regions, or of parts of the boundary as the table `boundary`
    spells them.
    """
    if given is None:
        return ()
    written = [given] if isinstance(given, str) else given
    if not (isinstance(written, list | tuple) and written):
        raise InputError(f"{label}: must be the name of a part, or a list of them, not {given!r}")
    if not domain.space:
        raise InputError(f"{label}: there is no boundary without a `domain`")

    existing = list(dict.fromkeys(surface.name for surface in domain.surfaces))
    existing += [name for name, _ in domain.regions]
    names: list[str] = []
    for each in written:
        name = str(each).strip().lower()
        if face := Face.named(name, domain.axes):
            if face.axis >= domain.space:
                raise CombinationError(
                    f"{label}: {each} does not exist in dimension {domain.space}"
                )
            name = face.name(domain.axes)
        if name not in existing:
            raise InputError(f"{label}: {unknown('part', each, existing)}")
        if name in names:
            raise InputError(f"{label}: {each} is given twice")
        surfaces = [surface for surface in domain.surfaces if surface.name == name]
        if surfaces and not any(map(domain.touches, surfaces)):
            raise InputError(f"{label}: {each} is cut away")
        names.append(name)
    return tuple(sorted(names))


def _read_time(given: object, domain: Domain, label: str, scope: Scope) -> float | None:
    """Read a time, and return its position on the last axis of the unit box."""
    if given is None:
        return None
    if domain.time is None:
        raise InputError(f"{label}: the problem is steady")
    if isinstance(given, list | tuple):
        raise InputError(f"{label}: must be one time; give a quantity for each")
    time = constant(given, label, scope)
    (first,) = domain.time.lower
    (last,) = domain.time.upper
    share = (time - first) / (last - first)
    if not -PRINTED <= share <= 1 + PRINTED:
        raise InputError(f"{label}: {time:g} lies outside the span, [{first:g}, {last:g}]")
    share = min(max(share, 0.0), 1.0)
    return 1 - share if domain.time.is_backward else share


def _read_point(
    given: object, domain: Domain, label: str, scope: Scope
) -> tuple[float, ...] | None:
    """Read a point in space, and return it in the unit box. One number serves every axis."""
    if given is None:
        return None
    if not domain.space:
        raise InputError(f"{label}: there are no points without a `domain`; give a `time`")
    if isinstance(given, np.ndarray | torch.Tensor):
        given = given.tolist()
    written = given if isinstance(given, list | tuple) else [given] * domain.space
    if len(written) != domain.space:
        advice = ", and `time` apart" if domain.time else ""
        raise CombinationError(
            f"{label}: needs {domain.space} coordinate(s){advice}, not {len(written)}"
        )

    point = [constant(each, label, scope) for each in written]
    x = torch.tensor([point], dtype=torch.float64, device="cpu")
    in_space = domain.in_space
    if not in_space.includes(x):
        place = ", ".join(f"{each:.8g}" for each in point)
        raise InputError(f"{label}: ({place}) lies outside the domain")
    return tuple(in_space.box.to_unit(x)[:, 0].clamp(0, 1).tolist())


def _parts_through(
    at: tuple[float, ...], names: tuple[str, ...], domain: Domain
) -> tuple[str, ...]:
    """Return the name of each of these parts' surfaces on which a point of the unit box lies."""
    surfaces = domain.in_space.surfaces_through(np.array(at))
    return tuple(surface.name for surface in surfaces if surface.name in names)

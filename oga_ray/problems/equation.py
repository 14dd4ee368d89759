"""The equation -div(diffusion ∇u) + convection·∇u + reaction(x, u) = source, with its boundary conditions."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError, unknown
from oga_ray.problems.box import Box, Face
from oga_ray.problems.datum import Datum
from oga_ray.problems.fields import Field, constant, derivative
from oga_ray.problems.reaction import Reaction

TERMS = ("diffusion", "convection", "reaction", "source", "guess", "bounds")
MAX_FACE_DIM = 10  # The searches on the faces grow with the square of the dimension.
UNBOUNDED = -math.inf, math.inf
CONDITION_TYPES = ("dirichlet", "neumann", "robin")


@dataclass(frozen=True)
class Condition:
    """u = value (dirichlet), or diffusion ∂u/∂n + coefficient u = value, with n outward."""

    type: str
    value: Field | None  # None: derived from the exact solution, or else zero.
    coefficient: Field | None


def read_table(table: Any, keys: tuple[str, ...] | None, label: str) -> dict[str, Any]:
    """A table with its keys in lower case, each among `keys` if they are given."""
    if not isinstance(table, Mapping):
        raise InputError(f"{label}: must be a table, not {table!r}")
    result: dict[str, Any] = {}
    for written, value in table.items():
        key = str(written).strip().lower()
        if keys is not None and key not in keys:
            raise InputError(f"{label}: {unknown('key', written, keys)}")
        if key in result:
            raise InputError(f"{label}: the key {key!r} is given twice")
        result[key] = value
    return result


def _read_condition(entry: Any, dim: int, label: str) -> Condition:
    table = read_table({"type": entry} if isinstance(entry, str) else entry, ("type", "value", "coefficient"), label)
    if "type" not in table:
        raise InputError(f"{label}: needs a type: {', '.join(CONDITION_TYPES)}")
    kind = str(table["type"]).strip().lower()
    if kind not in CONDITION_TYPES:
        raise InputError(f"{label}.type: {unknown('type', table['type'], CONDITION_TYPES)}")
    if ("coefficient" in table) != (kind == "robin"):
        raise InputError(f"{label}.coefficient: a robin condition needs one, and the other types take none")
    value, coefficient = (
        Field(table[key], f"{label}.{key}", dim) if key in table else None for key in ("value", "coefficient")
    )
    return Condition(kind, value, coefficient)


def _read_boundary(boundary: Any, box: Box, label: str) -> dict[Face, Condition]:
    given: dict[Face | None, Condition] = {}
    for name, entry in read_table(boundary or {}, None, label).items():
        face = Face.named(name)
        if face is None and name != "default":
            raise InputError(f"{label}: {unknown('face', name, ['default', *map(str, box.faces)])}")
        if face is not None and face.axis >= box.dim:
            raise CombinationError(f"{label}.{name}: this face does not exist in dimension {box.dim}")
        if face in given:
            raise InputError(f"{label}.{name}: the face {face} is given twice")
        given[face] = _read_condition(entry, box.dim, f"{label}.{name}")
    if None not in given and (missing := [str(face) for face in box.faces if face not in given]):
        raise InputError(f"{label}: no condition on {', '.join(missing)}; give each one, or a default")
    return {face: given.get(face) or given[None] for face in box.faces}


def _read_bounds(bounds: Any, label: str) -> tuple[float, float]:
    if bounds is None:
        return UNBOUNDED
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError(f"{label}: must be [lowest, highest], with -inf or inf for none, not {bounds!r}")
    lowest, highest = (
        float(end) if str(end).strip().lower().lstrip("+-") in ("inf", "infinity") else constant(end, label)
        for end in bounds
    )
    if not lowest < highest:
        raise InputError(f"{label}: the interval [{lowest:g}, {highest:g}] is empty")
    return lowest, highest


class Equation:
    """The data that the solver sees. What is left out is derived from `exact` by differentiation."""

    def __init__(self, box: Box, label: str, exact: Field | None, terms: Mapping[str, Any], boundary: Any) -> None:
        """`terms` has an entry for each of TERMS, which is None where it is left out."""
        diffusion, convection, reaction, source = (
            terms[key] for key in ("diffusion", "convection", "reaction", "source")
        )

        def read(data: Any, key: str) -> Field:
            return Field(data, f"{label}: equation.{key}", box.dim, with_u=key == "reaction")

        if not isinstance(convection, list | tuple | np.ndarray):
            convection = [0 if convection is None else convection] * box.dim
        if len(convection) != box.dim:
            raise CombinationError(f"{label}: equation.convection: needs {box.dim} entries, not {len(convection)}")
        self._exact = exact
        self._diffusion = read(1 if diffusion is None else diffusion, "diffusion")
        self._convection = [read(entry, "convection") for entry in convection]
        self._source = None if source is None else read(source, "source")
        self.reaction = Reaction(read(0 if reaction is None else reaction, "reaction"))  # `Traits.of` finds its range.
        self.guess = None if terms["guess"] is None else read(terms["guess"], "guess")
        self.bounds = _read_bounds(terms["bounds"], f"{label}: equation.bounds")
        self.conditions = _read_boundary(boundary, box, f"{label}: boundary")

    @property
    def derives_data(self) -> bool:
        """Whether an `exact`, if there is one, stands in for some of the data."""
        return self._source is None or any(condition.value is None for condition in self.conditions.values())

    @property
    def range(self) -> tuple[float, float]:
        """Of the values that a solution may take."""
        return max(self.reaction.lowest, self.bounds[0]), min(self.reaction.highest, self.bounds[1])

    def data(self, box: Box) -> Iterator[Datum]:
        """All that are given, and not derived."""
        yield Datum("diffusion", self._diffusion, box)
        yield Datum("diffusion", self._diffusion, box, reciprocal=True)  # An insulating layer is a peak of this.
        yield from [Datum("source", self._source, box)] if self._source else []
        yield from (Datum("convection", component, box) for component in self._convection)
        yield Datum("reaction", self.reaction.field, box, u=(self.reaction.ordinary,))
        for face, condition in self.conditions.items() if box.dim <= MAX_FACE_DIM else ():
            for name, given in (("value", condition.value), ("coefficient", condition.coefficient)):
                if given:
                    yield Datum(f"{name} on {face}", given, box, face)

    def diffusion(self, x: Tensor) -> Tensor:
        values = self._diffusion(x)
        self._diffusion.require(values > 0, x, "must be positive, and is not")
        return values

    def has_diffusion_gradient(self, x: Tensor) -> bool:
        return self._diffusion.is_differentiable(x)

    def diffusion_gradient(self, x: Tensor) -> Tensor:
        gradient = self._diffusion.with_gradient(x)[1:]
        self._diffusion.require(gradient.isfinite().all(0), x, "has no finite derivative")
        return gradient

    def convection(self, x: Tensor) -> Tensor:
        return torch.stack([component(x) for component in self._convection])

    def drift_along(self, axis: int, x: Tensor) -> Tensor:
        return self._convection[axis](x)

    def source(self, x: Tensor) -> Tensor:
        if self._source is not None or self._exact is None:
            return self._source(x) if self._source else x.new_zeros(len(x))
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            u = self._exact(x)
            gradient = derivative(u, x, again=True)
            flux = (self.diffusion(x)[:, None] * gradient).unbind(1)
            divergence = sum(derivative(component, x)[:, j] for j, component in enumerate(flux))
        with torch.no_grad():
            values = (self.convection(x) * gradient.T).sum(0) + self.reaction.field.unchecked(x, u) - divergence
        self._exact.require(values.isfinite(), x, "gives a source that is NaN or infinite")
        return values

    def boundary_value(self, face: Face, x: Tensor) -> Tensor:
        condition = self.conditions[face]
        if condition.value is not None or self._exact is None:
            return condition.value(x) if condition.value else x.new_zeros(len(x))
        if condition.type == "dirichlet":
            return self._exact(x)
        exact = self._exact.with_gradient(x)
        values = self.diffusion(x) * face.normal * exact[1 + face.axis]
        self._exact.require(values.isfinite(), x, f"gives a flux through {face} that is NaN or infinite")
        return values + condition.coefficient(x) * exact[0] if condition.coefficient else values

    def fingerprint(self, x: Tensor, u: Tensor, on_faces: dict[Face, Tensor]) -> dict[str, Any]:
        return {
            # Keys that came later are left out unless they are given, so that stored ids stay.
            **({"guess": self.guess.fingerprint(x)} if self.guess else {}),
            **({"bounds": [repr(end + 0.0) for end in self.bounds]} if self.bounds != UNBOUNDED else {}),
            "diffusion": self._diffusion.fingerprint(x),
            "convection": [component.fingerprint(x) for component in self._convection],
            "reaction": self.reaction.field.fingerprint(x, u),
            "source": self._source and self._source.fingerprint(x),
            "boundary": {
                str(face): [c.type, *(f and f.fingerprint(on_faces[face]) for f in (c.value, c.coefficient))]
                for face, c in self.conditions.items()
            },
        }

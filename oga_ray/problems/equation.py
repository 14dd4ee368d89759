"""A scalar equation with its boundary and initial conditions."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from oga_ray.derivatives import LAPLACIAN, VALUE, Derivative, in_order
from oga_ray.errors import InputError
from oga_ray.formulas.dependence import Dependence
from oga_ray.formulas.fields import Field, constant
from oga_ray.formulas.scope import NORMAL, Scope, Unknowns
from oga_ray.geometry.domain import Domain
from oga_ray.problems import divergence
from oga_ray.problems.boundary import BoundaryPart, part_on, read_boundary
from oga_ray.problems.conditions import FIXING, WEAK_TYPES, Condition
from oga_ray.problems.divergence import Divergence
from oga_ray.problems.operators import UNBOUNDED, Jet, Left, Operator, of_slots, with_normal
from oga_ray.problems.orders import check_conditions, orders_of
from oga_ray.problems.probes import Probes
from oga_ray.problems.reaction import Reaction

TERMS = (*divergence.KEYS, "residual", "guess", "bounds")
STARTS = ("initial", "initial_rate")
Sampler = Callable[[BoundaryPart], tuple[Tensor, Tensor]]
Placed = tuple[Operator, Tensor, Tensor]


class Equation:
    """An `operator` inside, and `operators` on each part of the boundary.

    A source or a boundary value that was left out is derived from `exact` by differentiation, or else it is 0.
    """

    # `within` gives a nonlinear equation others.
    admissible = UNBOUNDED  # The range of u beyond which the operators are continued.
    typical = 0.0  # A value within that range, of the size of the data.

    def __init__(
        self, domain: Domain, label: str, exact: Field | None, given: Mapping[str, object], scope: Scope
    ) -> None:
        """`given` has an entry for the boundary and each of TERMS and STARTS, which is None where it is left out."""
        self.domain, self.exact, self.label = domain, exact, label
        self.divergence: Divergence | None = None
        self.residual: Field | None = None
        if given["residual"] is None:
            self.divergence = Divergence(given, exact, f"{label}: equation", scope)
            self.operator, (self.order, rates) = self.divergence.operator, (2, int(scope.timed))
        elif others := [key for key in divergence.KEYS if given[key] is not None]:
            raise InputError(f"{label}: equation.residual: is the whole equation, so it takes no {others[0]}")
        else:
            self.residual = Field(given["residual"], f"{label}: equation.residual", scope.knowing(Unknowns.DERIVATIVES))
            self.operator = self._operator_of(self.residual, "residual", [])
            self.order, rates = orders_of(self.operator, self.residual, Probes.of(domain))
        self.guess = None if given["guess"] is None else Field(given["guess"], f"{label}: equation.guess", scope)
        self.bounds = _read_bounds(given["bounds"], f"{label}: equation.bounds", scope)
        boundary = {"default": "free"} if given["boundary"] is None and not self.order else given["boundary"]
        parts = read_boundary(boundary, domain, f"{label}: boundary", scope)
        self.operators = {part: self._operators_on(part) for part in (*parts, *self._starts(given, rates, scope))}
        for part in parts:
            check_conditions(self.operator, self.order, part, self.operators[part])

    def _starts(self, given: Mapping[str, object], rates: int, scope: Scope) -> Iterator[BoundaryPart]:
        for index, (key, kind, term) in enumerate(zip(STARTS, ("dirichlet", "rate"), ("u_t", "u_tt"))):
            label, data = f"{self.label}: {key}", given[key]
            if index >= rates and data is not None:
                cause = f"the equation has no {term}" + ": state it as a `residual`" * bool(self.divergence)
                raise InputError(f"{label}: has no use, as {cause if scope.timed else 'there is no `time`'}")
            if index < rates and data is None and not self.exact:
                raise InputError(f"{label}: is missing: an equation with {('u_t', 'u_tt')[rates - 1]} needs it")
            if index < rates:
                value = None if data is None else Field(data, label, replace(scope, is_initial=True))
                yield part_on(self.domain, self.domain.start, Condition(kind, label, value))

    def _operator_of(self, residual: Field, name: str, normal_axes: list[int]) -> Operator:
        left = of_slots(residual.unchecked, residual.slots, normal_axes)
        return Operator(name, with_normal(residual.slots, normal_axes), left, self.domain.space, None, self.exact)

    def _operators_on(self, part: BoundaryPart) -> list[Operator]:
        condition, axes, space = part.condition, part.surface.normal_axes, self.domain.space

        def plain(term: Derivative) -> tuple[list[Derivative], Left]:
            return with_normal([term], axes), of_slots(_itself, [term], axes)

        def flux(coefficient: Field | None) -> tuple[list[Derivative], Left]:
            if self.divergence:
                return self.divergence.flux(coefficient, axes)
            return with_normal([NORMAL], axes), of_slots(partial(_robin, coefficient), [VALUE, NORMAL], axes)

        def named(name: str, sides: tuple[list[Derivative], Left], given: Field | None = None) -> Operator:
            terms, left = sides
            return Operator(f"{name} {part.name}", terms, left, space, given, self.exact)

        if condition.type == "periodic":  # Each is added up over the two faces, whose normals are opposite.
            terms = [Derivative(tuple(axes) * order) for order in range(max(1, self.order))]
            sides = (flux(None) if term.order == 1 else (in_order([term]), partial(_signed, term)) for term in terms)
            return [Operator("jump", own, left, space) for own, left in sides]
        if condition.type in FIXING:
            second = {"clamped": [NORMAL], "simply-supported": [LAPLACIAN]}.get(condition.type, [])
            slopes = [named("slope on", plain(term)) for term in second]
            return [named("value on", plain(VALUE), condition.value), *slopes]
        if condition.type == "rate":
            return [named("rate at", plain(Derivative((space,))), condition.value)]
        if condition.type in WEAK_TYPES:
            return [named("flux through", flux(condition.coefficient), condition.value)]
        return [self._operator_of(residual, f"residual on {part.name}", axes) for residual in condition.residuals]

    @property
    def boundary(self) -> list[BoundaryPart]:
        return list(self.operators)

    def on_boundary(self, points: Sampler = BoundaryPart.probes, only_residuals: bool = False) -> list[Placed]:
        """Each condition's operators but the periodic ones, with `points` on their part and the normals there."""
        parts = [part for part in self.operators if part.condition.type != "periodic"]
        parts = [part for part in parts if part.condition.residuals or not only_residuals]
        return [(operator, *points(part)) for part in parts for operator in self.operators[part]]

    @property
    def lacks_weak_form(self) -> str | None:
        """What keeps the equation from having a weak form, as words for a message. None if it has one."""
        if self.divergence is None:
            return "an equation that is stated as a residual"
        if self.domain.time or self.divergence.diffusion.takes_u:
            return "time" if self.domain.time else "a diffusion that depends on u"
        others = [part.condition.type for part in self.operators if part.condition.type not in WEAK_TYPES]
        return f"a {others[0]} condition" if others else None

    def fields(self) -> Iterator[tuple[Field, BoundaryPart | None]]:
        """Every number, formula and callable that was given, with the part on which it holds."""
        inside = [self.residual, self.guess, *(self.divergence.fields if self.divergence else ())]
        yield from ((field, None) for field in inside if field)
        for part in self.operators:
            own = part.condition
            yield from ((field, part) for field in (own.value, own.coefficient, own.where, *own.residuals) if field)

    def dependences(self) -> Iterator[Dependence]:
        """How each datum depends on u. A diffusion multiplies ∇u, so it counts as affine only without u."""
        diffusions = [field for field, _ in self.divergence.diffusion.fields] if self.divergence else []
        for field, part in self.fields():
            if field.slots:
                found = field.dependence(part.probes()[0] if part else self.domain.probes())
                yield replace(found, is_affine=not found.slots) if field in diffusions else found

    def within(self, admissible: tuple[float, float], typical: float) -> "Equation":
        """A copy whose nonlinear terms are continued linearly beyond the `admissible` range of u."""
        other = copy.copy(self)
        other.admissible, other.typical = admissible, typical
        if self.divergence and not self.lacks_weak_form:
            other.divergence = copy.copy(self.divergence)
            other.divergence.reaction = Reaction(self.divergence.reaction.field, *admissible, typical)
        return other

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value that a solution may take."""
        return max(self.admissible[0], self.bounds[0]), min(self.admissible[1], self.bounds[1])

    def boundary_value(self, part: BoundaryPart, x: Tensor, normal: Tensor | None = None) -> Tensor:
        """The right side of a part's first condition. A flat part needs no `normal`."""
        return self.operators[part][0].right(x, part.normal(x) if normal is None else normal)

    def fingerprint(self, probes: Probes) -> dict[str, Any]:
        """What the problem's id holds of the equation."""

        def of_residual(residual: Field, x: Tensor) -> str:
            names = [(slot.axes, slot.laplacians) for slot in residual.slots]  # A callable's values do not show them.
            return f"{residual.fingerprint(x, *probes.jet(len(names), len(x)))} {names}"

        boundary: dict[str, list[object]] = {}
        for part in self.operators:
            x, condition = part.probes()[0], part.condition
            data = [given and given.fingerprint(x) for given in (condition.value, condition.coefficient)]
            where = [condition.where.fingerprint(x), part.share] if condition.where else []
            residuals = [of_residual(residual, x) for residual in condition.residuals]
            boundary.setdefault(part.name, []).extend([condition.type, *data, *where, *residuals])
        return {
            # Keys that came later are left out unless they are given, so that stored ids stay.
            **({"guess": self.guess.fingerprint(probes.x)} if self.guess else {}),
            **({"bounds": [repr(end + 0.0) for end in self.bounds]} if self.bounds != UNBOUNDED else {}),
            **({"residual": of_residual(self.residual, probes.x)} if self.residual else {}),
            **(self.divergence.fingerprint(probes.x, probes.u) if self.divergence else {}),
            "boundary": boundary,
        }


def _itself(x: Tensor, values: Tensor) -> Tensor:
    return values


def _robin(coefficient: Field | None, x: Tensor, u: Tensor, slope: Tensor) -> Tensor:
    return slope + coefficient(x) * u if coefficient else slope


def _signed(term: Derivative, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return normal.sum(1) * jet[term]


def _read_bounds(bounds: object, label: str, scope: Scope) -> tuple[float, float]:
    if bounds is None:
        return UNBOUNDED
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise InputError(f"{label}: must be [lowest, highest], with -inf or inf for none, not {bounds!r}")
    lowest, highest = (
        float(end) if str(end).strip().lower().lstrip("+-") in ("inf", "infinity") else constant(end, label, scope)
        for end in bounds
    )
    if not lowest < highest:
        raise InputError(f"{label}: the interval [{lowest:g}, {highest:g}] is empty")
    return lowest, highest

"""An equation or a system of them, with its boundary and initial conditions."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.derivatives import LAPLACIAN, VALUE, Derivative, in_order
from oga_ray.problem.formulas.dependence import Dependence
from oga_ray.problem.formulas.fields import Field, interval
from oga_ray.problem.formulas.names import fields_by_name
from oga_ray.problem.formulas.parameters import fitted_in
from oga_ray.problem.formulas.scope import NORMAL, Scope, Unknowns
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement import divergence
from oga_ray.problem.statement.balance import Balance, jump_of
from oga_ray.problem.statement.boundary import BoundaryPart, part_on, read_boundary
from oga_ray.problem.statement.conditions import FIXING, WEAK_TYPES, Condition, read_residuals
from oga_ray.problem.statement.divergence import Divergence
from oga_ray.problem.statement.integrals import read_integrals
from oga_ray.problem.statement.measured.gauges import Gauges
from oga_ray.problem.statement.measured.observations import Observations
from oga_ray.problem.statement.measured.readings import Readings
from oga_ray.problem.statement.operators import (
    UNBOUNDED,
    Jet,
    Left,
    Operator,
    of_slots,
    with_normal,
)
from oga_ray.problem.statement.orders import (
    Orders,
    check_conditions,
    conditions_needed,
    order_in_space,
    terms_used,
)
from oga_ray.problem.statement.reaction import Reaction
from oga_ray.problem.statement.starts import read_starts

# The keys of the table `equation`.
TERMS = (*divergence.KEYS, "residual", "guess", "bounds", "integrals")
# A function that gives points and normals on a part of the boundary.
PartSampler = Callable[[BoundaryPart], tuple[Tensor, Tensor]]
Placed = tuple[Operator, Tensor, Tensor]  # An operator, with points and normals at which it holds.


class Equation:
    """An operator `inside` for each unknown, `operators` on each part of the boundary, and perhaps
    `integrals`.

    A source or a boundary value that was left out is derived from `exact` by differentiation, or
    else it is 0.

    With `observations` it may have unknown `parameters`, and may lack equations and conditions.
    `unsettled` then has each unknown that only the observations determine, with the part of the
    boundary, or None for the whole domain.
    """

    # For a nonlinear equation with one unknown, `within` sets these two.
    admissible = UNBOUNDED  # The range of u beyond which the operators are continued.
    typical = 0.0  # A value within that range, of the size of the data.

    gauges: Gauges  # Only an equation with observations has them.

    def __init__(
        self,
        domain: Domain,
        label: str,
        exact: tuple[Field, ...],
        given: Mapping[str, object],
        readings: Readings | None,
        scope: Scope,
    ) -> None:
        """Read what is `given`: the boundary, and each of TERMS and STARTS, or None for it."""
        self.domain = domain
        self.exact = exact
        self.label = label
        self.names = scope.names
        self.parameters = fitted_in(scope)
        self.observations: Observations | None = None  # Those of its own experiment.
        self._read_observations(readings, scope)
        self.divergence: Divergence | None = None
        self.residuals: list[Field] = []
        if given["residual"] is None:
            if self.is_system or not scope.space:
                kind = "a system" if self.is_system else "a problem without a `domain`"
                raise InputError(
                    f"{label}: equation.residual: is missing: "
                    f"{kind} needs a formula for each unknown"
                )
            self.divergence = Divergence(
                given, exact[0] if exact else None, f"{label}: equation", scope
            )
            self.inside = [self.divergence.operator]
            self.orders = Orders((2,), (int(scope.timed),), (0,))
        elif others := [key for key in divergence.KEYS if given[key] is not None]:
            raise InputError(
                f"{label}: equation.residual: is the whole equation, so it takes no {others[0]}"
            )
        else:
            self._read_residuals(given["residual"], f"{label}: equation.residual", scope)
        self.guesses = fields_by_name(given["guess"], f"{label}: equation.guess", scope.fixed)
        self.bounds = _read_bounds(given["bounds"], f"{label}: equation.bounds", scope)
        self.integrals = read_integrals(
            given["integrals"], exact, f"{label}: equation.integrals", scope
        )
        for each in self.integrals:
            terms_used(each.operator, each.integrand, domain.probes(), domain.probes(), self.names)
        is_free = (
            self.observations or (given["boundary"] is None and not self.order)
        ) and scope.space
        parts = read_boundary(given["boundary"], domain, f"{label}: boundary", scope, bool(is_free))
        starts = read_starts(given, self.orders.time, bool(exact), label, scope)
        self.operators = {
            part: self._operators_on(part)
            for part in (*parts, *(part_on(domain, domain.start, s) for s in starts))
        }
        self.unsettled = [
            (None, unknown) for unknown in self.orders.fields
        ] + self._missing_starts()
        self._check_conditions(parts)
        if domain.regions:
            self._check_fluxes()

    def _read_observations(self, readings: Readings | None, scope: Scope) -> None:
        """Take the readings of the experiment that has the scope's values of the parameters."""
        if self.parameters and (readings is None or self.exact):
            if readings is None:
                cause = "there are no `observations` to find it from"
            else:
                cause = "`exact` would fit any value"
            raise InputError(
                f"{self.label}: parameters.{self.parameters[0].name}: is unknown, but {cause}"
            )
        if readings is None:
            return
        self.observations = Observations.of(readings, readings.belong_to(scope), self.domain)
        self.gauges = Gauges(readings.names, self.domain, scope, readings.label)
        list(self.gauges.of(self.observations))  # It refuses a flux that is off the boundary.

    @property
    def observed_unknowns(self) -> dict[int, np.ndarray]:
        """Return the readings of each unknown that has been measured itself."""
        if not self.observations:
            return {}
        channels = self.observations.by_channel
        return {own: values for own, values in channels.items() if own < len(self.names)}

    def _missing_starts(self) -> list[tuple[BoundaryPart | None, int]]:
        """Return the unknowns that lack an initial value, each with the first time as its part."""
        starts = [
            j
            for part in self.operators
            if part.is_initial
            for j in part.condition.values(len(self.names))
        ]
        missing = [
            unknown for unknown, rate in enumerate(self.orders.time) if starts.count(unknown) < rate
        ]
        if missing:
            start = part_on(self.domain, self.domain.start, Condition("free", self.label))
        else:
            start = None
        return [(start, unknown) for unknown in missing if unknown not in self.orders.fields]

    def _read_residuals(self, given: object, label: str, scope: Scope) -> None:
        self.residuals = read_residuals(given, label, scope.knowing(Unknowns.DERIVATIVES))
        x = self.domain.probes()
        if (
            not (1 if self.observations else len(self.names))
            <= len(self.residuals)
            <= len(self.names)
        ):
            counts = (
                f"{len(self.residuals)} equation(s) for {len(self.names)} unknown(s), "
                f"{', '.join(self.names)}"
            )
            raise InputError(f"{label}: has {counts}: there must be one for each of `unknowns`")
        self.inside = [self._operator_of(residual, "residual", []) for residual in self.residuals]
        used = [terms_used(*each, x, x, self.names) for each in zip(self.inside, self.residuals)]
        self.orders = Orders.of(used, scope.space, self.names, label)

    def _check_conditions(self, parts: list[BoundaryPart]) -> None:
        """Refuse a part with too few or too many conditions, or note what observations must settle
        there.
        """
        for part in parts:
            own = self.operators[part]
            if self.is_system or self.observations:
                needed = conditions_needed(self.inside, part, len(self.names))
            else:
                needed = 0
            if self.observations and len(own) < needed:
                if part.condition.type in FIXING:
                    given = part.condition.values(len(self.names))
                else:
                    given = {}
                lacking = (
                    j
                    for j, order in enumerate(self.orders.space)
                    if order > 1 and (j not in given or order > 3)
                )
                self.unsettled += [
                    (part, unknown) for unknown in lacking if unknown not in self.orders.fields
                ]
            elif len(own) < needed and self.is_system:
                raise InputError(
                    f"{part.condition.label}: too few conditions on {part.name}: "
                    f"it has {len(own)}, and the system "
                    f"needs {needed}: give more values by name, or residuals"
                )
            elif not self.is_system:
                check_conditions(self.operator, self.order, part, own, self.names[0])
            for operator, residual in zip(own[::-1], part.condition.residuals[::-1]):
                terms_used(operator, residual, *part.probes(), self.names)
        is_short = self.order == 3 and all(len(self.operators[part]) < 2 for part in parts)
        if is_short and not (self.is_system or self.integrals or self.observations):
            raise InputError(
                f"{self.label}: boundary: an equation of order 3 needs two conditions on one side"
            )

    @cached_property
    def balances(self) -> list[Balance | None]:
        """Each equation as a balance law, or None for one that is not written as such."""
        if self.divergence:
            return [Balance.of_divergence(self.divergence)]
        return [Balance.of_residual(each, self.domain.space) for each in self.residuals]

    def _check_fluxes(self) -> None:
        """Refuse an equation that does not say which flux passes from one region to the next."""
        space = self.domain.space
        for residual, balance in zip(self.residuals, self.balances):
            if balance is None and any(order_in_space(slot, space) > 1 for slot in residual.slots):
                raise InputError(
                    f"{residual.label}: with regions, all higher derivatives must be written in a "
                    "formula as div(F) or laplace(u), so that the flux can be kept continuous"
                )

    def across_interfaces(self, axes: list[int]) -> list[Operator]:
        """Return the operators whose sums over both sides of an interface must be 0.

        Those are each unknown that has a derivative in space, and each flux. The normal has `axes`.
        """
        space = self.domain.space
        jumps = [jump_of(j, space) for j, order in enumerate(self.orders.space) if order]
        if self.divergence:
            return [*jumps, Operator("interface", *self.divergence.flux(None, axes), space)]
        for operator, balance in zip(self.inside, self.balances):
            if balance and any(order_in_space(term, space) > 1 for term in operator.terms):
                jumps.append(Operator("interface", balance.terms, balance.through, space))
        return jumps

    @property
    def is_system(self) -> bool:
        return len(self.names) > 1

    @property
    def operator(self) -> Operator:
        """Return the only operator inside, for code that no system reaches."""
        (only,) = self.inside
        return only

    @property
    def guess(self) -> Field | None:
        """Return the guess for the first unknown."""
        return self.guesses.get(0)

    @property
    def order(self) -> int:
        """Return the highest order in space."""
        return max(self.orders.space)

    def _operator_of(self, residual: Field, name: str, normal_axes: list[int]) -> Operator:
        left = of_slots(residual.unchecked, residual.slots, normal_axes)
        return Operator(
            name,
            with_normal(residual.slots, normal_axes),
            left,
            self.domain.space,
            None,
            self.exact,
        )

    def _operators_on(self, part: BoundaryPart) -> list[Operator]:
        """Make the operators on a part: those of the condition's type for each unknown, and then
        its residuals.
        """
        values = part.condition.values(len(self.names)).items()
        axes = part.surface.normal_axes
        typed = [
            operator
            for unknown, value in values
            for operator in self._of_type(part, unknown, value)
        ]
        return typed + [
            self._operator_of(each, f"residual on {part.name}", axes)
            for each in part.condition.residuals
        ]

    def _of_type(self, part: BoundaryPart, unknown: int, value: Field | None) -> list[Operator]:
        """Make the operators that a condition's type stands for, for one unknown."""
        condition = part.condition
        axes = part.surface.normal_axes
        space = self.domain.space

        def plain(term: Derivative) -> tuple[list[Derivative], Left]:
            return with_normal([term.of(unknown)], axes), of_slots(
                _itself, [term.of(unknown)], axes
            )

        def flux(coefficient: Field | None) -> tuple[list[Derivative], Left]:
            if self.divergence:
                return self.divergence.flux(coefficient, axes)
            slots = [VALUE.of(unknown), NORMAL.of(unknown)]
            return with_normal(slots, axes), of_slots(partial(_robin, coefficient), slots, axes)

        def named(
            name: str, sides: tuple[list[Derivative], Left], given: Field | None = None
        ) -> Operator:
            terms, left = sides
            return Operator(f"{name} {part.name}", terms, left, space, given, self.exact)

        # Each is added up over the two faces, whose normals are opposite.
        if condition.type == "periodic":
            orders = range(max(1, self.orders.space[unknown]))
            terms = [Derivative(tuple(axes) * order, unknown=unknown) for order in orders]
            sides = (
                flux(None) if term.order == 1 else (in_order([term]), partial(_signed, term))
                for term in terms
            )
            return [Operator("jump", own, left, space) for own, left in sides]
        if condition.type in FIXING:
            second = {"clamped": [NORMAL], "simply-supported": [LAPLACIAN]}.get(condition.type, [])
            slopes = [named("slope on", plain(term)) for term in second]
            return [named("value on", plain(VALUE), value), *slopes]
        if condition.type == "rate":
            return [named("rate at", plain(Derivative((space,))), value)]
        if condition.type in WEAK_TYPES:
            return [named("flux through", flux(condition.coefficient), value)]
        return []

    @property
    def boundary(self) -> list[BoundaryPart]:
        return list(self.operators)

    def on_boundary(
        self, points: PartSampler = BoundaryPart.probes, only_residuals: bool = False
    ) -> list[Placed]:
        """Return each condition's operators but the periodic ones, with `points` on their part and
        the normals there.
        """
        parts = [part for part in self.operators if part.condition.type != "periodic"]
        parts = [part for part in parts if part.condition.residuals or not only_residuals]
        return [(operator, *points(part)) for part in parts for operator in self.operators[part]]

    @property
    def beyond_ridges(self) -> str | None:
        """Say what keeps a single layer of ridges from solving the equation, or return None."""
        kinds = {
            "an inverse problem": self.observations is not None,
            "a system": self.is_system,
            "an ordinary differential equation": not self.domain.space,
            "an equation of order 3": self.order == 3,
            "an equation with `integrals`": bool(self.integrals),
        }
        return next((kind for kind, is_so in kinds.items() if is_so), self.domain.beyond_ridges)

    @property
    def lacks_weak_form(self) -> str | None:
        """Say what keeps the equation from having a weak form, or return None."""
        if self.divergence is None:
            return "an equation that is stated as a residual"
        if not self.domain.suits_ridges:
            return self.beyond_ridges or "an ellipse"
        if self.domain.time or self.divergence.diffusion.takes_u:
            return "time" if self.domain.time else "a diffusion that depends on u"
        kinds = (
            "residual" if part.condition.residuals else part.condition.type
            for part in self.operators
        )
        return next(
            (f"a {kind} condition" for kind in kinds if kind not in WEAK_TYPES), self.beyond_ridges
        )

    def fields(self) -> Iterator[tuple[Field, BoundaryPart | None]]:
        """Yield every number, formula and callable that was given, with the part on
        which it holds.
        """
        inside = [
            *self.residuals,
            *self.guesses.values(),
            *(self.divergence.fields if self.divergence else ()),
        ]
        yield from (
            (field, None) for field in (*inside, *(each.integrand for each in self.integrals))
        )
        for part in self.operators:
            own = part.condition
            fields = *own.given_values, own.coefficient, own.where, *own.residuals
            yield from ((field, part) for field in fields if field)

    def dependences(self) -> Iterator[Dependence]:
        """Yield how each datum depends on u.

        A factor of a derivative counts as affine only without u.
        """
        terms = self.divergence
        factors = [terms.capacity, *(field for field, _ in terms.diffusion.fields)] if terms else []
        for field, part in self.fields():
            if field.slots:
                found = field.dependence(part.probes()[0] if part else self.domain.probes())
                yield replace(found, is_affine=not found.slots) if field in factors else found

    def within(self, admissible: tuple[float, float], typical: float) -> "Equation":
        """Return a copy whose nonlinear terms are continued linearly beyond the `admissible` range
        of u.
        """
        other = copy.copy(self)
        other.admissible = admissible
        other.typical = typical
        if self.divergence and not self.lacks_weak_form:
            other.divergence = copy.copy(self.divergence)
            other.divergence.reaction = Reaction(
                self.divergence.reaction.field, *admissible, typical
            )
        return other

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value that a solution may take."""
        return max(self.admissible[0], self.bounds[0]), min(self.admissible[1], self.bounds[1])

    def boundary_value(self, part: BoundaryPart, x: Tensor, normal: Tensor | None = None) -> Tensor:
        """Return the right side of a part's first condition. A flat part needs no `normal`."""
        return self.operators[part][0].right(x, part.normal(x) if normal is None else normal)


def _itself(x: Tensor, values: Tensor) -> Tensor:
    return values


def _robin(coefficient: Field | None, x: Tensor, u: Tensor, slope: Tensor) -> Tensor:
    return slope + coefficient(x) * u if coefficient else slope


def _signed(term: Derivative, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return normal.sum(1) * jet[term]


def _read_bounds(bounds: object, label: str, scope: Scope) -> tuple[float, float]:
    if bounds is None:
        return UNBOUNDED
    if len(scope.names) > 1:
        raise InputError(
            f"{label}: serve one unknown; for a system, give a `guess` within the range"
        )
    return interval(bounds, label, scope)

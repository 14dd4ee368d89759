"""An equation in the form -div(diffusion ∇u) + convection·∇u + reaction(x, u) = source.

With time, capacity × u_t is added on the left.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oga_ray.errors import CombinationError, InputError
from oga_ray.problem.derivatives import VALUE, Derivative, in_order
from oga_ray.problem.formulas.fields import Field, derivative
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.statement.diffusion import Diffusion, perhaps_of_u
from oga_ray.problem.statement.operators import Jet, Left, Operator, of_slots, without_rounding
from oga_ray.problem.statement.reaction import Reaction

KEYS = ("diffusion", "convection", "reaction", "source", "capacity")


class Divergence:
    """The four terms, and the `operator` that they add up to."""

    def __init__(
        self, terms: Mapping[str, object], exact: Field | None, label: str, scope: Scope
    ) -> None:
        """Read the `terms`, which have an entry for each of KEYS. It is None where that is left
        out.
        """
        diffusion, convection, reaction, source, capacity = (terms[key] for key in KEYS)
        if not isinstance(convection, list | tuple | np.ndarray):
            convection = [0 if convection is None else convection] * scope.space
        if len(convection) != scope.space:
            raise CombinationError(
                f"{label}.convection: needs {scope.space} entries, not {len(convection)}"
            )
        self.diffusion = Diffusion(
            1 if diffusion is None else diffusion, f"{label}.diffusion", scope
        )
        self.velocity = [Field(entry, f"{label}.convection", scope) for entry in convection]
        self.given_source = None if source is None else Field(source, f"{label}.source", scope)
        field = Field(
            0 if reaction is None else reaction, f"{label}.reaction", scope.knowing(Unknowns.VALUE)
        )
        self.reaction = Reaction(field)
        if capacity is not None and not scope.timed:
            raise InputError(f"{label}.capacity: has no use, as there is no `time`")
        if capacity is None:
            self.capacity = None
        else:
            self.capacity = perhaps_of_u(capacity, f"{label}.capacity", scope)
        self._is_backward = bool(scope.backward)
        self._exact = exact
        self._rate = [Derivative((scope.space,))] if scope.timed else []
        derivatives = in_order(self.diffusion.terms + self._rate)
        self.operator = Operator(
            "source",
            derivatives,
            self._left,
            scope.space,
            self.given_source,
            (exact,) if exact else (),
        )

    @property
    def fields(self) -> list[Field]:
        diffusion = [field for field, _ in self.diffusion.fields]
        return [
            *diffusion,
            *self.velocity,
            self.reaction.field,
            *filter(None, (self.given_source, self.capacity)),
        ]

    @property
    def reaction_operator(self) -> Operator:
        """The reaction alone, as it was written, with no continuation beyond a range."""
        return Operator(
            "reaction",
            [VALUE],
            of_slots(self.reaction.field.unchecked, [VALUE], []),
            self.operator.space,
        )

    def _left(self, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
        parts = [coefficient * jet[term] for term, coefficient in self.transport(x, jet).items()]
        rates = [-jet[term] if self._is_backward else jet[term] for term in self._rate]
        if capacity := self.capacity:
            rates = [
                rate * capacity.unchecked(x, *[jet[VALUE]] * len(capacity.slots)) for rate in rates
            ]
        return sum((*parts, *rates), self.reaction.field.unchecked(x, jet[VALUE]))

    def transport(self, x: Tensor, jet: Jet | None = None) -> dict[Derivative, Tensor]:
        """Return the coefficients of the derivatives in space. They need not be finite."""
        terms = self.diffusion.coefficients(x, jet)
        convection = (each.unchecked(x) for each in self.velocity)
        return terms | {
            Derivative((j,)): terms[Derivative((j,))] + part for j, part in enumerate(convection)
        }

    def flux(self, coefficient: Field | None, axes: list[int]) -> tuple[list[Derivative], Left]:
        """Return the terms and the left side of a Neumann or Robin condition, where the normal has
        these `axes`.
        """
        if not self.diffusion.is_scalar:
            axes = [*range(self.diffusion.space)]
        return in_order(Derivative((axis,)) for axis in axes), partial(
            self._flux, coefficient, axes
        )

    def _flux(
        self, coefficient: Field | None, axes: list[int], x: Tensor, normal: Tensor, jet: Jet
    ) -> Tensor:
        conormal = self.diffusion.times(x, normal, jet[VALUE])
        is_open = (conormal * normal).sum(1) > 0
        if not is_open.all():  # The diffusion may vanish on the boundary, as in polar coordinates.
            inside = x - 1e-15 * (x.abs().max() + 1) * normal
            conormal = torch.where(
                is_open[:, None], conormal, self.diffusion.times(inside, normal, jet[VALUE])
            )
        flux = sum((conormal[:, axis] * jet[Derivative((axis,))] for axis in axes), x.new_zeros(()))
        return flux + coefficient(x) * jet[VALUE] if coefficient else flux

    def convection(self, x: Tensor) -> Tensor:
        return torch.stack([component(x) for component in self.velocity])

    def source(self, x: Tensor) -> Tensor:
        """Return the given source, or else the one that `exact` needs in a steady equation whose
        diffusion is free of u.
        """
        if self.given_source is not None or self._exact is None:
            return self.given_source(x) if self.given_source else x.new_zeros(len(x))
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            u = self._exact(x)
            gradient = derivative(u, x, again=True)
            flux = self.diffusion.times(x, gradient).unbind(1)
            divergence = [
                derivative(component, x)[:, j].clone() for j, component in enumerate(flux)
            ]
        with torch.no_grad():
            carried = self.convection(x) * gradient.T
            reaction = self.reaction.field.unchecked(x, u)
            values = carried.sum(0) + reaction - sum(divergence)
            self._exact.require(values.isfinite(), x, "gives a source that is NaN or infinite")
            return without_rounding(
                values, sum(map(torch.abs, divergence), carried.abs().sum(0) + reaction.abs())
            )

    def fingerprint(self, x: Tensor, u: Tensor) -> dict[str, object]:
        return {
            "diffusion": self.diffusion.fingerprint(x, u),
            "convection": [component.fingerprint(x) for component in self.velocity],
            "reaction": self.reaction.field.fingerprint(x, u),
            "source": self.given_source and self.given_source.fingerprint(x),
            **(
                {"capacity": self.capacity.fingerprint(x, *[u] * len(self.capacity.slots))}
                if self.capacity
                else {}
            ),
        }

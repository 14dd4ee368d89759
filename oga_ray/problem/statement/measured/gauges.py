"""The formulas by which the readings follow from the solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from oga_ray.errors import InputError
from oga_ray.problem.derivatives import VALUE, Derivative, in_order
from oga_ray.problem.formulas.definitions import formulas_of
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.geometry.domain import PRINTED, Domain
from oga_ray.problem.statement.measured.observations import Observations
from oga_ray.problem.statement.operators import Jet, Operator, of_slots, with_normal


@dataclass(frozen=True)
class Gauge:
    """An operator whose values some readings are, with the normal at each of those."""

    readings: np.ndarray  # Their numbers among the observations.
    operator: Operator
    normal: np.ndarray


class Gauges:
    """Knows the formula of each channel of a problem's observations."""

    def __init__(self, names: tuple[str, ...], domain: Domain, scope: Scope, label: str) -> None:
        self._domain = domain
        formulas = formulas_of(scope)
        on_boundary = scope.knowing(Unknowns.NORMAL)
        self.fields = {
            channel: Field(formulas[name], f"{label}: {name}", on_boundary)
            for channel, name in enumerate(names)
            if channel >= len(scope.names)
        }

    def of(self, observations: Observations) -> Iterator[Gauge]:
        """Yield gauges that together give each of these observations once."""
        space = self._domain.space
        for channel in observations.by_channel:
            readings = np.flatnonzero(observations.channel == channel)
            no_normal = np.zeros(observations.unit[readings].shape)
            field = self.fields.get(channel)
            if field is None:
                yield Gauge(readings, operator_of_term(VALUE.of(channel), space), no_normal)
            elif field.needs_boundary:
                yield from self._on_surfaces(field, readings, observations)
            else:
                yield Gauge(readings, self._operator(field, []), no_normal)

    def _on_surfaces(
        self, field: Field, readings: np.ndarray, observations: Observations
    ) -> Iterator[Gauge]:
        """Yield a gauge for each surface with readings, or raise `InputError` if one is on none."""
        for surface in self._domain.surfaces:
            unit = observations.unit[readings]
            moved, normal = surface.project(unit)
            is_on = np.abs(moved - unit).max(1) <= PRINTED
            if is_on.any():
                operator = self._operator(field.with_normal(surface.normal), surface.normal_axes)
                yield Gauge(readings[is_on], operator, normal[is_on])
            readings = readings[~is_on]
            if not len(readings):
                return
        raise InputError(
            f"{field.label} takes the normal, "
            f"but row {observations.rows[readings[0]]} does not lie on the boundary"
        )

    def _operator(self, field: Field, normal_axes: list[int]) -> Operator:
        left = of_slots(field.unchecked, field.slots, normal_axes)
        return Operator("datum", with_normal(field.slots, normal_axes), left, self._domain.space)


def operator_of_term(term: Derivative, space: int) -> Operator:
    """Return the operator that is one derivative of one unknown."""
    return Operator("datum", in_order([term]), partial(_term, term), space)


def _term(term: Derivative, x: Tensor, normal: Tensor, jet: Jet) -> Tensor:
    return jet[term]

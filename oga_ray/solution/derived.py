"""A problem's definitions as fields of its network, for plots and for `oga evaluate`.

They are stored with the network, so that they need neither the problem's file nor its tables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oga_ray.kernels.network import Network, modes_of, shape_of
from oga_ray.problem.formulas.definitions import formulas_of
from oga_ray.problem.formulas.fields import Field
from oga_ray.problem.formulas.fitted import on_trial
from oga_ray.problem.formulas.positional import ByRegion, Constant, number_of
from oga_ray.problem.formulas.scope import Scope, Unknowns
from oga_ray.problem.formulas.tabulated import Tabulated
from oga_ray.problem.formulas.tree import columns_in
from oga_ray.problem.geometry.domain import Domain
from oga_ray.problem.statement.operators import jet_of
from oga_ray.solution.quantities.functions import ENTRIES, has_derivatives


def facts_on_definitions(scope: Scope, trials: Sequence[np.ndarray]) -> dict[str, Any]:
    """Describe the definitions as plain data.

    `trials` has the values of the unknown parameters: once, or the eigenvalue of each mode.
    """
    own = replace(scope, used=set())
    formulas_of(own)  # It notes the parameters and the tables that they use.
    return {
        "formulas": dict(scope.definitions),
        "parameters": [_parameters_in(own, each) for each in trials],
        "tables": {name: each.facts() for name, each in scope.tables.items() if name in own.used},
        "unknowns": list(scope.names),
        "axes": list(scope.axes),
    }


def _parameters_in(scope: Scope, fitted: np.ndarray) -> dict[str, float | list[float]]:
    """Return the values of the parameters that have been used in a scope."""
    parameters: dict[str, float | list[float]] = {}
    with on_trial(fitted):
        for name, term in scope.parameters.items():
            if name in scope.used and isinstance(term, ByRegion):
                parameters[name] = term.values
            elif name in scope.used and isinstance(term, Constant):
                parameters[name] = number_of(term)
    return parameters


class DerivedFields:
    """The definitions that have a meaning inside the domain, which those with a normal lack."""

    def __init__(self, facts: Mapping[str, Any], network: Network, domain: Domain) -> None:
        """Make the fields of a network from what `facts_on_definitions` has returned."""
        self._network = network
        self._space = domain.space
        self._unknowns = len(facts["unknowns"])
        self._fields: dict[str, tuple[Field, int]] = {}  # Each with its mode, from 0.
        for mode, parameters in enumerate(facts["parameters"]):
            scope = _scope_of(facts, parameters, domain)
            suffix = f"_{mode + 1}" if modes_of(network) else ""
            for name, formula in formulas_of(scope).items():
                field = Field(formula, f"definitions.{name}", scope)
                if not field.needs_boundary:
                    self._fields[name + suffix] = field, mode

    @property
    def names(self) -> list[str]:
        return list(self._fields)

    def depends_on_solution(self, name: str) -> bool:
        """Return whether a field takes an unknown, and not only coordinates and data."""
        field, _ = self._fields[name]
        assert field.term is not None
        return max(columns_in(field.term), default=-1) >= field.coordinates

    def at(self, name: str, x: Tensor) -> Tensor:
        """Evaluate a field at points (m, dim). It is NaN if the network lacks a derivative."""
        field, mode = self._fields[name]
        if not has_derivatives(self._network, max(slot.order for slot in field.slots)):
            return torch.full_like(x[:, 0], torch.nan)
        first = mode * self._unknowns
        unknowns = [partial(self._unknown, first + index) for index in range(self._unknowns)]
        values = []
        for part in x.split(1 + ENTRIES // max(1, shape_of(self._network)[0])):
            jet = jet_of(unknowns, part, field.slots, self._space)
            values.append(field.unchecked(part, *jet).detach())
        return torch.cat(values)

    def _unknown(self, index: int, x: Tensor) -> Tensor:
        return self._network(x, extrapolate=True).reshape(len(x), -1)[:, index]


def _scope_of(facts: Mapping[str, Any], values: Mapping[str, Any], domain: Domain) -> Scope:
    """Return the scope of stored definitions, with these values of the parameters."""
    parameters = dict(values)
    for name, own in values.items():
        if isinstance(own, list):
            parameters[name] = ByRegion(name, tuple(own), domain.space, domain.region_around)
    return Scope(
        space=domain.space,
        timed=domain.time is not None,
        is_axisymmetric=domain.is_axisymmetric,
        parameters=parameters,
        tables={name: Tabulated.from_facts(name, own) for name, own in facts["tables"].items()},
        definitions=dict(facts["formulas"]),
        unknowns=Unknowns.NORMAL,
        names=tuple(facts["unknowns"]),
        axes=tuple(facts["axes"]),
    )

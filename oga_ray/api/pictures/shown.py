"""The fields that a picture shows: the unknowns, and definitions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from oga_ray.api.records import Finished
from oga_ray.errors import InputError, unknown
from oga_ray.kernels.network import Network, fields_of_modes
from oga_ray.problem.geometry.domain import Domain
from oga_ray.solution.derived import DerivedFields

MOST_FIELDS = 12  # Definitions are drawn unasked until there are so many fields.


@dataclass(frozen=True)
class Shown:
    """A named function of points (m, dim) in the user's coordinates."""

    name: str
    function: Callable[[Tensor], Tensor]
    domain: Domain
    unknown: int | None = None  # Its number, if it is an unknown.

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate the field, with NaN outside the domain."""
        is_inside = self.domain.contains(self.domain.box.to_unit(x))
        values = torch.full_like(x[:, 0], torch.nan)
        if is_inside.any():
            values[is_inside] = self.function(x[is_inside])
        return values


def fields_of(finished: Finished, network: Network) -> tuple[dict[str, Shown], list[str]]:
    """Return all fields of a run by name, and the names of those that are drawn unasked."""
    domain = finished.task.problem.domain
    fields = {
        name: Shown(name, partial(_output, network, index), domain, index)
        for index, name in enumerate(fields_of_modes(network, network.outputs))
    }
    usual = list(fields)
    if facts := finished.facts().get("definitions"):
        derived = DerivedFields(facts, network, domain)
        for name in derived.names:
            fields[name] = Shown(name, partial(derived.at, name), domain)
            if (
                derived.depends_on_solution(name)
                and len(usual) < MOST_FIELDS
                and not finished.eigenvalues
            ):
                usual.append(name)
    return fields, usual


def chosen(fields: dict[str, Shown], names: Sequence[str]) -> list[Shown]:
    """Return the fields of these names, or raise `InputError`."""
    if not names:
        raise InputError(f"fields: is empty: choose from {', '.join(fields)}")
    for name in names:
        if name not in fields:
            raise InputError(f"fields: {unknown('field', name, fields)}")
    return [fields[name] for name in names]


def _output(network: Network, index: int, x: Tensor) -> Tensor:
    return network(x, extrapolate=True).detach().cpu().view(len(x), -1)[:, index]

"""A problem with all that the package knows of it: the inspected statement, its id, and its exact
solution.
"""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
import torch

from oga_ray.api.trial import has_singularity
from oga_ray.errors import InputError
from oga_ray.numerics import team
from oga_ray.problem.formulas.definitions import fingerprints_of
from oga_ray.problem.formulas.fields import Field, digest
from oga_ray.problem.formulas.scope import Scope
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.tracing import Trace
from oga_ray.problem.inspection.problem import Inspected, inspect
from oga_ray.problem.inspection.table_ranges import check_table_ranges
from oga_ray.problem.inspection.uniqueness import ambiguity_of_data
from oga_ray.problem.statement.identity import BITS, content_hash, details, fingerprint_of
from oga_ray.problem.statement.probes import Probes
from oga_ray.problem.statement.statement import Statement
from oga_ray.ridges.galerkin.assembly import imbalance

# All of them, and those that are not derived from others.
Parameters = tuple[dict[str, object], dict[str, float]]


def _fingerprint_of_hidden(datum: SearchedDatum) -> str:
    """Return a digest of the places and the heights of a callable's hidden features, and of where
    it jumps beside them.
    """
    points = datum.found.hidden
    jumps = [each for axis in datum.axes for each in Trace(datum, axis, points).crossings]
    return digest(torch.from_numpy(np.concatenate([points.ravel(), datum(points), *jumps])), BITS)


@dataclass(frozen=True, eq=False)
class Definition(Inspected):
    """What a `Problem` holds. The solver's packages take it as an `Inspected`, which has no
    `exact`.
    """

    id: str
    reference: tuple[Field, ...]  # The exact solution for each unknown, if it is known.
    has_gradient: bool  # Whether `exact` can be differentiated.
    parameters: dict[str, float]
    scope: Scope  # The names that its formulas may use.
    text: str | None = None  # The content of its file.

    @classmethod
    @team.reproducible()
    def of(
        cls,
        statement: Statement,
        exact: tuple[Field, ...] = (),
        parameters: Parameters = ({}, {}),
        scope: Scope | None = None,
        other_experiments: tuple["Definition", ...] = (),
    ) -> "Definition":
        """Inspect a statement, and give it an id. A fit's `exact` is its target."""
        domain = statement.domain
        samples = statement.samples
        probes = Probes.of(statement.domain)
        opaque = [each for each in exact if not each.is_differentiable(probes.x)]
        if opaque and statement.equation:
            raise InputError(
                f"{opaque[0].label}: must be written in torch operations, to be differentiated"
            )
        scope = scope or Scope(domain.space)
        check_table_ranges(statement)
        problem = inspect(statement, probes)
        stated = fingerprint_of(problem.equation, probes) if problem.equation else None
        content = {
            "domain": [
                [end + 0.0 for end in ends] for ends in (domain.box.lower, domain.box.upper)
            ],
            "exact": " | ".join(each.fingerprint(probes.x) for each in exact) or None,
            "equation": stated,
            "samples": samples and samples.fingerprint,
            **domain.facts(),
            **({"parameters": parameters[0]} if parameters[0] else {}),
            **details(
                domain,
                exact,
                problem.equation,
                problem.traits.levels,
                stated["boundary"] if stated else {},
            ),
        }
        if statement.tables:
            content["data"] = {table.name: table.fingerprint for table in statement.tables}
        if scope.definitions:  # A stored run has them as fields, even those that nothing else uses.
            content["definitions"] = fingerprints_of(scope)
        if quantities := statement.quantities:
            content["quantities"] = {each.name: each.fingerprint(probes) for each in quantities}
        if statement.modes:
            content["modes"] = astuple(statement.modes)
        if other_experiments:
            content["experiments"] = [each.id for each in other_experiments]
        hidden = [
            _fingerprint_of_hidden(datum) for datum in problem.data if datum.has_hidden_features
        ]
        if hidden:
            content["hidden"] = hidden  # Values at fixed points cannot tell such callables apart.
        inspected = (
            statement.label,
            domain,
            problem.target,
            samples,
            problem.equation,
            problem.traits,
            problem.data,
        )
        return cls(
            *inspected,
            id=content_hash(content),
            reference=exact,
            has_gradient=bool(exact) and not opaque,
            parameters=parameters[1],
            scope=scope,
            quantities=quantities,
            modes=statement.modes,
            other_experiments=other_experiments,
        )

    @property
    def exact(self) -> Field | None:
        """Return the exact solution of the first unknown, if it is known."""
        return self.reference[0] if self.reference else None

    @cached_property
    def is_singular(self) -> bool:
        """Whether a short run finds the solution to be singular at a corner or a hole."""
        return has_singularity(self)

    @cached_property
    def ambiguity(self) -> str | None:
        """Why the equation has no single solution, if its data show that."""
        with team.reproducible():
            return ambiguity_of_data(self)

    @cached_property
    def imbalance(self) -> float | None:
        """Return by how much pure Neumann data fail to have a solution, or None if
        they have one.
        """
        with team.reproducible():
            return imbalance(self)

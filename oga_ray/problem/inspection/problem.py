"""The result of inspecting a statement.

It is what the solver is handed, and it has data but no exact solution.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

from oga_ray.problem.inspection.corners import Corner, find_singular_corners
from oga_ray.problem.inspection.data.datum import Kind
from oga_ray.problem.inspection.data.features import Features, Zone, find_features
from oga_ray.problem.inspection.data.inventory import derived_data, given_data
from oga_ray.problem.inspection.data.landmarks import SearchedDatum
from oga_ray.problem.inspection.data.materials import MAX_CELL_SPACE, Materials
from oga_ray.problem.inspection.density import (
    Distribution,
    distributions_for,
    expected_layers,
    narrow_zones,
)
from oga_ray.problem.inspection.magnitudes import Magnitudes
from oga_ray.problem.inspection.posedness import check_posed
from oga_ray.problem.inspection.scales import Scales, scales_of, wave_number_of
from oga_ray.problem.inspection.traits import Traits, classify
from oga_ray.problem.statement.measured.observations import Observations
from oga_ray.problem.statement.measured.samples import Samples
from oga_ray.problem.statement.probes import Probes
from oga_ray.problem.statement.statement import Statement


@dataclass(frozen=True, eq=False)
class Inspected(Statement):
    """An immutable statement with all that is known of it.

    What takes time is found once, when first needed.
    """

    traits: Traits
    data: tuple[SearchedDatum, ...]  # The target, or the equation's given data.
    _: KW_ONLY
    # The same problem with the parameters' values of each further experiment that was observed.
    other_experiments: tuple["Inspected", ...] = ()

    @property
    def experiments(self) -> tuple["Inspected", ...]:
        """Return the problem itself, and then the other experiments."""
        return self, *self.other_experiments

    @cached_property
    def observations(self) -> Observations | None:
        """The observations of all experiments, or None if this is no inverse problem."""
        parts = [each.equation.observations for each in self.experiments if each.equation]
        known = [each for each in parts if each is not None]
        return Observations.joined(known) if known else None

    def with_samples(self, samples: Samples) -> "Inspected":
        """Return the fit to other samples in the same box."""
        return Inspected(self.label, self.domain, None, samples, None, self.traits, ())

    @cached_property
    def all_data(self) -> Sequence[SearchedDatum]:
        """The data that `exact` supplies, and the given ones."""
        return [*(derived_data(self.equation) if self.equation else ()), *self.data]

    @property
    def suits_cells(self) -> bool:
        """Whether it has few axes, data at every point, and a diffusion that is smooth but for
        jumps on planes.
        """
        if self.samples or self.domain.space > MAX_CELL_SPACE:
            return False
        return self.equation is None or (self.materials is not None and self.has_smooth_diffusion)

    @cached_property
    def materials(self) -> Materials | None:
        """The subdomains in which the diffusion is continuous, unless they are not the boxes of a
        grid.
        """
        return Materials.of(self.data if self.features.interface else (), self.domain)

    @cached_property
    def features(self) -> Features:
        """The jumps, peaks and steep zones of the data, and the outline of the domain."""
        return find_features(self, self.all_data)

    @cached_property
    def scales(self) -> Scales:
        """The lengths that an equation's coefficients give to its solution."""
        return scales_of(self, self.traits.typical or self.traits.levels)

    @cached_property
    def magnitudes(self) -> Magnitudes | None:
        """Return the sizes that the data of a system give to its unknowns."""
        is_system = self.equation and self.equation.is_system
        if is_system:
            return Magnitudes.of(self.require_equation(), self.traits.typical, self.data)
        return None

    @cached_property
    def wave_number(self) -> float:
        """The wave number that the solution is likely to have, in the unit box."""
        return wave_number_of(self, self.scales.wave if self.equation else math.inf)

    @cached_property
    def singular_corners(self) -> Sequence[Corner]:
        """The edges at which the solution may be singular."""
        return find_singular_corners(self, self.features) if self.equation else []

    @cached_property
    def _zones(self) -> list[list[Zone]]:
        if self.equation:
            layers = expected_layers(self, self.scales, self.wave_number)
        else:
            layers = [[]] * self.box.dim
        return narrow_zones(self.features, layers)

    @property
    def finest_feature(self) -> float:
        """The width of the narrowest peak or layer, as a share of the box's side. 1 if there is
        none.
        """
        return min((size for own in self._zones for *_, size in own), default=1.0)

    @cached_property
    def density(self) -> Sequence[Distribution]:
        """For each axis, the distribution of the collocation points."""
        return distributions_for(self._zones)

    @cached_property
    def has_smooth_diffusion(self) -> bool:
        """Whether torch can differentiate the diffusion, if there is one."""
        terms = self.equation.divergence if self.equation else None
        return terms is None or terms.diffusion.is_differentiable(self.domain.probes())


def inspect(statement: Statement, probes: Probes) -> Inspected:
    """Classify an equation, and find the range of its u. Raise `InputError` if it is ill posed."""
    label = statement.label
    domain = statement.domain
    target = statement.target
    samples = statement.samples
    if statement.equation is None:
        data = (SearchedDatum(Kind.TARGET, target, domain, is_level=True),) if target else ()
        return Inspected(label, domain, target, samples, None, Traits(), data)
    searched = tuple(given_data(statement.equation))
    equation, traits = classify(statement.equation, searched, probes)
    # Those that take u are now tried within its range. The others keep the landmarks that have been
    # found.
    kept = tuple(old if old == new else new for old, new in zip(searched, given_data(equation)))
    check_posed(equation, kept, probes, traits.linear)
    return Inspected(label, domain, None, None, equation, traits, kept)

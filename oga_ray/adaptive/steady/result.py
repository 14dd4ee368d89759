"""The solution that a stage of the steady solver stands for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.blocks import Sampler
from oga_ray.adaptive.rows.sample import Sample
from oga_ray.adaptive.solution import Sampled, Solution, users_network
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.network import Network
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.inspection.problem import Inspected


@dataclass(frozen=True, eq=False)
class OfStage(Solution):
    """One network for the whole domain."""

    stage: Stage

    @classmethod
    def of(cls, problem: Inspected, stage: Stage, error: np.ndarray) -> "OfStage":
        sizes = stage.mean, stage.variation, stage.floor, error
        return cls(problem, len(stage.network), stage.points, 1.0, *sizes, stage.inference, stage)

    @cached_property
    def expansion(self) -> Expansion:
        """The stage's network. Where u is free up to a constant, its mean is 0."""
        expansion = self.stage.network
        amplitudes = expansion.coefficients.copy()
        if self.problem.traits.has_null_space:
            # The mean of the stage is from random points, and has few digits. The first neuron is
            # 1/2.
            sample = Sampler(ProblemView(self.problem), self.stage.cells, more=4).inside()
            amplitudes[0] -= 2 * sample.mean(sample(expansion))[0]
        return replace(expansion, coefficients=amplitudes)

    def network(self) -> Network:
        return users_network(
            self.problem, self.expansion.neurons, self.expansion.coefficients.copy()
        )

    def jets(self, unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        """Return these derivatives and their slopes, as (1 + parameters, terms, points)."""
        sites = ProblemView(self.problem).sites(unit, terms)
        return np.array([each(sites) for each in (self.expansion, *self.stage.sensitivities)])

    def moved(self, change: np.ndarray) -> "OfStage":
        """Return the solution after a change in the parameters, to first order."""
        network = self.stage.network
        for size, sensitivity in zip(change.tolist(), self.stage.sensitivities):
            network = network.plus(sensitivity * size)
        return replace(self, stage=replace(self.stage, network=network))

    def norms_of_changes(self, changes: np.ndarray) -> np.ndarray:
        """Return what each column of changes in the parameters does to each unknown's norm."""
        sample = self._sample()
        values = [sample(each) for each in self.stage.sensitivities]
        return np.array([sample.norm(each) for each in np.tensordot(changes.T, values, 1)])

    def distance(self, other: "OfStage") -> np.ndarray:
        """Return the root mean square of the difference from another solution."""
        sample = self._sample()
        return sample.norm(sample(self.expansion) - sample(other.expansion))

    def _sample(self) -> Sample:
        """Return points that have taken part in no choice."""
        view = ProblemView(self.problem)
        return Sampler(view, self.stage.cells, np.random.default_rng(1)).inside()

    def sampled(self, terms: Sequence[Derivative]) -> Iterator[Sampled]:
        sample = self._sample()
        yield (
            sample.sites.points,
            sample.weights,
            self.stage.network(replace(sample.sites, terms=tuple(terms))),
        )

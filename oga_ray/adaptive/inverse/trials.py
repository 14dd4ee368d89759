"""The misfit of an inverse problem at given values of its parameters: one solve, with the
parameters held.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch

from oga_ray.adaptive.steady.growth import Growth
from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.march import March
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.statement.observations import Observations

MOST_STAGES = 8  # The most stages of one trial.
# A trial is accurate enough when its error at the readings has this norm, in units of their noise.
ACCURATE = 0.25


class Trial(ABC):
    """A solve with held parameters.

    When it `is_done`, it has `found` the misfits and their slopes, unless the solver has failed.
    """

    is_done = False
    found: tuple[np.ndarray, np.ndarray] | None = None

    @abstractmethod
    def step(self, device: torch.device) -> None:
        """Do one stage."""


class MarchTrial(Trial):
    """One march, which may do at most so much `work`."""

    def __init__(self, march: March, observations: Observations, work: float) -> None:
        self._march = march
        self._observations = observations
        self._work = work

    def step(self, device: torch.device) -> None:
        march = self._march
        march.step(device)
        if march.is_complete and isinstance(course := march.course, Course):
            self.found = at_observations(course, self._observations)
        self.is_done = march.is_over or march.work > self._work


class StagesTrial(Trial):
    """The stages of one network with at `most` so many neurons, for readings with the noise
    `sigma`.
    """

    def __init__(self, growth: Growth, most: int, sigma: np.ndarray) -> None:
        self._growth = growth
        self._most = most
        self._sigma = sigma

    def step(self, device: torch.device) -> None:
        try:
            stage = self._growth.step(device, self._most)
        except NotFinite:
            self.is_done = True
            return
        inference = stage.inference
        assert inference is not None
        error = float(
            np.linalg.norm(inference.solver_error[inference.observations.unknown] / self._sigma)
        )
        self.is_done = (stage.is_settled and error < ACCURATE) or len(
            self._growth.stages
        ) >= MOST_STAGES
        if self.is_done and stage.is_settled:
            self.found = inference.misfit, inference.slopes


def at_observations(course: Course, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the misfits of a complete march, and their slopes by the parameters."""
    found = np.zeros((course.stretches[0].polynomials.shape[1], len(observations)))
    for unknown in observations.by_unknown:
        own = observations.unknown == unknown
        found[:, own] = course.at(observations.unit[own], VALUE.of(unknown))
    return found[0] - observations.values, found[1:].T

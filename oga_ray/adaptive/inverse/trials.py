"""The misfit of an inverse problem at given values of its parameters: one solve, with the
parameters held.
"""

from abc import ABC, abstractmethod

import numpy as np

from oga_ray.adaptive.inverse.shots import Volley
from oga_ray.adaptive.steady.growth import Growth
from oga_ray.adaptive.steady.projection import NotFinite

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
    def step(self) -> None:
        """Do one stage."""


class VolleyTrial(Trial):
    """One solve of each experiment, which together may do at most so much `work`."""

    def __init__(self, volley: Volley, work: float) -> None:
        self._volley = volley
        self._work = work

    def step(self) -> None:
        volley = self._volley
        volley.step()
        if volley.is_complete:
            predicted = volley.predict()
            self.found = predicted.values - volley.observations.values, predicted.slopes
        self.is_done = volley.is_complete or volley.has_failed or volley.work > self._work


class StagesTrial(Trial):
    """The stages of one network with at `most` so many neurons, for readings with the noise
    `sigma`.
    """

    def __init__(self, growth: Growth, most: int, sigma: np.ndarray) -> None:
        self._growth = growth
        self._most = most
        self._sigma = sigma

    def step(self) -> None:
        try:
            stage = self._growth.step(self._most)
        except NotFinite:
            self.is_done = True
            return
        inference = stage.inference
        assert inference is not None
        error = float(np.linalg.norm(inference.reading_errors / self._sigma))
        self.is_done = (stage.is_settled and error < ACCURATE) or len(
            self._growth.stages
        ) >= MOST_STAGES
        if self.is_done and stage.is_settled:
            self.found = inference.misfit, inference.slopes

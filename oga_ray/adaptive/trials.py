"""The misfit of an inverse problem at given values of its parameters: one solve, with the parameters held."""

from abc import ABC, abstractmethod

import numpy as np
import torch

from oga_ray.adaptive.growth import Growth
from oga_ray.adaptive.march import March
from oga_ray.adaptive.projection import NotFinite
from oga_ray.adaptive.schemes import has_blown_up
from oga_ray.formulas.fitted import on_trial
from oga_ray.problems.observations import Observations

MOST_STAGES = 8
ACCURATE = 0.25  # The norm of the solver's error at the readings, over their noise. It hardly changes a χ².


class Trial(ABC):
    """When it `is_done`, it has the misfits and their slopes by the parameters, unless the solver has failed."""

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
        with on_trial(march.parameters):
            march.step(device)
        if march.solution.end == 1:
            self.found = at_observations(march, self._observations)
        self.is_done = bool(self.found) or march.is_stuck or has_blown_up(march) or march.work > self._work


class WindowTrial(Trial):
    """The stages of one window, with at `most` so many neurons. The readings have the noise `sigma`."""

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
        error = float(np.linalg.norm(inference.solver_error[inference.observations.unknown] / self._sigma))
        self.is_done = (stage.is_settled and error < ACCURATE) or len(self._growth.stages) >= MOST_STAGES
        if self.is_done and stage.is_settled:
            self.found = inference.misfit, inference.slopes


def at_observations(march: March, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The misfits of a complete march, and their slopes by the parameters."""
    pieces = march.solution.pieces
    found = np.zeros((len(observations), 1 + len(march.parameters)))
    which = np.searchsorted([piece.window.end for piece in pieces], observations.unit[:, -1])
    for index in np.unique(which):
        rows = np.flatnonzero(which == index)
        piece = pieces[index]
        sites = piece.window.sites(observations.unit[rows])
        for column, network in enumerate((piece.stage.network, *march.sensitivities[index])):
            found[rows, column] = network(sites)[observations.unknown[rows], np.arange(len(rows))]
    return found[:, 0] - observations.values, found[:, 1:]

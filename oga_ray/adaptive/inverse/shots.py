"""Plain solves with the unknown parameters held, which also find the derivatives by them.

A shot solves one experiment, and a volley has a shot for each.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from oga_ray.adaptive.inverse.predictions import Prediction, predict
from oga_ray.adaptive.scheme import Scheme
from oga_ray.adaptive.steady.result import OfStage
from oga_ray.adaptive.steady.stages import SteadyScheme
from oga_ray.adaptive.transient.course import Course
from oga_ray.adaptive.transient.march import March
from oga_ray.adaptive.transient.space.evolution import Evolution, can_be_marched
from oga_ray.problem.formulas.fitted import on_trial
from oga_ray.problem.inspection.magnitudes import TINY
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.measured.observations import Observations
from oga_ray.ridges.greedy.update import Stop

LOCAL_SHARE = 0.2  # The tolerance of a march's steps, over the error that it is to have.
# The error of a march, over its own estimate. No second march with the same values checks that.
OWN_SAFETY = 3.0
Sensitive = Course | OfStage  # A solution that has its derivatives by the parameters.


class Shot(ABC):
    """A solve of one experiment. When it is over, it has a `solution` unless it has failed."""

    is_over = False
    is_capped = False  # Whether the user's cap on the neurons has kept it from its tolerance.
    work = 0.0  # In floating-point operations.
    solution: Sensitive | None = None
    # The tolerance that it has in fact met. The same solve would come of any above that.
    reached = 0.0

    @abstractmethod
    def step(self) -> None:
        """Do one piece of work."""

    @abstractmethod
    def again(self, values: np.ndarray, tolerance: float, known: Sensitive | None) -> "Shot":
        """Begin another shot at the same experiment, of which a solution may be `known`."""


class MarchShot(Shot):
    """A march that carries its sensitivities."""

    def __init__(self, march: March, most: int, random: np.random.Generator) -> None:
        self._march = march
        self._most = most
        self._random = random

    def step(self) -> None:
        march = self._march
        march.step()
        self.is_over = march.is_over
        self.is_capped = march.is_capped
        self.work = march.work
        if march.is_complete and isinstance(course := march.course, Course):
            self.solution = course.with_error(OWN_SAFETY * course.error)
            self.reached = course.centred / LOCAL_SHARE

    def again(self, values: np.ndarray, tolerance: float, known: Sensitive | None) -> "MarchShot":
        before = self._march
        expected = known.scale if known and known.centred < 1 else None
        basis = before.stretches[0].basis if before.stretches else None
        local = LOCAL_SHARE * tolerance
        march = March(before.evolution, local, expected, self._most, self._random, basis, values)
        return MarchShot(march, self._most, self._random)


class SteadyShot(Shot):
    """The stages of one network, and then one more linear solve for each parameter."""

    def __init__(
        self, problem: Inspected, values: np.ndarray, tolerance: float, most: int, seed: int
    ) -> None:
        self._values = values
        with on_trial(values):
            self._scheme = SteadyScheme(problem, tolerance, most, seed)

    def step(self) -> None:
        scheme = self._scheme
        with on_trial(self._values):
            scheme.step()
            best = scheme.best
            if scheme.stop and isinstance(best, OfStage) and best.centred < 1:
                stage = scheme.growth.with_sensitivities(best.stage, self._values)
                self.solution = replace(best, stage=stage)
                self.reached = best.centred
        self.is_over = scheme.stop is not None
        self.is_capped = scheme.stop == Stop.NEURONS
        self.work = scheme.growth.work

    def again(self, values: np.ndarray, tolerance: float, known: Sensitive | None) -> "SteadyShot":
        scheme = self._scheme
        return SteadyShot(scheme.problem, values, tolerance, scheme.most, scheme.seed)


class Volley:
    """A shot for each experiment, all with the same `values` of the parameters."""

    def __init__(
        self, shots: list[Shot], observations: Observations, values: np.ndarray, tolerance: float
    ) -> None:
        self.shots = shots
        self.observations = observations
        self.values = values
        self.tolerance = tolerance

    @classmethod
    def first(
        cls, scheme: Scheme, observations: Observations, values: np.ndarray, tolerance: float
    ) -> "Volley":
        """Begin the first volley of a scheme."""
        shots: list[Shot] = []
        for problem in scheme.problem.experiments:
            if can_be_marched(problem):
                local = LOCAL_SHARE * tolerance
                march = March(
                    Evolution(problem), local, None, scheme.most, scheme.random, None, values
                )
                shots.append(MarchShot(march, scheme.most, scheme.random))
            else:
                shots.append(SteadyShot(problem, values, tolerance, scheme.most, scheme.seed))
        return cls(shots, observations, values, tolerance)

    def again(self, values: np.ndarray, tolerance: float, known: list[Sensitive]) -> "Volley":
        """Begin another volley. `known` has a solution of each experiment, or is empty."""
        shots = [shot.again(values, tolerance, own) for shot, own in zip_longest(self.shots, known)]
        return Volley(shots, self.observations, values, tolerance)

    def step(self) -> None:
        """Do a step of the first shot that is not over."""
        next(shot for shot in self.shots if not shot.is_over).step()

    @property
    def solutions(self) -> list[Sensitive]:
        """Return the solutions that there are so far."""
        return [shot.solution for shot in self.shots if shot.solution]

    @property
    def is_complete(self) -> bool:
        return len(self.solutions) == len(self.shots)

    @property
    def has_failed(self) -> bool:
        return any(shot.is_over and not shot.solution for shot in self.shots)

    @property
    def work(self) -> float:
        return sum(shot.work for shot in self.shots)

    @property
    def error(self) -> np.ndarray:
        """Return each unknown's worst error, as if all experiments had the scale of the first."""
        pairs = zip(self.solutions, self._scales())
        return np.max([solution.error / scale for solution, scale in pairs], axis=0)

    def _scales(self) -> list[np.ndarray]:
        """Return the unknowns' scales in each experiment, over those in the first."""
        scales = [solution.scale.clip(TINY) for solution in self.solutions]
        return [scale / scales[0] for scale in scales]

    def predict(self) -> Prediction:
        """Predict all readings from a complete volley. The gains go with its `error`."""
        observations = self.observations
        parts = []
        for index, (solution, scale) in enumerate(zip(self.solutions, self._scales())):
            own = observations[observations.experiment == index]
            part = predict(solution.problem, own, solution.jets, self.values)
            parts.append(replace(part, gains=part.gains * scale))
        return Prediction(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.slopes for part in parts]),
            np.concatenate([part.gains for part in parts]),
        )

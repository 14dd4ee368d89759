"""The growth of one network that has to fit observations as well as the equation."""

import copy
from dataclasses import replace

import numpy as np

from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.inverse.fitting import Fitting
from oga_ray.adaptive.inverse.weighting import Inversion
from oga_ray.adaptive.rows.assembly import CellRows, State
from oga_ray.adaptive.steady.growth import Growth, Start
from oga_ray.adaptive.steady.projection import Fit, Iteration, StageProjection
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.inspection.problem import Inspected


def is_linear_inverse(problem: Inspected) -> bool:
    """Return whether the equation and all that was measured are linear in what is unknown."""
    equation = problem.require_equation()
    if equation.parameters or not problem.traits.linear:
        return False
    x = problem.domain.probes()
    return all(field.dependence(x).is_affine for field in equation.gauges.fields.values())


class FittedGrowth(Growth):
    """Adds the observations to the rows of each stage, and the unknown parameters
    to its columns.
    """

    LINEAR_STAGES = 1

    def __init__(
        self, view: ProblemView, start: Start, random: np.random.Generator, inversion: Inversion
    ) -> None:
        self.inversion = inversion
        super().__init__(view, start, random)

    def held_at(self, values: np.ndarray) -> "FittedGrowth":
        """Return a growth from the latest network on, in which the parameters keep these values."""
        stage = self.stages[-1]
        start = Start(
            copy.copy(stage.cells), replace(stage.network, parameters=values), stage.sizes
        )
        return FittedGrowth(self.view, start, self._random, self.inversion.held())

    @property
    def _is_linear(self) -> bool:
        return is_linear_inverse(self.view.problem)

    @property
    def _may_have_soft_mode(self) -> bool:
        return False

    def _first_iteration(self) -> Iteration:
        return Iteration.LINEAR

    def _widen(self, most: int) -> Neurons:
        return self._neurons[:0]

    def _projection(self, state: State, neurons: Neurons, survey: Survey, more: int) -> Fitting:
        data = self.inversion.rows(self.cells, self.sizes)
        rows = CellRows(self.view, self.cells, self.sizes, None, more, data)
        return Fitting(self.inversion, rows, state, neurons, self._penalties(neurons, survey))

    def _review(self, projection: StageProjection, fit: Fit, is_settled: bool) -> None:
        """Infer the parameters' errors, and let the weight of the observations
        follow the residual.
        """
        assert isinstance(projection, Fitting)
        stage = projection.review(self.stages[-1], fit, self.sample(), self._random)
        self.stages[-1] = stage
        assert stage.inference is not None
        is_solved = stage.is_settled or (is_settled and self.view.problem.traits.linear)
        self.inversion.go_on_from(fit, stage.inference, self.sizes, is_solved, len(self.stages))

"""What a solution predicts for each reading, and how that depends on the unknown parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import nudged
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.formulas.fitted import on_trial
from oga_ray.problem.inspection.magnitudes import symbol
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.measured.observations import Observations

# The wave number that an error is taken to have, times the side of the box. A derivative makes that
# much more of it.
ERROR_WAVE = 10.0
# It gives these derivatives of a solution at points of the unit box, and then their slopes by each
# parameter, as an array (1 + parameters, terms, points).
SensitiveJets = Callable[[np.ndarray, Sequence[Derivative]], np.ndarray]


@dataclass(frozen=True)
class Prediction:
    """The model's value for each reading, as the first axis of each array."""

    values: np.ndarray
    slopes: np.ndarray  # The derivatives by each parameter.
    gains: np.ndarray  # The error of the value, for an error of 1 in each unknown.


def predict(
    problem: Inspected, observations: Observations, jets: SensitiveJets, values: np.ndarray
) -> Prediction:
    """Predict the readings of one experiment, whose parameters have these `values`."""
    equation = problem.require_equation()
    count = len(observations)
    predicted = np.zeros(count)
    slopes = np.zeros((count, len(values)))
    gains = np.zeros((count, len(problem.names)))
    numbers = ERROR_WAVE / np.array([problem.box.sides])

    for gauge in equation.gauges.of(observations):
        own = gauge.readings
        operator = gauge.operator
        x = problem.box.from_unit(torch.from_numpy(observations.unit[own].T))
        normal = torch.from_numpy(gauge.normal)
        jet, *changes = torch.from_numpy(jets(observations.unit[own], operator.terms))
        with on_trial(values):
            found, by_terms = operator.tangent(x, normal, jet)
        predicted[own] = found.numpy()

        # A parameter acts through the solution, and may also stand in the formula itself.
        for index, (moved, step) in enumerate(nudged(equation.parameters, values)):
            with on_trial(moved):
                direct = (operator.at(x, normal, jet) - found) / step
            slopes[own, index] = ((by_terms * changes[index]).sum(0) + direct).numpy()
        for term, slope in zip(operator.terms, by_terms.abs().mean(1).tolist()):
            gains[own, term.unknown] += slope * symbol(term, numbers, operator.space)[0]
    return Prediction(predicted, slopes, gains)


def jets_of(view: ProblemView, networks: Sequence[Expansion]) -> SensitiveJets:
    """Return the jets of a network that is followed by its derivative by each parameter."""

    def jets(unit: np.ndarray, terms: Sequence[Derivative]) -> np.ndarray:
        sites = view.sites(unit, terms)
        return np.array([network(sites) for network in networks])

    return jets

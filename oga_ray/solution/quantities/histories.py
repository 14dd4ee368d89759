"""The evidence that each kind of run leaves of its error."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from oga_ray.adaptive.scheme import Scheme
from oga_ray.adaptive.solution import Solution
from oga_ray.adaptive.statistics.inference import NORMAL_QUANTILE, Inference
from oga_ray.adaptive.steady.result import OfStage
from oga_ray.adaptive.transient.course import Course
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import everlasting_network
from oga_ray.problem.derivatives import VALUE
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.solution.assessment.checkpoint import Checkpoint
from oga_ray.solution.assessment.last_check import as_returned
from oga_ray.solution.quantities.evidence import POINTS, Estimated, Evidence
from oga_ray.solution.quantities.functions import Approximant, OfCourse, OfExpansion, OfNetwork


def of_scheme(scheme: Scheme) -> Evidence | None:
    """Return the evidence on a scheme's best solution, or None if that is not complete."""
    best = scheme.best
    if best.end < 1:
        return None
    others = [each for each in scheme.history if each is not best]
    count = next((i for i, each in enumerate(scheme.history) if each is best), len(others))
    history = [_estimated(each) for each in (*(others[:count] or others), best)]
    inference = best.inference
    if inference is not None and not np.isfinite(inference.standard_errors).all():
        # A parameter may be anywhere in a range without end, and a quantity may depend on it.
        return Evidence([replace(history[-1], error=math.nan * history[-1].error)])
    if inference is None or not inference.is_noisy:
        return Evidence(history, is_galerkin=isinstance(best, OfStage) and best.stage.is_galerkin)
    return Evidence(history, _after_noise(best, inference))


def _estimated(solution: Solution) -> Estimated:
    inference = solution.inference
    function: Approximant
    if isinstance(solution, Course):
        function = OfCourse(solution, inference.values if inference else None)
    else:
        assert isinstance(solution, OfStage)
        function = OfExpansion(solution.problem, solution.expansion, solution.stage.cells)
    return Estimated(
        function, inference.solver_error if inference else solution.error, solution.scale
    )


def _after_noise(solution: Solution, inference: Inference) -> list[Approximant]:
    """Return the solution after changes that together span the 95% intervals of its parameters."""
    ratios = inference.standard_errors / inference.noise_errors.clip(1e-300)
    factor = NORMAL_QUANTILE * float(ratios.max(initial=1.0))
    assert isinstance(solution, Course | OfStage)
    deviations = np.sqrt(np.diag(inference.covariance))
    variances, directions = np.linalg.eigh(inference.correlations)
    changes = factor * (deviations[:, None] * directions * np.sqrt(variances.clip(0))).T
    if isinstance(solution, Course):
        return [OfCourse(solution.moved(each), inference.values + each) for each in changes]

    networks = [solution.moved(each).expansion for each in changes]
    networks += [solution.expansion + each * factor for each in solution.stage.noise]
    return [OfExpansion(solution.problem, each, solution.stage.cells) for each in networks]


def of_ridges(
    problem: Inspected, activation: str, checkpoints: Sequence[Checkpoint], best: Checkpoint
) -> Evidence:
    """Return the evidence on one checkpoint of a run of ridges.

    Such a run can stall, and its networks then share their error. So only those count that are
    further from the best one than its error.
    """
    function = OfNetwork(problem, as_returned(problem, activation, best.network))
    unit = problem.box.to_unit(problem.domain.probes()[:POINTS]).numpy().T
    values = function.at(unit, [VALUE])
    scale = np.array([values.std() or np.abs(values).max()])

    def estimated(checkpoint: Checkpoint) -> Estimated:
        network = as_returned(problem, activation, checkpoint.network)
        error = checkpoint.row.get("centred_error", math.nan)
        is_doubtful = checkpoint.estimate is not None and not checkpoint.estimate.is_trusted
        if is_doubtful or problem.samples:
            error = math.nan
        return Estimated(OfNetwork(problem, network), error * scale, scale)

    earlier = [each for each in checkpoints if len(each.network) < len(best.network)]
    return Evidence([estimated(each) for each in (*earlier, best)], most_factor=1.0)


def of_data(problem: Inspected) -> Evidence:
    """Return the evidence for quantities that are formulas of the data alone."""
    zeros = np.zeros(len(problem.names))
    neurons = Neurons.constants(len(zeros), problem.box.dim)
    function = OfNetwork(
        problem, everlasting_network(torch.from_numpy(neurons.table), torch.from_numpy(zeros), [])
    )
    return Evidence([Estimated(function, zeros, zeros + 1)])

"""What is doubtful about a fit to observations."""

from collections.abc import Iterator

import numpy as np

from oga_ray.adaptive.statistics.error_bars import rests_on_assumed_noise
from oga_ray.adaptive.statistics.inference import Inference
from oga_ray.adaptive.statistics.misfits import lack_of_fit
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.solution.assessment.advice import percent

LISTED_ROWS = 10  # The most outliers that a warning lists.
UNCERTAIN = 0.5  # A centred error from the noise, at which a fit says little of the solution.


def inference_warnings(
    problem: Inspected, inference: Inference, uncertainty: float
) -> Iterator[str]:
    """Yield the warnings on the readings, on the parameters, on the noise, and on the model.

    The `uncertainty` is what the noise leaves of the solution, as a share of its variation.
    """
    observations = inference.observations
    if left_out := observations.left_out:
        rows = ", ".join(left_out[:LISTED_ROWS]) + (", ..." if len(left_out) > LISTED_ROWS else "")
        remedy = "correct or delete them, or give them a large `sigma`"
        yield (
            f"{len(left_out)} outlier(s) were left out of the fit, "
            f"far beyond the noise: {rows}; {remedy}"
        )
    yield from _on_parameters(problem, inference)
    if observations.sigma is None and inference.freedom < 0.5:
        yield (
            "there are too few observations to estimate their noise, "
            "so the errors leave it out: give a `sigma`"
        )
    else:
        for name in (observations.names[channel] for channel in rests_on_assumed_noise(inference)):
            assumed = "so the errors take it to be like that of the other unknowns"
            yield (
                f"there are too few observations of {name} to estimate their noise, {assumed}: "
                "give a `sigma`"
            )
    yield from _on_model(inference, uncertainty)


def _on_model(inference: Inference, uncertainty: float) -> Iterator[str]:
    remedy = "check the equation, its conditions, the guesses and the noise"
    causes = {
        inference.observations.names[each]: lack_of_fit(inference, each)
        for each in inference.observations.by_channel
    }
    for name, cause in causes.items():
        if cause:
            limit = (
                "the standard errors allow for noise that is correlated in time, "
                "but not for a wrong model"
            )
            yield (
                f"the model does not fit the observations of {name}, as {cause}; {limit}: {remedy}"
            )
    if uncertainty > UNCERTAIN and not (any(causes.values()) or inference.indistinct.any()):
        cause = (
            f"their misfit leaves the solution uncertain by {percent(uncertainty)} of its variation"
        )
        yield f"the model does not fit the observations, or noise hides it, as {cause}: {remedy}"


def _on_parameters(problem: Inspected, inference: Inference) -> Iterator[str]:
    parameters = problem.require_equation().parameters
    names = [each.name for each, is_so in zip(parameters, inference.indistinct) if is_so]
    if names:
        if len(names) > 1:
            cause = f"cannot tell {' and '.join(names)} apart"
        else:
            cause = f"do not determine {names[0]}"
        yield (
            f"the observations {cause}, so the standard error is infinite: "
            "fix a value, or observe more"
        )
    for parameter, value, (below, above) in zip(parameters, inference.values, inference.margins.T):
        for side, bound in zip(("lower", "upper"), parameter.bounds):
            if abs(value - bound) <= 1e-9 * parameter.scale:
                remedy = "the observations would take it further, so check the bound and the model"
                yield f"{parameter.name} has ended on its {side} bound, {bound:g}: {remedy}"
        if parameter.name in names or np.isfinite(below + above):
            continue
        cause = f"do not determine {parameter.name}"
        if np.isfinite(below):
            cause = f"give only a lower bound of {parameter.name}, about {value - below:.3g}"
        elif np.isfinite(above):
            cause = f"give only an upper bound of {parameter.name}, about {value + above:.3g}"
        yield (
            f"the observations {cause}, so the standard error is infinite: "
            "observe where it has more effect"
        )

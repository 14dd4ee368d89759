"""What is doubtful about a fit to observations."""

from collections.abc import Iterator

from oga_ray.adaptive.inference import Inference, lack_of_fit
from oga_ray.inspection.problem import Inspected


def inference_warnings(problem: Inspected, inference: Inference) -> Iterator[str]:
    equation = problem.require_equation()
    assert equation.observations is not None
    names = [each.name for each, is_so in zip(equation.parameters, inference.indistinct) if is_so]
    if names:
        cause = f"cannot tell {' and '.join(names)} apart" if len(names) > 1 else f"do not determine {names[0]}"
        yield f"the observations {cause}, so the standard error is infinite: fix a value, or observe more"
    for parameter, value in zip(equation.parameters, inference.values):
        for side, bound in zip(("lower", "upper"), parameter.bounds):
            if abs(value - bound) <= 1e-9 * parameter.scale:
                remedy = "the observations would take it further, so check the bound and the model"
                yield f"{parameter.name} has ended on its {side} bound, {bound:g}: {remedy}"
    observations = equation.observations
    if observations.sigma is None and inference.freedom < 0.5:
        yield "there are too few observations to estimate their noise, so the errors leave it out: give a `sigma`"
    for unknown in observations.by_unknown:
        if cause := lack_of_fit(observations, inference, unknown):
            remedy = "the standard errors do not hold: check the equation, its conditions, the guesses and the noise"
            yield f"the model does not fit the observations of {problem.names[unknown]}, as {cause}; {remedy}"

"""The last check of a run: the equation as the user wrote it, on the network that the user gets.

All else works in the unit box, and on the equation as it was classified. Either step could change
the answer.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from oga_ray.kernels.network import Network
from oga_ray.problem.formulas.fields import derivative
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.operators import derivatives_of
from oga_ray.ridges.estimates.estimate import Doubt
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.solution.assessment.checkpoint import Checkpoint

# The points of the check. More would find a smaller nonlinear region, and slow every short run.
POINTS = 1024
# The points that measure rounding. It is spread evenly, so these give its size to a few percent.
ROUNDING_POINTS = 192
NOTICEABLE = 0.1  # Rounding below this share of the error changes that by half a percent.
# A defect above this share of an operator's terms is more than the rounding of a callable in single
# precision.
NONLINEAR = 1e-5


def returned(problem: Inspected, activation: str, network: Approximation) -> Network:
    """Return the network on the CPU, in the problem's own coordinates but the solver's time."""
    network = network.to(torch.device("cpu"))
    return Network(
        activation, *problem.box.neurons_from_unit(network.neurons), network.coefficients.clone()
    )


def as_returned(problem: Inspected, activation: str, network: Approximation) -> Network:
    """Return the network as the user gets it. Its time is the user's, which may run backwards."""
    found = returned(problem, activation, network)
    box = problem.box
    if box.is_backward:
        found.biases.data += found.weights[:, -1] * (box.lower[-1] + box.upper[-1])
        found.weights.data[:, -1] *= -1
    return found


def check(problem: Inspected, activation: str, best: Checkpoint) -> None:
    """Correct the checkpoint's errors and its estimate, so that they describe the
    returned network.
    """
    network = returned(problem, activation, best.network)
    _add_rounding(problem, network, best)
    if best.estimate and problem.traits.linear and (place := _nonlinear_place(problem, network)):
        best.estimate = replace(best.estimate, doubt=Doubt.NONLINEAR, worst=place)


def _add_rounding(problem: Inspected, network: Network, best: Checkpoint) -> None:
    """Add to the errors what the user's coordinates lose: far from the origin, w·x and the bias
    cancel.
    """
    box = problem.box
    samples = problem.samples
    row = best.row
    neurons = best.network.neurons.cpu()
    x = (torch.from_numpy(samples.x[samples.held_out]) if samples else problem.domain.probes())[
        :ROUNDING_POINTS
    ]
    measured = Network(
        network.activation, neurons[:, :-1], neurons[:, -1], network.coefficients.data
    )

    def difference(x: Tensor) -> Tensor:
        return network(x) - measured(box.to_unit(x).T)

    def norm(values: Tensor) -> Tensor:
        return (values.square().mean(0) * (1.0 if samples else problem.domain.volume)).sqrt()

    rounding = float(norm(difference(x)))
    error = best.estimate.error if best.estimate else row["l2_error"]
    if not rounding > NOTICEABLE * error > 0:
        return
    factor = math.hypot(error, rounding) / error
    best.estimate = best.estimate and replace(best.estimate, error=factor * error)
    best.rounding_share = rounding / (factor * error)
    row |= {name: factor * row[name] for name in ("estimated_error", "centred_error")}
    if "l2_error" in row:
        row["l2_error"] = math.hypot(row["l2_error"], rounding)
    if "h1_error" in row:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            partials = norm(derivative(difference(x), x))
        row["h1_error"] = math.hypot(row["h1_error"], float(partials.norm()))
        row["h1_axis_sum"] = math.hypot(row["h1_axis_sum"], float(partials.sum()))


def _nonlinear_place(problem: Inspected, network: Network) -> tuple[float, ...] | None:
    """Return a point at which the equation or a condition, on this network, differs from the linear
    one that was solved.
    """
    equation = problem.require_equation()
    inner = problem.domain.probes()[:POINTS]
    inside = equation.divergence.reaction_operator if equation.divergence else equation.operator
    for operator, x, normal in [(inside, inner, inner), *equation.on_boundary(only_residuals=True)]:
        jet = derivatives_of(network, x, operator.terms, operator.space)
        offset, slopes = operator.tangent(x, normal, torch.zeros_like(jet))
        defect = (operator.at(x, normal, jet).detach() - offset - (slopes * jet).sum(0)).abs()
        defect = defect.nan_to_num(math.inf).masked_fill(~offset.isfinite(), 0.0)
        if (
            defect.max()
            > NONLINEAR * (offset.abs() + (slopes * jet).abs().sum(0)).nan_to_num(0.0, 0.0).max()
        ):
            return tuple(problem.box.to_unit(x)[:, defect.argmax()].tolist())
    return None

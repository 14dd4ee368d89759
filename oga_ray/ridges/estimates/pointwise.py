"""A smooth network's residual at single points.

Unlike the weak one, its quadrature error shrinks with it.
"""

import torch
from torch import Tensor

from oga_ray.kernels import rows
from oga_ray.kernels.activations import Activation, Relu
from oga_ray.kernels.points import Points
from oga_ray.kernels.rows.operators import Symbols
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.formulas.fields import sample
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.problem.statement.boundary import BoundaryPart

CPU = torch.device("cpu")  # Where every estimate is made.
Network = tuple[Activation, Tensor, Tensor]
SMOOTHING = 0.1  # The width by which a kink of ReLU¹ is rounded, as it has no pointwise residual.


def _symbols(problem: Inspected, terms: list[Derivative]) -> Symbols:
    return Symbols(
        terms,
        1 / torch.tensor(problem.box.sides, dtype=torch.float64, device=CPU),
        bool(problem.domain.time),
    )


def jet(problem: Inspected, unit: Tensor, terms: list[Derivative], network: Network) -> Tensor:
    """Return these derivatives of a network at points (dim, m) of the unit box, in the user's
    units.
    """
    return rows.derivatives(unit, _symbols(problem, terms), *network)


def inside(problem: Inspected, points: Points, network: Network) -> tuple[Tensor, Tensor]:
    """Return u, and the left side of an elliptic equation."""
    terms = problem.require_elliptic()
    x = problem.box.from_unit(points.coordinates)
    known = rows.derivatives_on(points, _symbols(problem, terms.operator.terms), *network)
    values = dict(zip(terms.operator.terms, known))
    parts = (coefficient * values[term] for term, coefficient in terms.transport(x).items())
    return known[0], sum(parts, sample(terms.reaction, x, known[0]))


def defect(
    problem: Inspected, part: BoundaryPart, unit: Tensor, normal: Tensor, network: Network
) -> Tensor:
    """Return the left side less the right side of a part's first condition, for a network."""
    operator = problem.require_equation().operators[part][0]
    x = problem.box.from_unit(unit)
    left = operator.at(x, normal, jet(problem, unit, operator.terms, network)).detach()
    return left - sample(operator.right, x, normal)


def smoothed(network: Network) -> Network:
    """Round the kinks of a ReLU¹ network, as a second difference of ReLU³.

    Any other network stays as it is.
    """
    activation, neurons, coefficients = network
    if activation != Relu(1):
        return network
    steps = torch.nn.functional.pad(
        SMOOTHING * neurons[:, :-1].norm(dim=1, keepdim=True), (neurons.shape[1] - 1, 0)
    )
    outer = coefficients / (6 * steps[:, -1] ** 2)
    return (
        Relu(3),
        torch.cat([neurons - steps, neurons, neurons + steps]),
        torch.cat([outer, -2 * outer, outer]),
    )

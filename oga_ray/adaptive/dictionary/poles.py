"""Candidates with algebraic tails: log z, or 1/√z with three axes of space, where z = bias + Σ
curvatureᵢ yᵢ².

Near a hole or a corner, u goes on beyond the boundary up to a singularity, and varies on all scales
of the distance from that. It takes several sigmoids for each octave. Without a bias, one of these
neurons has its pole outside the domain, and is the Laplacian's fundamental solution. With a bias of
1 it is a radial basis function, with complex poles.
"""

import numpy as np
import torch

from oga_ray.adaptive.dictionary.similarity import has_layer
from oga_ray.adaptive.rows.resolution import Slopes
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import EVERYWHERE, LOGARITHM, MAX_ORDER, POLE, ROOT, Neurons
from oga_ray.problem.derivatives import second_along
from oga_ray.problem.inspection.magnitudes import WAVE

# The share of all candidates that have poles: in a steady problem, and in space and time.
SHARES = 0.3, 0.25
TRIES = 4  # The draws in which a centre outside the domain is looked for.
NEAREST = 0.7  # The least distance of a pole from the domain, in widths of the cell.
# The factor by which a radial basis function is wider than a sigmoid's bump at the same place.
WIDER = 1.5
STRETCHED = 0.7  # The share of the radial basis functions that take the shape of the cell.
# In space and time, the share of those that change on the time scale of the span. Round ones all
# do.
SLOW = 0.7
# The range of that time scale, as the binary logarithm of its share of the span.
SLOW_OCTAVES = -1.0, 1.5


def share(view: ProblemView, network: Neurons) -> float:
    """Return the share of the candidates for this network that should have poles.

    They would only distract the greedy choice where u has waves, a spreading layer or features that
    travel.
    """
    domain = view.problem.domain
    if not domain.time:
        return SHARES[0] if domain.space > 1 else 0.0
    if not domain.space or view.has_waves or view.is_polished or has_layer(network):
        return 0.0
    return SHARES[1]


def candidates(
    view: ProblemView,
    points: np.ndarray,
    cells: np.ndarray,
    subdomains: np.ndarray,
    slopes: Slopes,
    random: np.random.Generator,
) -> tuple[Neurons, np.ndarray]:
    """Draw a candidate near each point, and return them with which of them are of use.

    `cells` are the widths of the cells at the points, and `slopes` are the equation's slopes there.
    """
    count, dim = points.shape
    space = view.problem.domain.space
    normal = random.standard_normal
    sides = np.array(view.problem.box.sides[:space])
    coarseness = random.random((count, 1)) ** 2
    metric = _metric(slopes, count, space) * sides
    finest = (cells[:, :space] * metric).max(1, keepdims=True)
    widths = cells ** (1 - coarseness) * 2 ** (0.3 * normal((count, dim)))
    round_widths = (
        finest ** (1 - coarseness) * np.power(metric.max(1, keepdims=True), coarseness) / metric
    )

    centres = np.tile(points, (TRIES, 1, 1))
    centres[..., :space] += round_widths * normal((TRIES, count, space))
    distances = np.array([_distances(view, each, subdomains) for each in centres]) * (
        metric / sides
    ).min(1)
    is_outside = distances > NEAREST * finest.T
    first = (is_outside.argmax(0), np.arange(count))
    is_pole = is_outside.any(0)

    is_round = is_pole | np.greater(random.random(count), STRETCHED)
    widths[is_round, :space] = round_widths[is_round]
    if space < dim:
        is_slow = is_round | np.less(random.random(count), SLOW)
        widths[is_slow, -1] = (np.exp2(random.uniform(*SLOW_OCTAVES, count)) / WIDER)[is_slow]
    neurons = Neurons.blank(count, dim)
    neurons.subdomain[:] = subdomains
    neurons.activation[:] = LOGARITHM if space < 3 else ROOT
    neurons.bias[:] = np.where(is_pole, POLE, 1.0)
    neurons.centre[:] = points + widths * normal((count, dim)) / 2
    neurons.curvature[:] = (WIDER * widths) ** -2
    neurons.centre[is_pole, :space] = centres[first][is_pole, :space]
    neurons.curvature[is_pole, :space] = np.square(
        metric[is_pole] / distances[first][is_pole, None]
    )
    if view.problem.domain.time or not view.problem.equation:
        return neurons, np.ones(count, bool)
    return neurons, _diffuses(slopes, (widths * sides).max(1))


def _diffuses(slopes: Slopes, lengths: np.ndarray) -> np.ndarray:
    """Return whether derivatives of second order or more prevail over these lengths.

    Otherwise u has layers or kinks.
    """
    sizes = np.zeros((MAX_ORDER + 1, len(lengths)))
    for term, slope in slopes.items():
        sizes[term.order] += np.abs(slope) * (WAVE / lengths) ** term.order
    return sizes[2:].sum(0) >= sizes[:2].sum(0)


def keep_outside(view: ProblemView, neurons: Neurons) -> None:
    """Give a bias to the neurons whose pole has been moved into the domain."""
    poles = np.flatnonzero(neurons.bias == POLE)
    if len(poles):
        neurons.bias[
            poles[_distances(view, neurons.centre[poles], neurons.subdomain[poles]) <= 0]
        ] = 1.0


def _distances(view: ProblemView, points: np.ndarray, subdomains: np.ndarray) -> np.ndarray:
    """Return the points' distances from the domain, or from their subdomains.

    Inside they are negative.
    """
    problem = view.problem
    distances = -problem.domain.depth(problem.box.from_unit(torch.from_numpy(points).T)).numpy()
    beyond = view.materials.beyond(points, subdomains.clip(0).astype(int))
    return np.where(subdomains == EVERYWHERE, distances, np.maximum(distances, beyond))


def _metric(slopes: Slopes, count: int, space: int) -> np.ndarray:
    """Return the factors for the axes that make the second derivatives a Laplacian
    at each point.
    """
    factors = np.abs([np.zeros(count) + second_along(slopes, axis) for axis in range(space)]).T
    factors = np.where(
        (factors > 1e-12 * factors.max(1, keepdims=True)).all(1, keepdims=True), factors, 1.0
    )
    return np.sqrt(factors.min(1, keepdims=True) / factors)

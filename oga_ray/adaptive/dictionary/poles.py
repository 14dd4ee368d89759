"""Candidates with algebraic tails: log z, or 1/√z with three axes of space, where z = bias + Σ curvatureᵢ yᵢ².

Near a hole or a corner, u goes on beyond the boundary up to a singularity, and varies on all scales of the distance
from that. It takes several sigmoids for each octave. Without a bias, one of these neurons has its pole outside the
domain, and is the Laplacian's fundamental solution. With a bias of 1 it is a radial basis function, with complex poles.
"""

import numpy as np
import torch

from oga_ray.adaptive.dictionary.similarity import has_layer
from oga_ray.adaptive.rows.resolution import Slopes
from oga_ray.adaptive.view import Window
from oga_ray.kernels.local.neurons import EVERYWHERE, LOGARITHM, MAX_ORDER, POLE, ROOT, Neurons
from oga_ray.problem.derivatives import LAPLACIAN, Derivative
from oga_ray.problem.inspection.magnitudes import WAVE

SHARES = 0.3, 0.25  # Of all candidates: in a steady problem, and in a transient.
TRIES = 4  # To find a centre outside the domain.
NEAREST = 0.7  # Of a pole to the domain, in widths of the cell.
WIDER = 1.5  # Than a sigmoid's bump at the same place.
STRETCHED = 0.7  # The share of the radial basis functions that take the shape of the cell.
SLOW = 0.7  # Of those in a transient, the share that change on the time scale of the span. The others all do.
SLOW_OCTAVES = -1.0, 1.5  # Of that scale, over the span.


def share(window: Window, network: Neurons) -> float:
    """Of the candidates for this network.

    They would only distract the greedy choice where u has waves, a spreading layer or features that travel.
    """
    domain = window.problem.domain
    if domain.time:
        return SHARES[1] * (domain.space > 0 and not (window.has_waves or window.is_polished or has_layer(network)))
    return SHARES[0] * (domain.space > 1)


def candidates(
    window: Window,
    points: np.ndarray,
    cells: np.ndarray,
    subdomains: np.ndarray,
    slopes: Slopes,
    random: np.random.Generator,
) -> tuple[Neurons, np.ndarray]:
    """One near each point, and which of those are of use.

    `cells` are the widths of those at the points, and `slopes` the equation's there.
    """
    (count, dim) = points.shape
    space = window.problem.domain.space
    normal = random.standard_normal
    sides = np.array(window.problem.box.sides[:space])
    coarseness = random.random((count, 1)) ** 2
    metric = _metric(slopes, count, space) * sides
    finest = (cells[:, :space] * metric).max(1, keepdims=True)
    widths = cells ** (1 - coarseness) * 2 ** (0.3 * normal((count, dim)))
    round_widths = finest ** (1 - coarseness) * np.power(metric.max(1, keepdims=True), coarseness) / metric

    centres = np.tile(points, (TRIES, 1, 1))
    centres[..., :space] += round_widths * normal((TRIES, count, space))
    distances = np.array([_distances(window, each, subdomains) for each in centres]) * (metric / sides).min(1)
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
    neurons.curvature[is_pole, :space] = np.square(metric[is_pole] / distances[first][is_pole, None])
    if window.problem.domain.time or not window.problem.equation:
        return neurons, np.ones(count, bool)
    return neurons, _diffuses(slopes, (widths * sides).max(1))


def _diffuses(slopes: Slopes, lengths: np.ndarray) -> np.ndarray:
    """Whether derivatives of second order or more prevail over these lengths. Otherwise u has layers or kinks."""
    sizes = np.zeros((MAX_ORDER + 1, len(lengths)))
    for term, slope in slopes.items():
        sizes[term.order] += np.abs(slope) * (WAVE / lengths) ** term.order
    return sizes[2:].sum(0) >= sizes[:2].sum(0)


def keep_outside(window: Window, neurons: Neurons) -> None:
    """Give a bias to those whose pole has been moved into the domain."""
    if len(poles := np.flatnonzero(neurons.bias == POLE)):
        neurons.bias[poles[_distances(window, neurons.centre[poles], neurons.subdomain[poles]) <= 0]] = 1.0


def _distances(window: Window, points: np.ndarray, subdomains: np.ndarray) -> np.ndarray:
    """From the domain, or from their subdomains, in the user's lengths. Inside they are negative."""
    problem = window.problem
    planes = window.materials.planes
    distances = -problem.domain.depth(problem.box.from_unit(torch.from_numpy(points).T)).numpy()
    places = np.unravel_index(subdomains.clip(0).astype(int), [len(own) + 1 for own in planes])
    for x, side, own, place in zip(points.T, problem.box.sides, planes, places):
        ends = np.array([-np.inf, *own, np.inf])
        beyond = side * np.maximum(ends[place] - x, x - ends[place + 1])
        distances = np.where(subdomains == EVERYWHERE, distances, np.maximum(distances, beyond))
    return distances


def _metric(slopes: Slopes, count: int, space: int) -> np.ndarray:
    """At each point, the factors for the axes that make the equation's second derivatives a Laplacian."""
    shared = slopes.get(LAPLACIAN, 0.0) + np.zeros(count)
    factors = np.abs([shared + slopes.get(Derivative((axis, axis)), 0.0) for axis in range(space)]).T
    factors = np.where((factors > 1e-12 * factors.max(1, keepdims=True)).all(1, keepdims=True), factors, 1.0)
    return np.sqrt(factors.min(1, keepdims=True) / factors)

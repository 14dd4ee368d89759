"""The random dictionary. Its neurons lie where the residual is, with widths from the cell's there
to the domain's.
"""

from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.dictionary import poles, similarity, spectrum
from oga_ray.adaptive.dictionary.variations import variations
from oga_ray.adaptive.rows.resolution import Slopes
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import EVERYWHERE, SINE, Neurons
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.geometry.shape import Sphere
from oga_ray.problem.inspection.magnitudes import symbol

# The share of the new candidates that are bumps. Most others are ridges of the sigmoid.
BUMP_SHARE = 0.45
# The share of the new candidates that are ridges with a curvature along some axes.
CURVED_SHARE = 0.2
SINE_SHARE = 0.1  # The share of the new candidates that are sines.
# The share of the new candidates that are fronts around a sphere, if there is one.
RADIAL_SHARE = 0.15
VARIED_SHARE = 0.4  # The share of all candidates that are variations of the network's neurons.
SIMILAR_SHARE = 0.25  # The largest share of all candidates that are functions of x/√t.
# The share of the ridges that follow a characteristic, by the order in time.
TRAVELLING_SHARES = (0.6, 0.9)
# The share of the curved candidates that become ridges in a wave equation.
STRAIGHTENED_SHARE = 0.85
# The share of the axes along which a neuron does not vary, so that it can follow an edge.
LONG_SHARE = 0.25
# In space and time, the share of the candidates that change on the time scale of the span.
SLOW_SHARE = 0.7
# The range of that time scale, as the binary logarithm of its share of the span.
SLOW_OCTAVES = -1.0, 1.5
STATIONARY_SHARE = 0.3  # The share of the slow candidates that have no slope in time.
CONFINED_SHARE = 0.8  # The share of the candidates that live in one material alone.
# The scatter of a centre around its place, and the curvature of a bump, in the neuron's widths.
SPREAD = 0.7


@dataclass(frozen=True)
class Places:
    """Points (m, dim) for candidates, with their cells' widths, their unknowns and the equation's
    slopes.
    """

    points: np.ndarray
    widths: np.ndarray
    unknowns: np.ndarray
    slopes: Slopes
    peaks: np.ndarray  # The frequencies that stand out in the residual.


def draw(
    view: ProblemView, places: Places, network: Neurons, random: np.random.Generator
) -> Neurons:
    """Draw a candidate near each place. The first neurons of the `network` are the constants."""
    count = len(places.points)
    neurons = _new(view, places, random)
    neurons.unknown[:] = places.unknowns
    if view.has_space_and_time and not (view.has_waves or similarity.has_layer(network)):
        _slow_down(neurons, places.points[:, -1], view, random)
    layers = similarity.candidates(view, places.points, places.unknowns, places.slopes, random)
    layers = layers[: int(SIMILAR_SHARE * count)]
    neurons.table[count - len(layers) :] = layers.table
    if some := int(poles.share(view, network) * count):
        own = slice(count - len(layers) - some, count - len(layers))
        slopes = {term: each[own] for term, each in places.slopes.items()}
        found, is_of_use = poles.candidates(
            view, places.points[own], places.widths[own], neurons.subdomain[own], slopes, random
        )
        found.unknown[:] = neurons.unknown[own]
        neurons.table[own][is_of_use] = found.table[is_of_use]
    varied = 0
    if len(network) > view.unknowns:
        share = VARIED_SHARE / 2 if view.has_waves else VARIED_SHARE
        varied = int(share * count)
    if varied:
        parents = network[view.unknowns :]
        found = variations(view, parents, places.points[:varied], places.widths[:varied], random)
        neurons.table[:varied] = found.table
        neurons.unknown[:varied] = places.unknowns[:varied]
    if view.has_space_and_time and view.problem.equation:
        _follow_characteristics(neurons, np.arange(count) >= varied, view, places.slopes, random)
    if spectrum.is_of_use(view):
        return Neurons.joined(
            neurons, spectrum.candidates(view, places.peaks, places.slopes, random)
        )
    return neurons


def _new(view: ProblemView, places: Places, random: np.random.Generator) -> Neurons:
    """Draw a bump, a ridge or a sine near each place, independently of the network."""
    points = places.points
    count, dim = points.shape
    normal = random.standard_normal
    is_long = random.random((count, dim)) < LONG_SHARE
    # More narrow ones fit into the box.
    coarseness = np.where(is_long, 1.3, random.random((count, 1)) ** 2)
    width = places.widths ** (1 - coarseness) * 2 ** (0.3 * normal((count, dim)))
    kind = random.random(count)
    direction = normal((count, dim))
    neurons = Neurons.blank(count, dim)
    is_bump = np.less(kind, BUMP_SHARE)
    is_sine = kind > 1 - SINE_SHARE
    is_mixed = ~is_bump & (kind < BUMP_SHARE + CURVED_SHARE)
    is_curved = is_bump[:, None] | (is_mixed[:, None] & (random.random((count, dim)) < 0.5))
    steepness = np.select([is_mixed, is_sine], [2.0, 3.0], 1.0) / np.linalg.norm(direction, axis=1)
    neurons.centre[:] = points + SPREAD * width * normal((count, dim))
    neurons.bias[:] = np.where(is_bump, -3 * random.random(count), normal(count))
    neurons.curvature[:] = np.where(is_curved & ~is_long, -SPREAD / np.square(width), 0.0)
    neurons.weights[:] = np.where(is_curved | is_long, 0.0, steepness[:, None] * direction / width)
    # A short wave at random would only take up a residual that others could remove.
    if spectrum.is_of_use(view):
        is_sine &= np.linalg.norm(neurons.weights, axis=1) < spectrum.SHORT
    neurons.activation[is_sine] = SINE
    if balls := view.problem.domain.spheres:
        for index in np.flatnonzero(kind < RADIAL_SHARE):
            _bend(
                Neurons(neurons.table[index : index + 1]),
                view,
                balls,
                points[index],
                width[index],
                random,
            )
    if view.materials.count > 1:
        neurons.subdomain[:] = np.where(
            random.random(count) < CONFINED_SHARE, view.materials.at(points), EVERYWHERE
        )
    return neurons


def _slow_down(
    neurons: Neurons, times: np.ndarray, view: ProblemView, random: np.random.Generator
) -> None:
    """Let most neurons change, about these times, on the scale of the span.

    For all its detail in space, u is then nearly a polynomial in time. That takes few slow neurons,
    or many brief ones.
    """
    count = len(neurons)
    is_slow = (random.random(count) < SLOW_SHARE) & ~view.keeps_pace(neurons)
    scale = 2 ** random.uniform(*SLOW_OCTAVES, count)
    slopes = random.standard_normal(count) / scale * (random.random(count) > STATIONARY_SHARE)
    neurons.centre[is_slow, -1] = times[is_slow]
    neurons.weights[is_slow, -1] = slopes[is_slow]
    neurons.curvature[is_slow, -1] = (-SPREAD / scale**2 * neurons.curvature.any(1))[is_slow]


def _bend(
    neuron: Neurons,
    view: ProblemView,
    balls: list[Sphere],
    point: np.ndarray,
    width: np.ndarray,
    random: np.random.Generator,
) -> None:
    """Make a neuron a front through the point that is concentric with the nearest sphere."""
    box = view.problem.box
    space = view.problem.domain.space
    sides = np.array(box.sides[:space])
    x = (np.array(box.lower) + point * box.sides)[:space]
    ball = min(balls, key=lambda ball: abs(np.linalg.norm(x - ball.centre) - ball.radius))
    radius = float(np.linalg.norm(x - ball.centre))
    length = float((width[:space] * sides).min())
    steepness = 1 / (2 * length * (radius + length))
    neuron.centre[0, :space] = (np.array(ball.centre) - box.lower[:space]) / sides
    neuron.curvature[0] = np.append(-steepness * sides**2, np.zeros(box.dim - space))
    neuron.weights[0, space:] = random.standard_normal(box.dim - space) / width[space:]
    neuron.bias[0] = steepness * radius**2 + random.standard_normal() - 1


def _follow_characteristics(
    neurons: Neurons,
    is_new: np.ndarray,
    view: ProblemView,
    slopes: Slopes,
    random: np.random.Generator,
) -> None:
    """Let some ridges travel with the waves of the equation, or else with its convection."""
    sides = np.array(view.problem.box.sides)
    space = view.problem.domain.space
    count = len(neurons)
    order = 2 if view.has_waves else 1
    steepening = np.ones(count)
    if view.has_waves:
        turned = is_new & neurons.curvature.any(1) & (random.random(count) < STRAIGHTENED_SHARE)
        neurons.weights[turned] = (
            2 * np.sqrt(-neurons.curvature) * random.standard_normal((count, space + 1))
        )[turned]
        neurons.curvature[turned] = 0
        # The cells need not resolve such a ridge inside, so it can be steeper.
        steepening = np.where(is_new & ~neurons.is_sine, 4 ** random.random(count), 1.0)
    weights = neurons.weights / sides
    others = np.zeros(count)
    for term, slope in slopes.items():
        if term.order == order and space not in term.axes:
            others += slope * symbol(term, weights, space)
    rate = -others / slopes.get(Derivative((space,) * order), np.nan)
    if view.has_waves:
        rate = np.sqrt(rate) * np.where(
            weights[:, -1] == 0, random.choice([-1, 1], count), np.sign(weights[:, -1])
        )
    is_ridge = ~neurons.curvature.any(1) & (neurons.similarity == 0) & (is_new | view.has_waves)
    travels = (
        is_ridge
        & np.isfinite(rate)
        & (rate != 0)
        & (random.random(count) < TRAVELLING_SHARES[order - 1])
    )
    neurons.weights[travels, -1] = rate[travels] * sides[-1]
    neurons.weights[travels] *= steepening[travels, None]

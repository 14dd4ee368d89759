"""The random dictionary. Its neurons lie where the residual is, with widths from the cell's there to the domain's."""

from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive.dictionary import poles, similarity, spectrum
from oga_ray.adaptive.dictionary.variations import variations
from oga_ray.adaptive.rows.resolution import Slopes
from oga_ray.adaptive.view import Window
from oga_ray.kernels.local.neurons import EVERYWHERE, SINE, Neurons
from oga_ray.problem.derivatives import Derivative
from oga_ray.problem.geometry.ball import Ball
from oga_ray.problem.inspection.magnitudes import symbol

# Shares of the new candidates. The others are ridges of the sigmoid.
BUMPS = 0.45
CURVED_RIDGES = 0.2
SINES = 0.1
RADIAL = 0.15  # Of the bumps, so many are fronts around a sphere instead, if there is one.
# Shares of all candidates.
VARIED = 0.4
SIMILAR = 0.25
TRAVELLING = (0.6, 0.9)  # Of the ridges, by the order in time.
FOR_WAVES = 0.85  # Of the curved ones, which give way to ridges in a wave equation.
LONG = 0.25  # Of the axes, along which a neuron does not vary, so that it follows an edge.
SLOW = 0.7  # Of a transient's, those that change on the time scale of the span.
SLOW_OCTAVES = -1.0, 1.5  # Of their time scale, over the span.
STATIONARY = 0.3  # Of those, without a slope in time.
CONFINED = 0.8  # To one material.
SPREAD = 0.7  # Of a centre around its place, in widths; and a bump's curvature, in those units.


@dataclass(frozen=True)
class Places:
    """Points (m, dim) for candidates: the widths of their cells, their unknowns, and the slopes by those."""

    points: np.ndarray
    widths: np.ndarray
    unknowns: np.ndarray
    slopes: Slopes
    peaks: np.ndarray  # The frequencies that stand out in the residual.


def draw(window: Window, places: Places, network: Neurons, random: np.random.Generator) -> Neurons:
    """A candidate near each place. The first neurons of the `network` are the constants."""
    count = len(places.points)
    neurons = _new(window, places, random)
    neurons.unknown[:] = places.unknowns
    if window.has_space_and_time and not (window.has_waves or similarity.has_layer(network)):
        _slow_down(neurons, places.points[:, -1], window, random)
    layers = similarity.candidates(window, places.points, places.unknowns, places.slopes, random)[
        : int(SIMILAR * count)
    ]
    neurons.table[count - len(layers) :] = layers.table
    if some := int(poles.share(window, network) * count):
        own = slice(count - len(layers) - some, count - len(layers))
        slopes = {term: each[own] for term, each in places.slopes.items()}
        found, is_of_use = poles.candidates(
            window, places.points[own], places.widths[own], neurons.subdomain[own], slopes, random
        )
        found.unknown[:] = neurons.unknown[own]
        neurons.table[own][is_of_use] = found.table[is_of_use]
    varied = int(VARIED / (1 + window.has_waves) * count) * (len(network) > window.unknowns)
    if varied:
        parents = network[window.unknowns :]
        neurons.table[:varied] = variations(
            window, parents, places.points[:varied], places.widths[:varied], random
        ).table
        neurons.unknown[:varied] = places.unknowns[:varied]
    if window.has_space_and_time and window.problem.equation:
        _follow_characteristics(neurons, np.arange(count) >= varied, window, places.slopes, random)
    if spectrum.is_of_use(window):
        return Neurons.joined(neurons, spectrum.candidates(window, places.peaks, places.slopes, random))
    return neurons


def _new(window: Window, places: Places, random: np.random.Generator) -> Neurons:
    points = places.points
    count, dim = points.shape
    normal = random.standard_normal
    is_long = random.random((count, dim)) < LONG
    coarseness = np.where(is_long, 1.3, random.random((count, 1)) ** 2)  # More narrow ones fit into the box.
    width = places.widths ** (1 - coarseness) * 2 ** (0.3 * normal((count, dim)))
    kind = random.random(count)
    direction = normal((count, dim))
    neurons = Neurons.blank(count, dim)
    is_bump = np.less(kind, BUMPS)
    is_sine = kind > 1 - SINES
    is_mixed = ~is_bump & (kind < BUMPS + CURVED_RIDGES)
    is_curved = is_bump[:, None] | (is_mixed[:, None] & (random.random((count, dim)) < 0.5))
    steepness = np.select([is_mixed, is_sine], [2.0, 3.0], 1.0) / np.linalg.norm(direction, axis=1)
    neurons.centre[:] = points + SPREAD * width * normal((count, dim))
    neurons.bias[:] = np.where(is_bump, -3 * random.random(count), normal(count))
    neurons.curvature[:] = np.where(is_curved & ~is_long, -SPREAD / np.square(width), 0.0)
    neurons.weights[:] = np.where(is_curved | is_long, 0.0, steepness[:, None] * direction / width)
    if spectrum.is_of_use(window):  # A short wave at random would only take up a residual that others could remove.
        is_sine &= np.linalg.norm(neurons.weights, axis=1) < spectrum.SHORT
    neurons.activation[is_sine] = SINE
    if balls := [shape for shape in window.problem.domain.shapes if isinstance(shape, Ball)]:
        for index in np.flatnonzero(kind < RADIAL):
            _bend(Neurons(neurons.table[index : index + 1]), window, balls, points[index], width[index], random)
    if window.materials.count > 1:
        neurons.subdomain[:] = np.where(random.random(count) < CONFINED, window.materials.at(points), EVERYWHERE)
    return neurons


def _slow_down(neurons: Neurons, times: np.ndarray, window: Window, random: np.random.Generator) -> None:
    """Let most neurons change, about these times, on the scale of the span.

    For all its detail in space, u is then nearly a polynomial in time. That takes few slow neurons, or many brief ones.
    """
    count = len(neurons)
    is_slow = (random.random(count) < SLOW) & ~window.keeps_pace(neurons)
    scale = 2 ** random.uniform(*SLOW_OCTAVES, count)
    slopes = random.standard_normal(count) / scale * (random.random(count) > STATIONARY)
    neurons.centre[is_slow, -1] = times[is_slow]
    neurons.weights[is_slow, -1] = slopes[is_slow]
    neurons.curvature[is_slow, -1] = (-SPREAD / scale**2 * neurons.curvature.any(1))[is_slow]


def _bend(
    neuron: Neurons,
    window: Window,
    balls: list[Ball],
    point: np.ndarray,
    width: np.ndarray,
    random: np.random.Generator,
) -> None:
    """Make a neuron a front through the point that is concentric with the nearest sphere."""
    box = window.problem.box
    space = window.problem.domain.space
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
    neurons: Neurons, is_new: np.ndarray, window: Window, slopes: Slopes, random: np.random.Generator
) -> None:
    """Let some ridges travel with the waves of the equation, or else with its convection."""
    sides = np.array(window.problem.box.sides)
    space = window.problem.domain.space
    count = len(neurons)
    order = 1 + window.has_waves
    steepening = np.ones(count)
    if window.has_waves:
        turned = is_new & neurons.curvature.any(1) & (random.random(count) < FOR_WAVES)
        neurons.weights[turned] = (2 * np.sqrt(-neurons.curvature) * random.standard_normal((count, space + 1)))[turned]
        neurons.curvature[turned] = 0
        # The cells need not resolve such a ridge inside, so it can be steeper.
        steepening = np.where(is_new & ~neurons.is_sine, 4 ** random.random(count), 1.0)
    weights = neurons.weights / sides
    others = np.zeros(count)
    for term, slope in slopes.items():
        if term.order == order and space not in term.axes:
            others += slope * symbol(term, weights, space)
    rate = -others / slopes.get(Derivative((space,) * order), np.nan)
    if window.has_waves:
        rate = np.sqrt(rate) * np.where(weights[:, -1] == 0, random.choice([-1, 1], count), np.sign(weights[:, -1]))
    is_ridge = ~neurons.curvature.any(1) & (neurons.similarity == 0) & (is_new | window.has_waves)
    travels = is_ridge & np.isfinite(rate) & (rate != 0) & (random.random(count) < TRAVELLING[order - 1])
    neurons.weights[travels, -1] = rate[travels] * sides[-1]
    neurons.weights[travels] *= steepening[travels, None]

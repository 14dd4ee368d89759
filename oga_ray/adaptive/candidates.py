"""The random dictionary. Its neurons lie where the residual is, with widths from the cell's there to the window's."""

from dataclasses import dataclass

import numpy as np

from oga_ray.adaptive import similarity
from oga_ray.adaptive.weights import symbol
from oga_ray.adaptive.window import Window
from oga_ray.adaptive.tuning import T
from oga_ray.derivatives import Derivative
from oga_ray.geometry.ball import Ball
from oga_ray.kernels.local.neurons import EVERYWHERE, ONSET, Neurons

NARROWEST = T("finest", 1.0)  # In widths of the cell.
SKEW = T("skew", 2.0)  # Towards the narrow ones, of which more fit into the box.
LONG = T("long", 0.25)  # The share of axes along which a neuron is as wide as the window, to follow an edge.
LOCAL, SINES, RADIAL = T("local", 0.45), T("sines", 0.1), T("radial", 0.15)  # The shares of the kinds. The others are ridges of the sigmoid.
VARIED = T("varied", 0.4)  # The share that are variations of neurons of the network.


@dataclass(frozen=True)
class Places:
    """Points (m, dim) at which candidates are wanted, the widths of their cells, and the equation's slopes there."""

    points: np.ndarray
    widths: np.ndarray
    slopes: dict[Derivative, np.ndarray]


def draw(window: Window, places: Places, network: Neurons, random: np.random.Generator) -> Neurons:
    """A candidate near each place. The first neuron of the `network` is constant."""
    extent = np.diff(window.corners, axis=0)[0]
    neurons = _new(window, extent, places.points, places.widths, random)
    if len(layers := similarity.candidates(window, places.points[::-1], {k: v[::-1] for k, v in places.slopes.items()}, random)):
        layers = layers[: int(T("sim", 0.25) * len(neurons))]
        neurons.table[len(neurons) - len(layers) :] = layers.table
    count = int(VARIED / (1 + window.has_waves) * len(neurons)) * (len(network) > 1)
    neurons.table[:count] = _varied(network[1:], places.points[:count], places.widths[:count], extent, random).table
    if window.problem.domain.time and window.problem.equation:
        _follow_characteristics(neurons, count, window, places, random)
    return neurons


def _follow_characteristics(neurons: Neurons, varied: int, window: Window, places: Places, random: np.random.Generator) -> None:
    """Let some ridges travel with the waves of the equation, or else with its convection."""
    sides, space = np.array(window.problem.box.sides), window.problem.domain.space
    order = 2 if Derivative((space, space)) in places.slopes else 1
    is_new = np.arange(len(neurons)) >= varied
    if order == 2:  # The cells need not resolve such a ridge inside, so it can be steeper.
        is_turned = is_new & neurons.curvature.any(1) & (random.random(len(neurons)) < T("turned", 0.85))
        neurons.weights[is_turned] = (np.sqrt(-neurons.curvature) * random.standard_normal(neurons.weights.shape) * 2)[is_turned]
        neurons.curvature[is_turned] = 0
    w, others = neurons.weights / sides, np.zeros(len(neurons))
    for term, slope in places.slopes.items():
        if term.order == order and space not in term.axes:
            others += slope * symbol(term, w, space)
    with np.errstate(all="ignore"):
        power = -others / places.slopes.get(Derivative((space,) * order), np.nan)
        rate = power if order == 1 else np.sqrt(power) * np.where(w[:, -1] == 0, random.choice([-1, 1], len(power)), np.sign(w[:, -1]))
    travels = np.isfinite(rate) & (rate != 0) & ~neurons.curvature.any(1) & (random.random(len(rate)) < T("trav", 0.6) + 0.3 * (order == 2))
    travels &= (neurons.similarity == 0) & (is_new | (order == 2))
    neurons.weights[travels, -1] = rate[travels] * sides[-1]
    if order == 2:
        neurons.weights[:] *= np.where(travels & is_new & (neurons.is_sine == 0), 2 ** (T("steep", 2) * random.random(len(rate))), 1.0)[:, None]


def _new(window: Window, extent: np.ndarray, points: np.ndarray, cell: np.ndarray, random: np.random.Generator) -> Neurons:
    (count, dim), normal = points.shape, random.standard_normal
    coarseness = np.where(random.random((count, dim)) < LONG, 1.3, random.random((count, 1)) ** SKEW)
    width = (NARROWEST * cell) ** (1 - coarseness) * extent**coarseness * 2 ** (0.3 * normal((count, dim)))
    kind, direction, neurons = random.random(count), normal((count, dim)), Neurons.blank(count, dim)
    is_local, is_sine = kind < LOCAL, kind > 1 - SINES
    neurons.centre[:] = points + T("off", 0.7) * width * normal((count, dim))
    neurons.bias[:] = np.where(is_local, -3 * random.random(count), normal(count))
    neurons.curvature[is_local] = -T("curv", 0.7) / np.square(width[is_local])
    neurons.weights[~is_local] = (direction / np.linalg.norm(direction, axis=1, keepdims=True) / width)[~is_local]
    is_mixed = (kind >= LOCAL) & (kind < LOCAL + T("mixed", 0.2))
    curved = is_mixed[:, None] & (random.random((count, dim)) < 0.5)
    neurons.curvature[curved] = -T("curv", 0.7) / np.square(width[curved])
    neurons.weights[curved] = 0
    neurons.weights[is_mixed] *= 2
    flat = (coarseness > 1) & (random.random((count, dim)) < T("flat", 1.0))
    neurons.weights[flat] = neurons.curvature[flat] = 0
    neurons.is_sine[:] = is_sine
    neurons.weights[is_sine] *= T("sinef", 3.0)
    if balls := [shape for shape in window.problem.domain.shapes if isinstance(shape, Ball)]:
        for index in (kind < RADIAL).nonzero()[0]:
            _bend(neurons.table[index : index + 1], window, balls, points[index], width[index], random)
    if window.materials.count > 1:
        neurons.subdomain[:] = np.where(random.random(count) < 0.8, window.materials.at(points), EVERYWHERE)
    return neurons


def _bend(row: np.ndarray, window: Window, balls: list[Ball], point: np.ndarray, width: np.ndarray, random: np.random.Generator) -> None:
    """Make a neuron a front through the point that is concentric with the nearest sphere."""
    box, space, neuron = window.problem.box, window.problem.domain.space, Neurons(row)
    sides, x = np.array(box.sides[:space]), (np.array(box.lower) + point * box.sides)[:space]
    ball = min(balls, key=lambda ball: abs(np.linalg.norm(x - ball.centre) - ball.radius))
    radius, length = float(np.linalg.norm(x - ball.centre)), float((width[:space] * sides).min())
    steepness = 1 / (2 * length * (radius + length))
    neuron.centre[0, :space] = (np.array(ball.centre) - box.lower[:space]) / sides
    neuron.curvature[0] = np.append(-steepness * sides**2, np.zeros(box.dim - space))
    neuron.weights[0, space:] = random.standard_normal(box.dim - space) / width[space:]
    neuron.bias[0] = steepness * radius**2 + random.standard_normal() - 1


def _varied(network: Neurons, points: np.ndarray, cell: np.ndarray, extent: np.ndarray, random: np.random.Generator) -> Neurons:
    """For each point a neuron that varies there, moved and stretched a little."""
    if not len(points):
        return network[:0]
    (count, dim), normal = points.shape, random.standard_normal
    among = random.integers(len(network), size=(count, min(64, len(network))))
    offsets = points[:, None] - network.centre[among]
    spread = np.maximum(offsets[..., -1:], ONSET) ** -network.similarity[among, None]
    slopes = spread * (network.weights[among] + network.curvature[among] * offsets)
    z = network.bias[among] + (offsets * slopes).sum(2)
    change = ((np.abs(slopes) + np.sqrt(np.abs(spread * network.curvature[among]))) * cell[:, None]).sum(2)
    likelihood = np.log(change + 1e-300) - np.abs(z) * (1 - network.is_sine[among])
    neurons = network[among[np.arange(count), (likelihood + random.gumbel(size=z.shape)).argmax(1)]]
    step = T("step", 1.0) * 2 ** (-T("stepr", 2) * random.random((count, 1)))
    steepness = np.abs(neurons.weights) + 2 * np.sqrt(np.abs(neurons.curvature) * (1 + neurons.bias[:, None].clip(0)))
    stretch = 2 ** (step * (0.3 * normal((count, 1)) + 0.15 * normal((count, dim)) * (random.random((count, 1)) < T("turn", 0.6))))
    shift = step * 0.8 * normal((count, dim)) / np.maximum(steepness, 1 / extent)
    is_front = neurons.curvature.any(1) & (neurons.bias > 1)  # A stretch would move it by many widths.
    is_anchored = neurons.similarity > 0
    is_front &= ~is_anchored
    is_round = is_anchored & neurons.curvature.any(1) & (neurons.similarity < 1)
    stretch[is_front | is_round] = stretch[is_front | is_round, :1]
    neurons.bias[is_front] *= stretch[is_front, 0] ** 2
    neurons.bias[:] += step[:, 0] * 0.5 * normal(count)
    neurons.centre[:] += shift * ~(is_front | is_anchored)[:, None]
    is_sine = neurons.is_sine > 0  # Its phase is to change by as much as the argument of another, over the window.
    neurons.weights[:] = np.where(is_sine[:, None], neurons.weights + T("dw", 2.0) * step * normal((count, dim)) / extent * (neurons.weights != 0), neurons.weights * stretch)
    neurons.bias[is_sine] = 2 * np.pi * random.random(is_sine.sum())
    neurons.curvature[:] *= np.where(is_round[:, None], stretch, stretch**2)
    return neurons

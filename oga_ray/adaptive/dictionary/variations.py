"""Candidates that are neurons of the network, moved and stretched a little.

One that is taken may oust its parent.
"""

import numpy as np

from oga_ray.adaptive.dictionary import poles
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import ONSET, POLE, Neurons

COMPARED = 64  # The number of neurons among which a point chooses the parent of its candidate.
# In space and time, the share of the variations that only change their parent's slope in time.
TILTED = 0.3
TURNED = 0.6  # The share of the variations that are stretched unequally along the axes.


def variations(
    view: ProblemView,
    network: Neurons,
    points: np.ndarray,
    cells: np.ndarray,
    random: np.random.Generator,
) -> Neurons:
    """Draw a variation of some neuron for each point. `cells` are the widths of the cells there."""
    parents = _parents(network, points, cells, random)
    count, dim = points.shape
    normal = random.standard_normal
    neurons = parents[:]
    step = 4 ** -random.random((count, 1))
    is_curved = neurons.curvature.any(1)
    is_anchored = neurons.similarity > 0
    is_sine = neurons.is_sine
    # It lies far from its centre, in its own widths.
    is_front = is_curved & (neurons.bias > 1) & ~is_anchored
    is_round = neurons.is_concentric
    is_turned = (random.random(count) < TURNED) & ~(is_front | is_round | (neurons.bias == POLE))
    stretch = 2 ** (
        step * (0.3 * normal((count, 1)) + 0.15 * normal((count, dim)) * is_turned[:, None])
    )
    shift = 0.8 * step * normal((count, dim)) / np.maximum(neurons.steepness, 1.0)
    neurons.centre[:] += shift * ~(is_front | is_anchored)[:, None]
    neurons.bias[is_front] *= stretch[is_front, 0] ** 2
    neurons.bias[:] = np.where(
        is_sine, 2 * np.pi * random.random(count), neurons.bias + step[:, 0] * normal(count) / 2
    )
    neurons.bias[neurons.has_poles] = parents.bias[neurons.has_poles]
    poles.keep_outside(view, neurons)
    # A sine's phase is to change by as much as a sigmoid's argument, over the whole domain.
    detuned = neurons.weights + 2 * step * normal((count, dim)) * (neurons.weights != 0)
    neurons.weights[:] = np.where(is_sine[:, None], detuned, neurons.weights * stretch)
    neurons.curvature[:] *= np.where(is_round[:, None], stretch, stretch**2)
    if view.has_space_and_time and not view.has_waves:
        # With its parent, a tilted one gives the same profile another course in time.
        is_tilted = (random.random(count) < TILTED) & (neurons.similarity < 1) & ~neurons.has_poles
        scales = np.where(is_anchored, np.sqrt(np.abs(1 - parents.centre[:, -1])), 1.0)
        parents.weights[:, -1] += step[:, 0] * normal(count) / scales
        neurons.table[is_tilted] = parents.table[is_tilted]
    return neurons


def _parents(
    network: Neurons, points: np.ndarray, cells: np.ndarray, random: np.random.Generator
) -> Neurons:
    """Draw a neuron for each point, with a chance that goes by its change across the cell there."""
    among = random.integers(len(network), size=(len(points), min(COMPARED, len(network))))
    offsets = points[:, None] - network.centre[among]
    narrowing = np.maximum(offsets[..., -1:], ONSET) ** -network.similarity[among, None]
    slopes = narrowing * (network.weights[among] + network.curvature[among] * offsets)
    z = network.bias[among] + (offsets * slopes).sum(2)
    change = (
        (np.abs(slopes) + np.sqrt(np.abs(narrowing * network.curvature[among]))) * cells[:, None]
    ).sum(2)
    decay = np.where(
        network.has_poles[among], 1.5 * np.log1p(np.abs(z)), np.abs(z) * ~network.is_sine[among]
    )
    likelihood = np.log(change + 1e-300) - decay
    return network[
        among[np.arange(len(points)), (likelihood + random.gumbel(size=z.shape)).argmax(1)]
    ]

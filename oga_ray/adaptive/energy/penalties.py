"""The Tikhonov terms of an energy, which keep it from neurons that its rule cannot integrate."""

import numpy as np

from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.resolution import unresolved
from oga_ray.adaptive.rows.weights import VOLUME_POWER
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons

MISSED_WEIGHT = 3.0  # The penalty of a neuron, over the share of it that the cells may miss.
LEAST_PENALTY = (
    1e-6  # The least penalty of a neuron, over its norm. Its square is well above rounding.
)


def penalty_shares(
    view: ProblemView, cells: Cells, neurons: Neurons, factor: float = 1.0
) -> np.ndarray:
    """Return the share of each neuron that the cells may miss, by a `factor`, or else the least."""
    missed, _ = unresolved(view, cells, Expansion(neurons, np.zeros(len(neurons))))
    volumes = (2 / neurons.steepness.clip(2)).prod(1)
    return np.hypot(factor * MISSED_WEIGHT * np.sqrt(missed) / volumes**VOLUME_POWER, LEAST_PENALTY)


def penalised_norms(norms: np.ndarray, neurons: Neurons) -> np.ndarray:
    """Return each neuron's norm, or the median of those in its subdomain if that is larger.

    One with a far smaller norm reaches the domain only by its steep tail, which no rule resolves.
    """
    medians = np.zeros(len(norms))
    for subdomain in np.unique(neurons.subdomain):
        own = neurons.subdomain == subdomain
        medians[own] = np.median(norms[own])
    return np.maximum(norms, medians.clip(1e-8 * norms.max() + 1e-100))

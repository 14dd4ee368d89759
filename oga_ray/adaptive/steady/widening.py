"""Now and then a stage begins with all neurons widened, and has the narrow ones among its
candidates.

Alone, a narrow neuron takes away most of a local residual, so the greedy choice prefers it.
Together, wide ones that overlap converge at a higher order. No exchange of single neurons leads
from the former to the latter.
"""

import numpy as np

from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import POLE, Neurons

FACTOR = 1.5  # The factor by which the neurons are widened.
PERIOD = 3  # The number of stages from one widening to the next.
FEWEST = 100  # The fewest neurons that are widened. Fewer cost next to nothing.
FULL = 0.7  # Beyond this share of the most neurons, there is no room to take narrow ones back.
RESOLVED = 0.1  # A relative residual above which the neurons are still too few to overlap.
FAST = 3.0  # A fall of the residual in one stage that needs no help.


def is_due(view: ProblemView, stages: list[Stage], most: int) -> bool:
    """Return whether to widen after these stages, in a network of at `most` so many neurons."""
    if not stages or len(stages) % PERIOD or view.has_waves:
        return False
    before, last = stages[-2:]
    is_slow = last.is_settled and before.fitted / FAST < last.fitted and last.relative < RESOLVED
    lacks_points = last.residual > last.fitted
    return is_slow and not lacks_points and FEWEST < len(last.network) < FULL * most


def widened(network: Neurons) -> tuple[Neurons, Neurons]:
    """Return the widened network, and the neurons that it no longer has.

    Sines, fronts, layers and poles have the widths of u itself, and stay as they are.
    """
    neurons = network[:]
    is_free = (neurons.similarity == 0) & ~neurons.is_sine
    is_free &= np.where(neurons.has_poles, neurons.bias > POLE, neurons.bias < 1)
    is_free &= neurons.weights.any(1) | neurons.curvature.any(1)
    neurons.weights[is_free] /= FACTOR
    neurons.curvature[is_free] /= FACTOR**2
    return neurons, network[np.flatnonzero(is_free)]

"""The smoothest neurons: constants and straight lines."""

import numpy as np

from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import EVERYWHERE, Neurons

GENTLE = 1e-3  # The slope of a neuron's argument at which it is a straight line to eight digits.


def rigid_motions(view: ProblemView) -> Neurons:
    """Return a constant and a gentle slope along each axis, for each unknown in each material.

    Without those, a stiff material cannot follow a soft one.
    """
    dim = view.problem.box.dim
    count = view.materials.count
    subdomain, unknown, axis = np.indices((count, view.unknowns, dim + 1)).reshape(3, -1)
    neurons = Neurons.blank(len(axis), dim)
    neurons.unknown[:] = unknown
    neurons.subdomain[:] = subdomain if count > 1 else EVERYWHERE
    neurons.centre[:] = 0.5
    neurons.weights[:] = GENTLE * np.eye(dim + 1)[axis, 1:]
    return neurons

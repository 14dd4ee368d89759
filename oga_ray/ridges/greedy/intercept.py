"""The intercept: a neuron without weights, which is a constant.

With it in the span, adding a constant to u changes its coefficient and nothing else. Without it,
the other neurons have to approximate that constant, and a temperature in kelvin comes out worse
than the same one in °C.
"""

from torch import Tensor

# The fewest neurons of a network with an intercept. A smaller one has none to spare.
LEAST_NEURONS = 8
# Up to this ratio of u's norm to its variation, the weak form keeps to the paper's algorithm.
LARGE_OFFSET = 30


def intercept_for(neurons: Tensor) -> Tensor:
    """Return the neuron (w, b) = (0, 1), of shape (1, dim + 1), on the device of these neurons."""
    neuron = neurons.new_zeros(1, neurons.shape[1])
    neuron[:, -1] = 1
    return neuron


def is_intercept(neurons: Tensor) -> Tensor:
    """Return which of these neurons have w = 0."""
    return ~neurons[:, :-1].any(1)

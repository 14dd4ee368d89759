"""The quadratic model of one iteration."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from oga_ray.kernels.activations import Activation, Relu
from oga_ray.solver.intercept import is_intercept

FIRST_DAMPING = 1e-2  # Cautious: a failed trial costs a whole solve.
FAILED = None, 4.0  # The outcome of a trial: no step, and more damping.


@dataclass(frozen=True)
class Model:
    update: Any  # Around which it holds.
    matrix: Tensor  # Gauss-Newton's, of which the lower triangle counts.
    gradient: Tensor  # A column.
    scale: Tensor  # Of each weight's damping.


def normalised(activation: Activation, neurons: Tensor) -> Tensor:
    if not isinstance(activation, Relu):
        return neurons
    return neurons / (neurons[:, :-1].norm(dim=1) + is_intercept(neurons))[:, None]

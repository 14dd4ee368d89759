"""The paper's Appendix A: damped Newton steps on L = -⟨r, g⟩² / 2, over a neuron's
angles and bias.
"""

import math

import numpy as np
import torch

from oga_ray.ridges.dictionaries.geometry import angles_of, on_sphere
from oga_ray.ridges.galerkin.form import WeakForm, score_gradients
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.search import Shortlist

# The factor by which a failed step is shortened. It is mild, as the damping doubles at the same
# time.
BACKTRACK = 0.8
ARMIJO = 1e-4  # Armijo's constant, at its usual value: nearly any descent counts.
# The most shortenings of a step, after which it is below the size of DIFFERENCE.
MAX_BACKTRACKS = 12
# The step of the Hessian's finite difference. It is wide enough to straddle some kinks between the
# points.
DIFFERENCE = 1e-3


class _Score:
    """⟨r, g⟩ as a function of g's angles and bias, of shape (..., starts, dim). |w| stays that of
    each start.
    """

    def __init__(self, form: WeakForm, approximation: Approximation, starts: np.ndarray) -> None:
        self.form = form
        self.activation = approximation.activation
        self.residual = approximation.residual(form)
        self.dim = starts.shape[1] - 1
        weights = starts[:, :-1]
        biases = starts[:, -1:]
        self.radii = weights if self.dim == 1 else np.linalg.norm(weights, axis=1, keepdims=True)
        self.reach = np.maximum(math.sqrt(self.dim) * np.abs(self.radii), np.abs(biases))[:, 0]
        self.start = biases.copy() if self.dim == 1 else np.hstack([angles_of(weights), biases])

    def _weights(self, angles: np.ndarray) -> np.ndarray:
        flat = on_sphere(angles.reshape(math.prod(angles.shape[:-1]), self.dim - 1))
        return self.radii * flat.reshape(*angles.shape[:-1], self.dim)

    def neurons(self, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([self._weights(parameters[..., :-1]), parameters[..., -1:]], axis=-1)

    def _on_device(self, neurons: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(neurons.reshape(-1, self.dim + 1), device=self.form.device)

    def scores(self, neurons: np.ndarray) -> np.ndarray:
        return (
            self.form.pair(self.activation, self._on_device(neurons), self.residual).cpu().numpy()
        )

    def gradients(self, parameters: np.ndarray) -> np.ndarray:
        neurons = self.neurons(parameters)
        by_neuron = score_gradients(
            self.form, self.activation, self._on_device(neurons), self.residual
        )
        by_weight = by_neuron.cpu().numpy().reshape(neurons.shape)
        result = by_weight[..., 1:].copy()  # The last entry, by the bias, is already right.
        for j, quarter_turn in enumerate(math.pi / 2 * np.eye(self.dim - 1)):
            # Components from j on hold sin or cos of angle j once, and a quarter turn
            # differentiates both.
            tangent = self._weights(parameters[..., :-1] + quarter_turn)
            result[..., j] = (tangent * by_weight[..., :-1])[..., j:].sum(-1)
        return result


def climb(
    form: WeakForm, approximation: Approximation, starts: np.ndarray, steps: int
) -> Shortlist:
    """Move each start to a score at least as large, by so many Newton steps on all
    of them at once.
    """
    objective = _Score(form, approximation, starts)
    parameters = objective.start
    identity = np.eye(objective.dim)
    scores = objective.scores(objective.neurons(parameters))
    offsets = DIFFERENCE * np.vstack([0 * identity[:1], identity, -identity])[:, None, :]
    for _ in range(steps):
        around = objective.gradients(parameters + offsets)
        slopes = around[0]
        curvature = (around[1 : 1 + objective.dim] - around[1 + objective.dim :]).transpose(
            1, 0, 2
        ) / (2 * DIFFERENCE)
        curvature = (curvature + curvature.transpose(0, 2, 1)) / 2
        gradient = -scores[:, None] * slopes
        hessian = -slopes[:, :, None] * slopes[:, None, :] - scores[:, None, None] * curvature
        eigenvalues, vectors = np.linalg.eigh(hessian)
        rotated = np.einsum("nij,ni->nj", vectors, gradient)
        damping = np.abs(np.einsum("nii->ni", hessian)).max(1, keepdims=True)
        pending = np.ones(len(starts), bool)
        for attempt in range(MAX_BACKTRACKS):
            shifted = eigenvalues + (2**attempt * damping if attempt else 0)
            scaled = np.divide(rotated, shifted, out=np.zeros_like(rotated), where=shifted != 0)
            trial = parameters - BACKTRACK**attempt * np.einsum("nij,nj->ni", vectors, scaled)
            trial[:, -1] = trial[:, -1].clip(-objective.reach, objective.reach)
            trial_scores = scores.copy()
            trial_scores[pending] = objective.scores(objective.neurons(trial)[pending])
            promised = ARMIJO * np.minimum((gradient * (trial - parameters)).sum(1), 0)
            accepted = pending & ((scores**2 - trial_scores**2) / 2 <= promised)
            parameters[accepted] = trial[accepted]
            scores[accepted] = trial_scores[accepted]
            pending &= ~accepted
            if not pending.any():
                break
    return Shortlist(objective.neurons(parameters), scores)

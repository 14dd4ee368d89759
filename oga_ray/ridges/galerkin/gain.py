"""An estimate of each candidate's drop in energy, ⟨r, g⟩² / ‖g - Pg‖².

The exact distance from the span costs a pass over all points per candidate. A least-squares fit on
a sketch estimates it for hundreds at once, and only the best few are then measured exactly.
"""

import numpy as np
import torch
from torch import Tensor

from oga_ray.numerics.algebra import add_product, product
from oga_ray.ridges.galerkin.form import WeakForm
from oga_ray.ridges.galerkin.sketch import Sketch
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import Form, FormKey
from oga_ray.ridges.greedy.search import Shortlist

# The sketch's rows for each neuron. The fit then shortens a squared distance by an eighth at most.
ROWS_PER_NEURON = 8


class GainEstimator:
    """Holds an orthonormal basis of the sketched span. That is a cache: snapshots leave it out."""

    _sketch: Sketch
    _basis: Tensor  # A row per neuron.
    _neurons: Tensor

    def __init__(self) -> None:
        self._key: tuple[FormKey[Form], int] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return GainEstimator, ()

    def estimate(
        self, form: WeakForm, approximation: Approximation, shortlist: Shortlist
    ) -> np.ndarray:
        """Return the gain of each candidate of the shortlist, or 0 where the sketch cannot tell."""
        basis = self._basis_for(form, approximation)
        candidates = torch.as_tensor(shortlist.neurons, device=basis.device)
        features = self._sketch.features(approximation.activation, candidates)
        outside = add_product(features, basis.T, product(basis, features), -1.0).square_()
        distances, largest = torch.stack([outside.sum(0), outside.amax(0)]).cpu().numpy()
        # A distance that rests on a few points, or on none, is too uncertain to rank by.
        trusted = distances > 2 * largest
        return np.where(trusted, shortlist.scores**2 / np.where(trusted, distances, 1), 0)

    def _basis_for(self, form: WeakForm, approximation: Approximation) -> Tensor:
        """Return the sketched basis, extended by the neurons that are new since the last call."""
        neurons = approximation.neurons
        capacity = max(128, 1 << len(neurons).bit_length())
        if self._key != (form.key, capacity) or not torch.equal(
            self._neurons, neurons[: len(self._neurons)]
        ):
            self._key = (form.key, capacity)
            self._neurons = neurons[:0]
            self._sketch = Sketch(form, ROWS_PER_NEURON * capacity, draw=0)
            rows = len(self._sketch.features(approximation.activation, neurons[:0]))
            self._basis = neurons.new_zeros(capacity, rows)
        for index in range(len(self._neurons), len(neurons)):
            earlier = self._basis[:index]
            feature = self._sketch.features(approximation.activation, neurons[index : index + 1])[
                :, 0
            ]
            whole = feature.norm()
            for _ in range(2):
                feature = feature - (earlier @ feature) @ earlier
            length = feature.norm()
            self._basis[index] = torch.where(length > 1e-13 * whole, feature / length, 0.0)
        self._neurons = neurons
        return self._basis[: len(neurons)]

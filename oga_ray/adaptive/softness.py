"""The softest mode of a steady equation: the change in u that its linearisation notices least.

Its amplification is its size over that of its weighted residual, or one over the least singular value. Within a span
of neurons that can be no larger than the span's accuracy allows. So a front that nothing holds, a resonance or a
missing condition shows as an amplification that goes on rising when neurons are added for the mode itself.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from oga_ray.adaptive import candidates
from oga_ray.adaptive.cells import Cells
from oga_ray.adaptive.estimate import Sample
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.projection import Projection
from oga_ray.adaptive.resolution import TIKHONOV, penalties_of
from oga_ray.adaptive.rows import Rows
from oga_ray.adaptive.survey import Survey
from oga_ray.adaptive.window import Window
from oga_ray.kernels.local.neurons import Neurons

INVERSE_ITERATIONS = 4
ADDED = 32  # Neurons in each round, for each axis and unknown.
HARMLESS = 15.0  # An amplification that most well-held problems stay below. A smaller one is not followed up.
LEVELLED = 1.2  # The rise of the amplification in one round, below which it has reached its limit.
MOST_ROUNDS = 5
SINGULAR = 1e11  # An amplification at which rounding errors alone move u in its fifth digit.


@dataclass(frozen=True)
class Softness:
    """What is known of the largest amplification of an equation."""

    amplification: float
    is_bounded: bool  # If not, it is only a lower bound, and no residual says how large the error is.


@dataclass(frozen=True)
class _Mode:
    """The softest change within a span of neurons."""

    change: Expansion
    amplification: float
    is_resolved: bool  # Whether its residual is the equation's own, and no penalty for what the cells miss of it.


class ModeSearch:
    """Looks for the softest mode of the equation linearised at a network, on that network's cells."""

    def __init__(
        self, window: Window, cells: Cells, sizes: np.ndarray, network: Expansion, sample: Sample, seed: int, more: int
    ) -> None:
        """Sizes are measured on the `sample`. The Gauss rule has so many `more` points along each axis of a cell."""
        self._window = window
        self._cells = cells
        self._sizes = sizes
        self._network = network
        self._sample = sample
        self._more = more
        self._random = np.random.default_rng(seed)  # Its own, so that a search which finds nothing changes nothing.
        self.work = 0.0  # In floating-point operations.

    def with_candidates(self, neurons: Neurons, survey: Survey) -> Neurons:
        """These neurons, and some more where the survey finds a residual."""
        places = survey.places(ADDED * self._window.problem.box.dim * self._window.unknowns, self._random)
        return Neurons.joined(neurons, candidates.draw(self._window, places, neurons, self._random))

    def follow_up(self, projection: Projection, device: torch.device) -> Softness:
        """Begin in the span of a factorised projection, and enrich it until the amplification levels off."""
        mode = self._softest_in(projection)
        if not mode.amplification > HARMLESS:
            return Softness(mode.amplification, is_bounded=True)
        for _ in range(MOST_ROUNDS):
            if mode.amplification > SINGULAR:
                break
            limit = min(LEVELLED * mode.amplification, SINGULAR)
            mode = self._softest_in(self._enriched(mode, device))
            if mode.is_resolved and mode.amplification < limit:
                return Softness(mode.amplification, is_bounded=True)
        return Softness(mode.amplification, is_bounded=False)

    def _enriched(self, mode: _Mode, device: torch.device) -> Projection:
        """A factorised projection on a mode's neurons, and on further ones where that mode has its residual."""
        place = self._window, self._cells, self._sizes
        survey = Survey(*place, self._network, int(self._random.integers(2**62)), mode.change)
        neurons = self.with_candidates(mode.change.neurons, survey)
        penalties = penalties_of(*place, neurons, survey.some_slopes, TIKHONOV / mode.amplification)
        projection = Projection(Rows(*place, None, self._more), self._network, neurons, penalties, device)
        projection.factorise()
        self.work += projection.work
        return projection

    def _softest_in(self, projection: Projection) -> _Mode:
        """The softest mode in the span of a factorised projection, by inverse iteration."""
        sample = self._sample
        change = projection.noise(self._random)
        for _ in range(INVERSE_ITERATIONS):
            values = sample(change)
            if sample.is_centred:
                values = values - sample.mean(values)[:, None]
            products = sample.sites.sums(change.neurons, sample.weights * values / self._sizes[:, None] ** 2)
            change = projection.normal_solution(products)
            size = math.hypot(*(sample.norm(sample(change)) / self._sizes))
            change = change * (1 / max(size, 1e-300))
        own, penalised = projection.residual_of(change)
        return _Mode(change, 1 / max(penalised, 1e-300), is_resolved=own > penalised / LEVELLED)

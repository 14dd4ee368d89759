"""Which candidates to try, and in what order."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from oga_ray.dictionaries.blind import Dictionary
from oga_ray.dictionaries.geometry import extent
from oga_ray.kernels import upload
from oga_ray.settings import Settings
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.gain import GainEstimator
from oga_ray.solver.local_newton import climb
from oga_ray.solver.protocol import Update
from oga_ray.solver.search import Query, Shortlist
from oga_ray.solver.span import Direction

RUNNERS_UP = 8  # How far down the ranking to go when the best candidates lie in the span.
GAIN_POOL = 512  # Candidates whose gain is estimated: all of a default dictionary, at the price of a few steps.
GAIN_FINALISTS = 3  # Measured exactly, as the sketch misranks close gains. Each costs a Gram row.
NEWTON_SHARE = 0.2  # The paper's.
MAX_NEWTON_STARTS = 1024  # Each start costs as much as some dozens of candidates.
BATCH_SHARE = 12  # A draw adds one neuron per this many in the network. More would be chosen for a stale residual.
MAX_BATCH = 32  # Matrix products get no faster beyond this.
FINALISTS_PER_NEURON = 3  # Their gains are measured exactly, which is most of a large network's time.


class Selection:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._gains = GainEstimator() if settings.selection == "gain" else None
        self._starts = min(MAX_NEWTON_STARTS, math.ceil(NEWTON_SHARE * settings.dict_size))
        # A ReLU neuron without a kink in the box is a polynomial. Those are needed at first. Once the span
        # holds them all, their rounding noise would outscore real candidates, so they are left out.
        self._polynomials = True
        self._may_span_polynomials = settings.degree is not None and settings.method == "oga"

    def query(self, dictionary: Dictionary, draw: int, size: int) -> Query:
        keep = max(GAIN_POOL if self._gains else RUNNERS_UP, self._starts if self.settings.newton_steps else 0)
        return Query(dictionary, draw, keep, self.settings.gamma < 1, self._polynomials)

    def searched(self, update: Update) -> Approximation:
        return update.searched()

    def left_over(self, update: Update) -> Iterator[tuple[Any, float]]:
        """Proposals that need no new draw."""
        return iter(())

    def proposals(self, update: Update, shortlist: Shortlist) -> Iterator[tuple[Direction, float]]:
        """Usable candidates with their scores, the preferred one first."""
        if not len(shortlist.scores):
            return
        if self.settings.newton_steps:
            starts = shortlist.neurons[shortlist.ranking()[: self._starts]]
            peaks = climb(update.form, update.approximation, starts, self.settings.newton_steps)
            shortlist = Shortlist(np.vstack([shortlist.neurons, peaks.neurons]), np.r_[shortlist.scores, peaks.scores])
        order = shortlist.ranking()[:RUNNERS_UP]
        if self.settings.gamma < 1:
            good_enough = shortlist.sizes >= self.settings.gamma * shortlist.sizes.max()
            order = np.r_[np.argmax(good_enough), order]
        if self._gains:
            estimates = self._gains.estimate(update.form, update.approximation, shortlist)
            finalists = np.unique(np.r_[np.argsort(-estimates, kind="stable")[:GAIN_FINALISTS], order[0]])
            usable = list(self._usable(update, shortlist, finalists))
            yield from sorted(usable, key=lambda proposal: -abs(proposal[1]) / proposal[0].length)
        yield from self._usable(update, shortlist, order)

    def _usable(self, update: Update, shortlist: Shortlist, order: np.ndarray) -> Iterator[tuple[Direction, float]]:
        for index in order.tolist():
            neuron, score = shortlist.neurons[index : index + 1], float(shortlist.scores[index])
            direction = update.direction(upload(neuron, update.form.device))
            if direction and not update.is_noise(direction, score):
                yield direction, score
            elif self._may_span_polynomials and extent(neuron)[0][0] >= 0:
                self._polynomials = False

    def forget_span(self) -> None:
        """The neurons have moved or left, and may no longer span the polynomials."""
        self._polynomials = True

    def review(self, neurons: torch.Tensor) -> None:
        """Notice when the chosen neurons without a kink are as many as there are polynomials."""
        if self._may_span_polynomials and self._polynomials:
            dim, kinkless = neurons.shape[1] - 1, int((extent(neurons.cpu().numpy())[0] >= 0).sum())
            self._polynomials = kinkless < math.comb(dim + (self.settings.degree or 0), dim)


class BatchSelection(Selection):
    """By gain in the residual form. One draw yields several neurons, as its exact gains are matrix products."""

    def query(self, dictionary: Dictionary, draw: int, size: int) -> Query:
        return Query(dictionary, draw, FINALISTS_PER_NEURON * batch_size(self.settings, size) + RUNNERS_UP)

    def searched(self, update: Any) -> Approximation:
        return update.searched(by_gain=True)

    def left_over(self, update: Any) -> Iterator[tuple[Any, float]]:
        while update.waiting and not update.is_at_floor:
            yield update.waiting.popleft()

    def proposals(self, update: Any, shortlist: Shortlist) -> Iterator[tuple[Any, float]]:
        if len(shortlist.scores) and not update.is_at_floor:
            update.waiting.extend(
                update.prepare(shortlist.neurons, batch_size(self.settings, len(update.approximation)))
            )
        return self.left_over(update)


def batch_size(settings: Settings, size: int) -> int:
    """The neurons that one draw adds to a network of this size, in the residual form."""
    is_single = settings.reference_size or settings.selection != "gain"
    return 1 if is_single else min(max(1, size // BATCH_SHARE), MAX_BATCH)

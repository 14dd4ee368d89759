"""The selection rule: which of a search's candidates to try, and in what order."""

import math
from collections.abc import Iterator
from typing import Generic

import numpy as np
import torch

from oga_ray.kernels import upload
from oga_ray.ridges.dictionaries.geometry import extent
from oga_ray.ridges.dictionaries.sampled import Dictionary
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import F
from oga_ray.ridges.greedy.search import Query, Shortlist
from oga_ray.ridges.greedy.update import D, U, Update
from oga_ray.settings import Settings

RUNNERS_UP = 8  # How far down the ranking to go when the best candidates lie in the span.


Proposals = Iterator[tuple[object, float]]  # Directions of an update, each with its score.


class Selection(Generic[U]):
    """The paper's rule: the largest |⟨r, g⟩|, or with `gamma` the first candidate within that
    factor of it.
    """

    keep = RUNNERS_UP  # The number of candidates that a search returns.

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # A ReLU neuron without a kink in the box is a polynomial. Those are needed at first. Once
        # the span holds them all, their rounding noise would outscore real candidates, so they are
        # left out.
        self._polynomials = True
        self._may_span_polynomials = settings.degree is not None and settings.method == "oga"

    def query(self, dictionary: Dictionary, draw: int, size: int) -> Query:
        """Make the request to the search for this draw, when the network has this size."""
        return Query(dictionary, draw, self.keep, self.settings.gamma < 1, self._polynomials)

    def searched(self, update: U) -> Approximation:
        """Return the network against whose residual the candidates are scored."""
        return update.searched()

    def left_over(self, update: U) -> Proposals:
        """Yield proposals from an earlier draw, which need no new search."""
        return iter(())

    def proposals(self, update: U, shortlist: Shortlist) -> Proposals:
        """Yield usable candidates with their scores, the preferred one first."""
        if not len(shortlist.scores):
            return
        order = shortlist.ranking()[:RUNNERS_UP]
        if self.settings.gamma < 1:
            good_enough = shortlist.sizes >= self.settings.gamma * shortlist.sizes.max()
            order = np.r_[np.argmax(good_enough), order]
        yield from self._usable(update, shortlist, order)

    def _usable(
        self, update: Update[F, D], shortlist: Shortlist, order: np.ndarray
    ) -> Iterator[tuple[D, float]]:
        """Yield the candidates at these indices, but for those that lie in the span or whose score
        is rounding.
        """
        for index in order.tolist():
            neuron = shortlist.neurons[index : index + 1]
            score = float(shortlist.scores[index])
            direction = update.direction(upload(neuron, update.form.device))
            if direction and not update.is_noise(direction, score):
                yield direction, score
            elif self._may_span_polynomials and extent(neuron)[0][0] >= 0:
                self._polynomials = False

    def forget_span(self) -> None:
        """Score polynomials again: the neurons have moved or left, and may no longer span them."""
        self._polynomials = True

    def review(self, neurons: torch.Tensor) -> None:
        """Notice when the chosen neurons without a kink are as many as there are polynomials."""
        if self._may_span_polynomials and self._polynomials:
            dim = neurons.shape[1] - 1
            kinkless = int((extent(neurons.cpu().numpy())[0] >= 0).sum())
            self._polynomials = kinkless < math.comb(dim + (self.settings.degree or 0), dim)

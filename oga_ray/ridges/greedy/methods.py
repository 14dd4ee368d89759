"""One step of the randomized greedy algorithm, and the two methods that start from random features.

A step draws a fresh dictionary D, finds g = argmax over D of |⟨r, g⟩| for the residual r of the
network, and lets an `Update` take g in. With an update that projects on the span, that is the
orthogonal greedy algorithm.
"""

from collections import deque
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch

from oga_ray.ridges.dictionaries.sampled import BLOCK, Dictionary
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.candidates import FEATURE_STREAM, REFERENCE_STREAM, Candidates
from oga_ray.ridges.greedy.cost import Cost
from oga_ray.ridges.greedy.form import F
from oga_ray.ridges.greedy.polish import Polish
from oga_ray.ridges.greedy.search import Query, Search
from oga_ray.ridges.greedy.selection import Proposals, Selection
from oga_ray.ridges.greedy.update import NotConverged, Projection, Stop, U

# The failed solves after which a step gives up. A lone failure may be the candidate's fault.
MAX_FAILED_SOLVES = 4
Projecting = TypeVar("Projecting", bound=Projection[Any, Any])
# An earlier network, and its error over the tolerance.
Shortfall = tuple[Approximation, float] | None


class Greedy(Generic[F, U]):
    """Grows a network by one neuron per step, from three parts: its candidates, a selection rule,
    and an update.
    """

    polishes_on_the_way: ClassVar[bool] = False  # If not, it polishes only at the end of a run.
    _polished_size = 0  # The number of neurons at the last polish.

    def __init__(self, update: U, candidates: Candidates[F], selection: Selection[U]) -> None:
        self.update = update
        self.candidates = candidates
        self.selection = selection
        self.settings = selection.settings
        self.achieved_gamma: float | None = None
        self._draws = 0

    @property
    def dictionary(self) -> Dictionary:
        return self.candidates.dictionary

    @property
    def network(self) -> Approximation:
        return self.update.approximation

    @property
    def size(self) -> int:
        return len(self.update.approximation)

    @property
    def finished(self) -> bool:
        return self.size >= self.settings.neurons

    @property
    def misfit(self) -> float | None:
        """Return a norm of the residual that falls about as the error does, if one is at hand."""
        return None

    def share_done(self, cost: Cost, polished: float | None) -> float:
        """Return the share of the run's time that has passed.

        `polished` is the share that is done of a polish in progress.
        """
        return cost.share_done(self.size if polished is None else self._polished_size, polished)

    def step(self, search: Search, refine: bool) -> Stop | None:
        """Add a neuron, or say why none can be added.

        With `refine`, all coefficients are solved for in full.
        """
        failures = 0
        for direction, score in self._proposals(search):
            try:
                self.update.add(direction, score, refine)
            except NotConverged:
                failures += 1
                if failures == MAX_FAILED_SOLVES:
                    break
                continue
            if refine:
                self.selection.review(self.update.approximation.neurons)
            return None
        if failures:
            return Stop.NOT_CONVERGED
        return Stop.DICTIONARY_EXHAUSTED if self.dictionary.kind == "grid" else Stop.PRECISION_LIMIT

    def _proposals(self, search: Search) -> Proposals:
        """Yield usable candidates, the preferred one first, from as many draws as it takes."""
        update = self.update
        selection = self.selection
        yield from selection.left_over(update)
        # A draw may hold nothing usable by chance, above all a small one. A grid gets a second look
        # in case polynomials crowded the first.
        for _ in range(
            2 if self.dictionary.kind == "grid" else max(8, 2048 // self.dictionary.size)
        ):
            self._draws += 1
            before = selection.searched(update)
            dictionary = self.candidates.for_draw(self._draws, update.form, before)
            shortlist = search(
                update.form, before, selection.query(dictionary, self._draws, len(before))
            )
            self.candidates.learn(shortlist)
            for direction, score in selection.proposals(update, shortlist):
                if self.settings.reference_size:
                    self._measure_gamma(search, before, dictionary, score)
                yield direction, score

    def restart_from(self, update: U) -> None:
        """Go on from a network with other neurons."""
        self.update = update
        self.selection.forget_span()

    def move_to(self, form: F, earlier: Approximation | None = None) -> bool:
        """Go on with other points. Return whether that is from the `earlier` network, as not every
        method can go back.
        """
        self.update = self.update.moved_to(form)
        return False

    def restart_with_intercept(self) -> bool:
        """Start again with a constant as the first neuron, if this method does so.

        Return whether it has.
        """
        return False

    def start_polish(self, independent: F, is_last: bool, shortfall: Shortfall) -> Polish[U] | None:
        """Begin a polish of the network if one is due.

        `is_last` says that no neuron will follow it.
        """
        return None

    def _measure_gamma(
        self, search: Search, before: Approximation, dictionary: Dictionary, score: float
    ) -> None:
        """Record the paper's γ: the chosen score over the best one in a large, independent
        dictionary.
        """
        kind = "angles" if dictionary.kind == "grid" else dictionary.kind
        reference = replace(
            dictionary, kind=kind, requested=self.settings.reference_size, stream=REFERENCE_STREAM
        )
        scores = search(self.update.form, before, Query(reference, self._draws, keep=1)).scores
        self.achieved_gamma = abs(score) / float(np.abs(scores).max(initial=abs(score)))


class RandomFeatures(Greedy[F, Projecting]):
    """Takes neurons as they are drawn, with no search.

    A zero or dependent one fills its slot and does nothing.
    """

    def __init__(
        self, update: Projecting, candidates: Candidates[F], selection: Selection[Projecting]
    ) -> None:
        super().__init__(update, candidates, selection)
        self._features = replace(
            self.dictionary, requested=self.settings.neurons, stream=FEATURE_STREAM
        )
        # An idle neuron, or None for one in the span.
        self._slots: deque[torch.Tensor | None] = deque()

    @property
    def network(self) -> Approximation:
        active = self.update.approximation
        neurons = torch.cat([active.neurons, *(slot for slot in self._slots if slot is not None)])
        coefficients = torch.nn.functional.pad(active.coefficients, (0, len(neurons) - len(active)))
        return Approximation(active.activation, neurons, coefficients)

    @property
    def size(self) -> int:
        return len(self._slots)

    def step(self, search: Search, refine: bool) -> Stop | None:
        block, index = divmod(self.size, BLOCK)
        drawn = self._features.candidates(0, range(block, block + 1))[index : index + 1].copy()
        return self._fill_slot(torch.as_tensor(drawn, device=self.update.form.device))

    def _fill_slot(self, neuron: torch.Tensor) -> Stop | None:
        direction = self.update.direction(neuron)
        try:
            if direction:
                self.update.add(direction, None, refine=True)
        except NotConverged:
            return Stop.NOT_CONVERGED
        self._slots.append(None if direction else neuron)
        return None


class FixedSize(RandomFeatures[F, Projecting]):
    """Starts from random features, then replaces the oldest neuron by a greedy choice, again and
    again.
    """

    replaced = 0

    @property
    def finished(self) -> bool:
        return self.replaced == self.settings.cycles * self.settings.neurons

    def share_done(self, cost: Cost, polished: float | None) -> float:
        return self.replaced / (self.settings.cycles * self.settings.neurons)

    def step(self, search: Search, refine: bool) -> Stop | None:
        if self.size < self.settings.neurons:
            return super().step(search, refine)
        removed = self._slots.popleft()
        try:
            if removed is None:
                removed = self.update.approximation.neurons[:1]
                self.update.remove_oldest()
        except NotConverged:
            return Stop.NOT_CONVERGED
        self.replaced += 1
        if stop := Greedy.step(self, search, refine=True):
            return self._fill_slot(removed) or stop
        self._slots.append(None)
        return None


# The methods that start from random features, by the setting `method`.
WITHOUT_POLISH = {"random-features": RandomFeatures, "fixed-size": FixedSize}

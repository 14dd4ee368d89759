"""What one step of each method does to the network."""

from collections import deque
from dataclasses import replace

import numpy as np
import torch

from oga_ray.dictionaries.aligned import Aligned
from oga_ray.dictionaries.blind import BLOCK, Dictionary
from oga_ray.features.survey import survey
from oga_ray.forms.weak import WeakForm
from oga_ray.kernels.activations import activation_named
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.expansion import Expansion
from oga_ray.solver.galerkin import Galerkin
from oga_ray.solver.newton import Newton
from oga_ray.solver.polish import Polish
from oga_ray.solver.protocol import NotConverged, Update
from oga_ray.solver.search import Query, Search
from oga_ray.solver.selection import Selection
from oga_ray.solver.stops import Stop

SEARCH_STREAM, REFERENCE_STREAM, FEATURE_STREAM = range(3)
MAX_FAILED_SOLVES = 4  # In one step. A lone failure may be the candidate's fault.


def _dictionary(problem: Definition, settings: Settings) -> Dictionary:
    shared = settings.dict_size, problem.box.dim, settings.scale, settings.seed, SEARCH_STREAM
    if settings.dictionary != "aligned":
        return Dictionary(settings.dictionary, *shared)
    planes = tuple((axis, at) for axis, jumps in enumerate(survey(problem).jumps) for at in jumps)
    return Aligned("angles", *shared, planes) if planes else Dictionary("angles", *shared)


class Greedy:
    """Adds the neuron that the selection rule prefers."""

    def __init__(self, update: Update, problem: Definition, settings: Settings) -> None:
        self.update, self.settings, self.selection = update, settings, Selection(settings)
        self.dictionary = _dictionary(problem, settings)
        self.achieved_gamma: float | None = None
        self._draws = 0

    @property
    def network(self) -> Approximation:
        return self.update.approximation

    @property
    def size(self) -> int:
        return len(self.update.approximation)

    @property
    def finished(self) -> bool:
        return self.size >= self.settings.neurons

    def step(self, search: Search, refine: bool) -> Stop | None:
        """Add a neuron, or say why none can be added."""
        update, is_grid, failures = self.update, self.dictionary.kind == "grid", 0
        # A draw may hold nothing usable by chance, above all a small one. A grid gets a second look
        # in case polynomials crowded the first.
        for _ in range(2 if is_grid else max(8, 2048 // self.dictionary.size)):
            self._draws += 1
            before = update.approximation
            query = self.selection.query(self.dictionary, self._draws)
            for direction, score in self.selection.proposals(update, search(update.form, before, query)):
                self._measure_gamma(search, before, score)
                try:
                    update.add(direction, score, refine)
                except NotConverged:
                    if (failures := failures + 1) == MAX_FAILED_SOLVES:
                        return Stop.NOT_CONVERGED
                    continue
                if refine:
                    self.selection.review(update.approximation.neurons)
                return None
        if failures:
            return Stop.NOT_CONVERGED
        return Stop.DICTIONARY_EXHAUSTED if is_grid else Stop.PRECISION_LIMIT

    def restart_from(self, update: Update) -> None:
        """Go on from a network with other neurons."""
        self.update = update
        self.selection.forget_span()

    def move_to(self, form: WeakForm, earlier: Approximation | None = None) -> bool:
        """Go on with other points. True if that is from the `earlier` network, which not every method can do."""
        self.update = self.update.moved_to(form)
        return False

    def start_polish(self, independent: WeakForm) -> Polish | None:
        """If one is due."""
        return None

    def _measure_gamma(self, search: Search, before: Approximation, score: float) -> None:
        if self.settings.reference_size:
            kind = "angles" if self.dictionary.kind == "grid" else self.dictionary.kind
            reference = replace(
                self.dictionary, kind=kind, requested=self.settings.reference_size, stream=REFERENCE_STREAM
            )
            scores = search(self.update.form, before, Query(reference, self._draws, keep=1)).scores
            self.achieved_gamma = abs(score) / float(np.abs(scores).max(initial=abs(score)))


class Orthogonal(Greedy):
    """The paper's method, which alone can be polished and can repeat its steps."""

    update: Galerkin
    _polished_size = 0

    def move_to(self, form: WeakForm, earlier: Approximation | None = None) -> bool:
        if earlier and not self._polished_size:
            self.restart_from(self.update.spanning(form, earlier.neurons, earlier, self.update.magnitude))
            return True
        return super().move_to(form)

    def start_polish(self, independent: WeakForm) -> Polish | None:
        if not self.settings.polish or self.size <= self._polished_size:
            return None
        self._polished_size = self.size
        return Polish(self.update, independent, self.settings.polish)


class RandomFeatures(Greedy):
    """Takes neurons as they are drawn. One that is dead or dependent fills its slot and does nothing."""

    update: Galerkin

    def __init__(self, update: Galerkin, problem: Definition, settings: Settings) -> None:
        super().__init__(update, problem, settings)
        self._features = replace(self.dictionary, requested=settings.neurons, stream=FEATURE_STREAM)
        self._slots: deque[torch.Tensor | None] = deque()  # An idle neuron, or None for one in the span.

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


class FixedSize(RandomFeatures):
    """Starts from random features, then replaces the oldest neuron by a greedy choice, again and again."""

    replaced = 0

    @property
    def finished(self) -> bool:
        return self.replaced == self.settings.cycles * self.settings.neurons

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


def method_for(form: WeakForm, problem: Definition, settings: Settings) -> Greedy:
    activation = activation_named(settings.activation)
    if settings.method in ("relaxed", "pure"):
        return Greedy(Expansion(form, activation, settings), problem, settings)
    method = {"oga": Orthogonal, "random-features": RandomFeatures, "fixed-size": FixedSize}[settings.method]
    return method((Galerkin if problem.traits.linear else Newton)(form, activation), problem, settings)

"""What one step of each method does to the network."""

import contextlib
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from oga_ray.dictionaries.blind import BLOCK, Dictionary
from oga_ray.forms.residual import ResidualForm
from oga_ray.forms.rules import polish_iterations
from oga_ray.kernels.activations import activation_named
from oga_ray.settings import Settings
from oga_ray.solver import cost
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.candidates import FEATURE_STREAM, REFERENCE_STREAM, Candidates
from oga_ray.solver.expansion import Expansion
from oga_ray.solver.galerkin import Galerkin
from oga_ray.solver.gauss_newton import GaussNewton
from oga_ray.solver.intercept import LEAST_NEURONS, intercept_for
from oga_ray.solver.least_squares import LeastSquares, misfit_of
from oga_ray.solver.newton import Newton
from oga_ray.solver.polish import Polish
from oga_ray.solver.polish.residual import Misfit
from oga_ray.solver.polish.weak import Energy
from oga_ray.solver.protocol import NotConverged, Update
from oga_ray.solver.search import Query, Search
from oga_ray.solver.selection import BatchSelection, Selection
from oga_ray.solver.stops import Stop
from oga_ray.solver.workspace import AnyForm, Workspace

MAX_FAILED_SOLVES = 4  # In one step. A lone failure may be the candidate's fault.
Shortfall = tuple[Approximation, float] | None  # An earlier network, and its error over the tolerance.
FIRST_POLISH = 4  # Neurons per axis.
FAST = 8  # A doubling that divides the residual by this needs no polish.
PATIENCE = 12  # Iterations of a polish on the way. The last has twice as many.


class Greedy:
    """Adds the neuron that the selection rule prefers."""

    _polished_size = 0

    def __init__(self, update: Update, workspace: Workspace, settings: Settings) -> None:
        self.update, self.workspace, self.settings = update, workspace, settings
        self.candidates = Candidates(workspace, settings)
        in_batches = settings.form == "residual" and settings.selection == "gain"
        self.selection = (BatchSelection if in_batches else Selection)(settings)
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

    def share_done(self, polished: float | None) -> float:
        """Of the run's cost. `polished` is the share that is done of a polish in progress."""
        size = self.size if polished is None else self._polished_size
        return cost.share_done(self.workspace.problem, self.settings, size, polished)

    def step(self, search: Search, refine: bool) -> Stop | None:
        """Add a neuron, or say why none can be added."""
        failures = 0
        for direction, score in self._proposals(search):
            try:
                self.update.add(direction, score, refine)
            except NotConverged:
                if (failures := failures + 1) == MAX_FAILED_SOLVES:
                    break
                continue
            if refine:
                self.selection.review(self.update.approximation.neurons)
            return None
        if failures:
            return Stop.NOT_CONVERGED
        return Stop.DICTIONARY_EXHAUSTED if self.dictionary.kind == "grid" else Stop.PRECISION_LIMIT

    def _proposals(self, search: Search) -> Iterator[tuple[Any, float]]:
        update, selection = self.update, self.selection
        yield from selection.left_over(update)
        # A draw may hold nothing usable by chance, above all a small one. A grid gets a second look
        # in case polynomials crowded the first.
        for _ in range(2 if self.dictionary.kind == "grid" else max(8, 2048 // self.dictionary.size)):
            self._draws += 1
            before = selection.searched(update)
            dictionary = self.candidates.for_draw(self._draws, update.form, before)
            shortlist = search(update.form, before, selection.query(dictionary, self._draws, len(before)))
            self.candidates.learn(shortlist)
            for direction, score in selection.proposals(update, shortlist):
                if self.settings.reference_size:
                    self._measure_gamma(search, before, dictionary, score)
                yield direction, score

    def restart_from(self, update: Update) -> None:
        """Go on from a network with other neurons."""
        self.update = update
        self.selection.forget_span()

    def move_to(self, form: Any, earlier: Approximation | None = None) -> bool:
        """Go on with other points. True if that is from the `earlier` network, which not every method can do."""
        self.update = self.update.moved_to(form)
        return False

    def restart_with_intercept(self) -> bool:
        """True if that was done, which few methods need, and none twice."""
        return False

    def start_polish(self, independent: Any, is_last: bool, shortfall: Shortfall) -> Polish | None:
        """If one is due."""
        return None

    def _measure_gamma(self, search: Search, before: Approximation, dictionary: Dictionary, score: float) -> None:
        kind = "angles" if dictionary.kind == "grid" else dictionary.kind
        reference = replace(dictionary, kind=kind, requested=self.settings.reference_size, stream=REFERENCE_STREAM)
        scores = search(self.update.form, before, Query(reference, self._draws, keep=1)).scores
        self.achieved_gamma = abs(score) / float(np.abs(scores).max(initial=abs(score)))


class Orthogonal(Greedy):
    """The paper's method, which alone can be polished and can repeat its steps."""

    update: Galerkin
    _has_restarted = False

    def move_to(self, form: Any, earlier: Approximation | None = None) -> bool:
        if earlier and not self._polished_size:
            self.restart_from(self.update.spanning(form, earlier.neurons, earlier, self.update.magnitude))
            return True
        return super().move_to(form)

    def restart_with_intercept(self) -> bool:
        update, network = self.update, self.network
        if self._has_restarted or self._polished_size or self.settings.neurons < LEAST_NEURONS:
            return False
        self._has_restarted = True
        # The neurons that have followed a guess hold the solution to its branch.
        kept = network.neurons[: min(self.size, self.settings.neurons - 1) if update.form.traits.has_guess else 0]
        try:
            neurons = torch.cat([intercept_for(kept), kept])
            restarted = update.spanning(update.form, neurons, network, update.magnitude)
        except NotConverged:
            return False
        # The level cancels at each point, so only the variation sets the rounding of the sums over them.
        restarted.magnitude = (
            update.form.variation_squared(restarted.approximation.fields(update.form, "current")) ** 0.5
        )
        self.restart_from(restarted)
        return True

    def start_polish(self, independent: Any, is_last: bool, shortfall: Shortfall) -> Polish | None:
        if not (self.settings.polish and is_last) or self.size <= self._polished_size:
            return None
        self._polished_size = self.size
        return Polish(self.update, Energy(independent), self.settings.polish)


class Collocated(Greedy):
    """The paper's method in the residual form. A polish is cheap there, so it can follow each doubling."""

    update: LeastSquares
    _last_misfit = 0.0  # At the last doubling.

    def step(self, search: Search, refine: bool) -> Stop | None:
        if not self.size and self.settings.neurons >= LEAST_NEURONS:
            with contextlib.suppress(NotConverged):
                self.update = self.update.on_intercept()
                return None
        return super().step(search, refine)

    def restart_from(self, update: Any) -> None:
        super().restart_from(update)
        self._last_misfit = update.relative_misfit

    def start_polish(self, independent: Any, is_last: bool, shortfall: Shortfall) -> Polish | None:
        form, size = self.update.form, self.size
        if not (is_last or size.bit_count() == 1) or size <= self._polished_size or self.update.is_at_floor:
            return None
        before, self._last_misfit = self._last_misfit, self.update.relative_misfit
        # Greed that does well has found exact directions. A polish would blur them, for a gain that does not last.
        is_needed = size >= FIRST_POLISH * form.dim and before < FAST * self._last_misfit
        iterations = polish_iterations(self.settings, form.dim, size, form.point_count)
        if not (iterations and (is_last or is_needed)):
            return None
        self._polished_size = size
        goal = misfit_of(shortfall[0], independent) / (2 * shortfall[1]) if shortfall else 0.0
        objective = Misfit(
            self.update, independent, PATIENCE * (1 + is_last), goal, bool(self.workspace.problem.samples)
        )
        return Polish(self.update, objective, iterations if is_last else min(iterations, max(2 * PATIENCE, size)))


class RandomFeatures(Greedy):
    """Takes neurons as they are drawn. One that is dead or dependent fills its slot and does nothing."""

    update: Galerkin

    def __init__(self, update: Galerkin, workspace: Workspace, settings: Settings) -> None:
        super().__init__(update, workspace, settings)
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

    def share_done(self, polished: float | None) -> float:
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


def method_for(form: AnyForm, workspace: Workspace, settings: Settings) -> Greedy:
    activation, is_linear = activation_named(settings.activation), workspace.problem.traits.linear
    update: Any
    if isinstance(form, ResidualForm):
        zero = Approximation.zero(form, activation)
        update = (LeastSquares if is_linear else GaussNewton)(form, zero.neurons, zero)
    elif settings.method in ("relaxed", "pure"):
        return Greedy(Expansion(form, activation, settings), workspace, settings)
    else:
        update = (Galerkin if is_linear else Newton)(form, activation)
    orthogonal = Collocated if isinstance(form, ResidualForm) else Orthogonal
    method = {"oga": orthogonal, "random-features": RandomFeatures, "fixed-size": FixedSize}[settings.method]
    return method(update, workspace, settings)

"""The greedy method and the selection rule that are particular to the residual form."""

import contextlib

from oga_ray.collocation.form import ResidualForm
from oga_ray.collocation.polish import Misfit
from oga_ray.collocation.projection import LeastSquares
from oga_ray.collocation.rules import polish_iterations
from oga_ray.dictionaries.sampled import Dictionary
from oga_ray.greedy.approximation import Approximation
from oga_ray.greedy.intercept import LEAST_NEURONS
from oga_ray.greedy.methods import Greedy, Shortfall
from oga_ray.greedy.polish import Polish
from oga_ray.greedy.search import Query, Search, Shortlist
from oga_ray.greedy.selection import RUNNERS_UP, Proposals, Selection
from oga_ray.greedy.update import NotConverged, Stop
from oga_ray.settings import Settings

BATCH_SHARE = 12  # A draw adds one neuron per this many in the network. More would be chosen for a stale residual.
MAX_BATCH = 32  # Matrix products get no faster beyond this.
FINALISTS_PER_NEURON = 3  # Their gains are measured exactly, which is most of a large network's time.
FIRST_POLISH = 4  # Neurons per axis.
FAST = 8  # A doubling that divides the residual by this needs no polish.
PATIENCE = 12  # Iterations of a polish on the way. The last has twice as many.


class BatchSelection(Selection[LeastSquares]):
    """Chooses by the gain ⟨r, g⟩² / ‖g - Pg‖². One draw yields several neurons, as exact gains are matrix products."""

    def query(self, dictionary: Dictionary, draw: int, size: int) -> Query:
        return Query(dictionary, draw, FINALISTS_PER_NEURON * batch_size(self.settings, size) + RUNNERS_UP)

    def searched(self, update: LeastSquares) -> Approximation:
        return update.searched(by_gain=True)

    def left_over(self, update: LeastSquares) -> Proposals:
        while update.waiting and not update.is_at_floor:
            yield update.waiting.popleft()

    def proposals(self, update: LeastSquares, shortlist: Shortlist) -> Proposals:
        if len(shortlist.scores) and not update.is_at_floor:
            most = batch_size(self.settings, len(update.approximation))
            update.waiting.extend(update.prepare(shortlist.neurons, most))
        return self.left_over(update)


def batch_size(settings: Settings, size: int) -> int:
    """The number of neurons that one draw adds to a network of this size."""
    is_single = settings.reference_size or settings.selection != "gain"
    return 1 if is_single else min(max(1, size // BATCH_SHARE), MAX_BATCH)


class Collocated(Greedy[ResidualForm, LeastSquares]):
    """The orthogonal greedy algorithm on rows. It starts with an intercept, and may be polished at each doubling."""

    polishes_on_the_way = True
    _last_misfit = 0.0  # At the last doubling.

    def step(self, search: Search, refine: bool) -> Stop | None:
        if not self.size and self.settings.neurons >= LEAST_NEURONS:
            with contextlib.suppress(NotConverged):
                self.update = self.update.on_intercept()
                return None
        return super().step(search, refine)

    def restart_from(self, update: LeastSquares) -> None:
        super().restart_from(update)
        self._last_misfit = update.relative_misfit

    def start_polish(
        self, independent: ResidualForm, is_last: bool, shortfall: Shortfall
    ) -> Polish[LeastSquares] | None:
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
        goal = independent.misfit(shortfall[0]) / (2 * shortfall[1]) if shortfall else 0.0
        objective = Misfit(self.update, independent, PATIENCE * (1 + is_last), goal, form.has_samples)
        return Polish(self.update, objective, iterations if is_last else min(iterations, max(2 * PATIENCE, size)))

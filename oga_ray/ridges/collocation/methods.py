"""The greedy method and the selection rule that are particular to the residual form."""

import contextlib

from oga_ray.ridges.collocation.form import ResidualForm
from oga_ray.ridges.collocation.polish import Misfit, Patience
from oga_ray.ridges.collocation.projection import LeastSquares
from oga_ray.ridges.collocation.rules import polish_iterations
from oga_ray.ridges.dictionaries.sampled import Dictionary
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.intercept import LEAST_NEURONS
from oga_ray.ridges.greedy.methods import Greedy, Shortfall
from oga_ray.ridges.greedy.polish import FIRST_DAMPING, Polish
from oga_ray.ridges.greedy.search import Query, Search, Shortlist
from oga_ray.ridges.greedy.selection import RUNNERS_UP, Proposals, Selection
from oga_ray.ridges.greedy.update import NotConverged, Stop
from oga_ray.settings import Settings

# A draw adds one neuron per this many in the network. More would be chosen for a stale residual.
BATCH_SHARE = 12
MAX_BATCH = 32  # The most neurons that one draw adds. Matrix products get no faster beyond this.
# The finalists for each neuron that is added. Measuring their gains is most of a large network's
# time.
FINALISTS_PER_NEURON = 3
FIRST_POLISH = 4  # The neurons for each axis from which a network is polished on the way.
FAST = 8  # A doubling that divides the residual by this needs no polish.
# The iterations over which a polish on the way must make progress. The last polish has twice as
# many.
PATIENCE = 12
PROGRESS = 0.9  # A polish ends when its patience leaves more of the residual on independent points.
# Towards a tolerance, it ends sooner if the next doubling is polished too. An iteration there is
# about six times the work, and gains about 15%: so one here has to gain some 3%.
BRIEF = Patience(8, 0.8)
DOUBLING = 6  # Iterations of a polish that take about as long as growing to twice the size.
# The first damping of a polish after the first. More wastes iterations on short steps.
LATER_DAMPING = 1e-3
# How far below the tolerance a polish aims: if growth can make up for a miss, and if it cannot.
AIM = (
    1.0,
    2.0,
)


class BatchSelection(Selection[LeastSquares]):
    """Chooses by the gain ⟨r, g⟩² / ‖g - Pg‖².

    One draw yields several neurons, as exact gains are matrix products.
    """

    def query(self, dictionary: Dictionary, draw: int, size: int) -> Query:
        return Query(
            dictionary, draw, FINALISTS_PER_NEURON * batch_size(self.settings, size) + RUNNERS_UP
        )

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
    """Return the number of neurons that one draw adds to a network of this size."""
    is_single = settings.reference_size or settings.selection != "gain"
    return 1 if is_single else min(max(1, size // BATCH_SHARE), MAX_BATCH)


class Collocated(Greedy[ResidualForm, LeastSquares]):
    """The orthogonal greedy algorithm on rows.

    It starts with an intercept, and may be polished at each doubling.
    """

    polishes_on_the_way = True
    _last_misfit = 0.0  # The relative misfit at the last doubling.

    @property
    def misfit(self) -> float | None:
        return self.update.misfit if self.update.form.is_linear else None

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
        form = self.update.form
        size = self.size
        if (
            not (is_last or size.bit_count() == 1)
            or size <= self._polished_size
            or self.update.is_at_floor
        ):
            return None
        before = self._last_misfit
        self._last_misfit = self.update.relative_misfit
        # Greed that does well has found exact directions. A polish would blur them, for a gain that
        # does not last.
        is_needed = size >= FIRST_POLISH * form.dim and before < FAST * self._last_misfit
        iterations = polish_iterations(self.settings, form.dim, size, form.point_count)
        if not (iterations and (is_last or is_needed)):
            return None
        damping = LATER_DAMPING if self._polished_size else FIRST_DAMPING
        self._polished_size = size
        patience = [Patience(2 * PATIENCE if is_last else PATIENCE, PROGRESS)]
        goal = 0.0
        if shortfall:
            goal = independent.misfit(shortfall[0]) / (AIM[is_last] * shortfall[1])
        if shortfall and not is_last:
            larger = min(2 * size, self.settings.neurons)
            if larger == 2 * size and 0 < self._last_misfit < before < FAST * self._last_misfit:
                # Growth may do the rest, if it gives what it has just given.
                share = self._last_misfit / before
                patience.append(Patience(DOUBLING, share, below=goal / share))
            if polish_iterations(
                self.settings, form.dim, larger, form.point_count * larger // size
            ):
                patience.append(BRIEF)
            else:  # It gets the work that the earlier ones have saved.
                iterations = min(2 * iterations, self.settings.polish)
        objective = Misfit(self.update, independent, patience, goal, form.has_samples)
        if not is_last:
            iterations = min(iterations, max(2 * PATIENCE, size))
        return Polish(self.update, objective, iterations, damping)

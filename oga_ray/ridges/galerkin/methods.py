"""The greedy method and the selection rules that are particular to the weak form."""

import math
from typing import TypeVar

import numpy as np
import torch

from oga_ray.ridges.galerkin.basis import Direction
from oga_ray.ridges.galerkin.form import WeakForm
from oga_ray.ridges.galerkin.gain import GainEstimator
from oga_ray.ridges.galerkin.local_newton import climb
from oga_ray.ridges.galerkin.polish import Energy
from oga_ray.ridges.galerkin.projection import GalerkinProjection
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.intercept import LEAST_NEURONS, intercept_for
from oga_ray.ridges.greedy.methods import Greedy, Shortfall
from oga_ray.ridges.greedy.polish import Polish
from oga_ray.ridges.greedy.search import Shortlist
from oga_ray.ridges.greedy.selection import RUNNERS_UP, Proposals, Selection
from oga_ray.ridges.greedy.update import NotConverged, Update
from oga_ray.settings import Settings

# The candidates whose gain is estimated: all of a default dictionary, at the price of a few steps.
GAIN_POOL = 512
# The candidates whose gain is measured exactly, as the sketch misranks close gains. Each costs a
# Gram row.
GAIN_FINALISTS = 3
NEWTON_SHARE = 0.2  # The share of the candidates that get Newton steps, as in the paper.
# The most candidates that get Newton steps. Each costs as much as some dozens of scores.
MAX_NEWTON_STARTS = 1024
Weak = TypeVar("Weak", bound=Update[WeakForm, Direction])


class WeakSelection(Selection[Weak]):
    """Adds the two rules that need a weak form: Newton steps on the best candidates, and the choice
    by gain.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._gains = GainEstimator() if settings.selection == "gain" else None
        self._starts = min(MAX_NEWTON_STARTS, math.ceil(NEWTON_SHARE * settings.dict_size))
        self.keep = max(
            GAIN_POOL if self._gains else RUNNERS_UP, self._starts if settings.newton_steps else 0
        )

    def proposals(self, update: Weak, shortlist: Shortlist) -> Proposals:
        if len(shortlist.scores) and self.settings.newton_steps:
            starts = shortlist.neurons[shortlist.ranking()[: self._starts]]
            peaks = climb(update.form, update.approximation, starts, self.settings.newton_steps)
            shortlist = Shortlist(
                np.vstack([shortlist.neurons, peaks.neurons]), np.r_[shortlist.scores, peaks.scores]
            )
        if len(shortlist.scores) and self._gains:
            estimates = self._gains.estimate(update.form, update.approximation, shortlist)
            finalists = np.unique(
                np.r_[
                    np.argsort(-estimates, kind="stable")[:GAIN_FINALISTS], shortlist.ranking()[0]
                ]
            )
            usable = list(self._usable(update, shortlist, finalists))
            yield from sorted(usable, key=lambda proposal: -abs(proposal[1]) / proposal[0].length)
        yield from super().proposals(update, shortlist)


class Orthogonal(Greedy[WeakForm, GalerkinProjection]):
    """The paper's orthogonal greedy algorithm.

    It can be polished at the end, and can repeat steps on finer points.
    """

    _has_restarted = False

    def move_to(self, form: WeakForm, earlier: Approximation | None = None) -> bool:
        if earlier and not self._polished_size:
            self.restart_from(
                self.update.spanning(form, earlier.neurons, earlier, self.update.magnitude)
            )
            return True
        return super().move_to(form)

    def restart_with_intercept(self) -> bool:
        update = self.update
        network = self.network
        if self._has_restarted or self._polished_size or self.settings.neurons < LEAST_NEURONS:
            return False
        self._has_restarted = True
        # The neurons that have followed a guess hold the solution to its branch.
        kept = network.neurons[
            : min(self.size, self.settings.neurons - 1) if update.form.traits.has_guess else 0
        ]
        try:
            neurons = torch.cat([intercept_for(kept), kept])
            restarted = update.spanning(update.form, neurons, network, update.magnitude)
        except NotConverged:
            return False
        # The level cancels at each point, so only the variation sets the rounding of the sums over
        # them.
        fields = update.form.evaluate(restarted.approximation, "current")
        restarted.magnitude = update.form.variation_squared(fields) ** 0.5
        self.restart_from(restarted)
        return True

    def start_polish(
        self, independent: WeakForm, is_last: bool, shortfall: Shortfall
    ) -> Polish[GalerkinProjection] | None:
        if not (self.settings.polish and is_last) or self.size <= self._polished_size:
            return None
        self._polished_size = self.size
        return Polish(self.update, Energy(independent), self.settings.polish)

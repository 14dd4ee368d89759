"""The dictionary of a run, and what an adaptive dictionary learns before each draw."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic

import numpy as np

from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.dictionaries.adaptive import FAMILIES, Adaptive, Family
from oga_ray.ridges.dictionaries.aligned import Aligned
from oga_ray.ridges.dictionaries.sampled import Dictionary
from oga_ray.ridges.greedy.approximation import Approximation
from oga_ray.ridges.greedy.form import F
from oga_ray.ridges.greedy.intercept import is_intercept
from oga_ray.ridges.greedy.search import Shortlist
from oga_ray.settings import Settings

# The numbers of the independent streams of random numbers.
SEARCH_STREAM, REFERENCE_STREAM, FEATURE_STREAM, ANCHOR_STREAM = range(4)
# The anchors of a draw: as many as a block has candidates. More would follow the residual no
# better.
ANCHORS = 256
# The runners-up of the last search that count as parents, for each neuron of the network.
RUNNERS_UP_PER_NEURON = 0.5
# A function that gives points (m, dim), and the square of a network's residual at each.
Indicator = Callable[[F, Approximation], tuple[np.ndarray, np.ndarray]]


def dictionary_for(problem: Inspected, settings: Settings, distinct: bool) -> Dictionary:
    """Make the dictionary of the settings.

    With `distinct`, an adaptive one avoids neurons that are nearly alike.
    """
    shared = settings.dict_size, problem.box.dim, settings.scale, settings.seed, SEARCH_STREAM
    if settings.dictionary == "adaptive":
        family = FAMILIES.get(settings.activation, Family())
        scales = (problem.finest_feature, problem.wave_number)
        return Adaptive("adaptive", *shared, family, *scales, distinct, bool(problem.domain.time))
    if settings.dictionary != "aligned":
        return Dictionary(settings.dictionary, *shared)
    planes = tuple((axis, at) for axis, jumps in enumerate(problem.features.jumps) for at in jumps)
    return Aligned("angles", *shared, planes) if planes else Dictionary("angles", *shared)


class Candidates(Generic[F]):
    """Gives the dictionary for each draw.

    An adaptive one gets anchors from the residual and parents from u.
    """

    def __init__(self, dictionary: Dictionary, indicator: Indicator[F]) -> None:
        self.dictionary = dictionary
        self._indicator = indicator
        self._runners_up = np.empty((0, self.dictionary.dim + 1))

    def for_draw(self, draw: int, form: F, network: Approximation) -> Dictionary:
        """Return the dictionary of this draw.

        Anchors are a systematic sample of the points, in proportion to r².
        """
        if not isinstance(self.dictionary, Adaptive):
            return self.dictionary
        places, squares = self._indicator(form, network)
        levels = np.cumsum(squares + 1e-300)
        random = np.random.default_rng([self.dictionary.seed, ANCHOR_STREAM, draw])
        rows = np.searchsorted(
            levels, levels[-1] * (np.arange(ANCHORS) + random.random()) / ANCHORS
        )
        anchors = places[rows.clip(max=len(levels) - 1)]
        on_host = network.neurons.cpu()
        neurons = on_host[~is_intercept(on_host)].numpy()
        count = round(RUNNERS_UP_PER_NEURON * len(neurons) + 2) if len(self._runners_up) else 0
        parents = np.vstack([neurons, np.resize(self._runners_up, (count, neurons.shape[1]))])
        return replace(self.dictionary, parents=parents, anchors=anchors)

    def learn(self, shortlist: Shortlist) -> None:
        """Keep the best candidates of a search as parents for the next draw."""
        if isinstance(self.dictionary, Adaptive):
            self._runners_up = shortlist.neurons[shortlist.ranking()]

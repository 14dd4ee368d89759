"""The dictionary of a run, and what an adaptive one learns before each draw."""

from dataclasses import replace

import numpy as np

from oga_ray.dictionaries.adaptive import FAMILIES, Adaptive, Family
from oga_ray.dictionaries.aligned import Aligned
from oga_ray.dictionaries.blind import Dictionary
from oga_ray.features.scales import wave_number
from oga_ray.features.survey import survey
from oga_ray.forms.protocol import Form, Role
from oga_ray.forms.residual import ResidualForm
from oga_ray.forms.rules import Collocation
from oga_ray.forms.scatter import finest_feature
from oga_ray.problems.problem import Definition
from oga_ray.settings import Settings
from oga_ray.solver.approximation import Approximation
from oga_ray.solver.intercept import is_intercept
from oga_ray.solver.search import Shortlist
from oga_ray.solver.workspace import Workspace

SEARCH_STREAM, REFERENCE_STREAM, FEATURE_STREAM, ANCHOR_STREAM = range(4)
ANCHORS = 256
INDICATOR = Collocation(2048)
RUNNERS_UP = 0.5  # Among the parents, per neuron of the network.


def dictionary_for(problem: Definition, settings: Settings) -> Dictionary:
    shared = settings.dict_size, problem.box.dim, settings.scale, settings.seed, SEARCH_STREAM
    if settings.dictionary == "adaptive":
        family, is_weak = FAMILIES.get(settings.activation, Family()), settings.form == "weak"
        scales = finest_feature(problem), wave_number(problem)
        return Adaptive("adaptive", *shared, family, *scales, is_weak, bool(problem.domain.time))
    if settings.dictionary != "aligned":
        return Dictionary(settings.dictionary, *shared)
    planes = tuple((axis, at) for axis, jumps in enumerate(survey(problem).jumps) for at in jumps)
    return Aligned("angles", *shared, planes) if planes else Dictionary("angles", *shared)


class Candidates:
    def __init__(self, workspace: Workspace, settings: Settings) -> None:
        self.workspace, self.dictionary = workspace, dictionary_for(workspace.problem, settings)
        self._runners_up = np.empty((0, self.dictionary.dim + 1))

    def for_draw(self, draw: int, form: Form, network: Approximation) -> Dictionary:
        if not isinstance(self.dictionary, Adaptive):
            return self.dictionary
        if not isinstance(form, ResidualForm):
            # A weak residual has no values. The pointwise one is only a guide here, so it may ignore jumps.
            form = self.workspace.form(INDICATOR, Role.INDICATOR)
        assert isinstance(form, ResidualForm)
        squares = np.nan_to_num(network.residual(form)[0][0].cpu().numpy(), nan=0, posinf=0, neginf=0) ** 2
        if self.dictionary.distinct:  # Nitsche's form is indefinite for kinks that only just enter the box.
            squares = squares[: form.blocks[0].rows.count]
            squares = squares + squares.mean()  # Half of the anchors lie anywhere, as the guide is rough.
        levels = np.cumsum(squares + 1e-300)
        random = np.random.default_rng([self.dictionary.seed, ANCHOR_STREAM, draw])
        rows = np.searchsorted(levels, levels[-1] * (np.arange(ANCHORS) + random.random()) / ANCHORS)
        anchors = form.places[rows.clip(max=len(levels) - 1)]
        neurons = (on_host := network.neurons.cpu())[~is_intercept(on_host)].numpy()
        count = round(RUNNERS_UP * len(neurons) + 2) if len(self._runners_up) else 0
        parents = np.vstack([neurons, np.resize(self._runners_up, (count, neurons.shape[1]))])
        return replace(self.dictionary, parents=parents, anchors=anchors)

    def learn(self, shortlist: Shortlist) -> None:
        if isinstance(self.dictionary, Adaptive):
            self._runners_up = shortlist.neurons[shortlist.ranking()]

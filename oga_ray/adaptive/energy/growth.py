"""The growth of one network by least energy, and the estimate of its error.

The cells and the candidates follow the strong residual, as they do for least squares. A finer rule
checks each stage, as the greedy choice would find any gap between the points.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from oga_ray.adaptive.dictionary.notches import Notches
from oga_ray.adaptive.dictionary.rigid import rigid_motions
from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.energy.penalties import LEAST_PENALTY, penalty_shares
from oga_ray.adaptive.energy.projection import EnergyProjection, Minimum
from oga_ray.adaptive.energy.stresses import NoEnergy, Stresses
from oga_ray.adaptive.energy.weak_form import EnergyForm
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import State
from oga_ray.adaptive.rows.blocks import GAUSS_POINTS, points_per_cell
from oga_ray.adaptive.rows.sample import Sample
from oga_ray.adaptive.rows.sizes import Floor
from oga_ray.adaptive.steady import widening
from oga_ray.adaptive.steady.estimate import Error
from oga_ray.adaptive.steady.growth import (
    MOST_NEURONS,
    STAGE_WORK,
    Growth,
    Start,
)
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import scaled

MOST_ADDED_SHARE = 2.0  # A stage may add so many times the neurons that least squares would.
# The extra Gauss points along each axis, by the number of axes. They gain more than more cells do.
MORE_POINTS = (2, 2, 1)
POINTS_PER_NEURON = 15  # The fewest points inside the domain, counted once for each unknown.
NOTCH_SHARE = 0.6  # The most candidates with poles at corners, over all others.
CELL_GROWTH = 1.12  # The least factor by which the cells grow in number in one stage.
PERIOD = 3  # The number of stages from one widening to the next.
MOST_POINTS = 60_000  # The most points of one network, counted once for each unknown.
BIAS = 1e4 * LEAST_PENALTY**2  # The share of an unknown's mean that the penalties may take away.
# The rule is too coarse if a finer one changes the network by this share of the stage's change.
COARSE = 0.2
USELESS = 1.0  # From this share on, the stage is done again on the finer cells.
MOST_TRIES = 3  # How often it is done at most.
SPLIT_SHARE = 0.2  # The largest share of the cells that are then split.
SAFETY = 1.5  # The factor of safety on the error that the last changes suggest.
RATES = 0.4, 0.7  # The least and the greatest share of the error that a stage is taken to leave.


class EnergyGrowth(Growth):
    """Grows a network whose coefficients make the energy least. It raises `NoEnergy` if none is."""

    def __init__(self, view: ProblemView, random: np.random.Generator) -> None:
        problem = view.problem
        traits = problem.traits
        if problem.equation is None or problem.domain.time:
            raise NoEnergy
        if traits.has_null_space or traits.may_be_unstable or traits.trivial:
            raise NoEnergy
        start = Start.of(view)
        if not isinstance(start.state, Expansion):
            raise NoEnergy
        self._stresses = Stresses.of(problem, start.state.coefficients / 2)
        super().__init__(view, start, random)
        self._more = MORE_POINTS[problem.box.dim - 1]
        self._network = start.state
        self._changes: list[np.ndarray] = []  # The norm of each stage's change in each unknown.
        self._form(0).at(self._network, is_strict=True)
        self._notches = Notches.of(self.cells)

    def _form(self, more: int) -> EnergyForm:
        order = GAUSS_POINTS[self.view.problem.box.dim - 1] + self._more + more
        return EnergyForm(self.view, self._stresses, copy.copy(self.cells), order)

    def _survey_of(self, state: State) -> Survey:
        survey = super()._survey_of(state)
        # The energy alone would neglect a poor conductor, and the size alone a sharp corner.
        survey.weigh_as_energy(0.5)
        return survey

    def step(self, most: int) -> Stage:
        """Add a stage with at `most` so many neurons, and return it."""
        self._resize()
        most = min(most, scaled(MOST_NEURONS))
        start, replaced = self._start(most)
        present = len(self._neurons)
        count = self._neurons_to_add(replaced, most)
        room = min(int(MOST_ADDED_SHARE * count) + replaced // 2, most - present)
        survey = self._refine(present + count)
        self._notches.refine(self.cells, start.neurons)
        drawn = self._draw(survey, room, replaced)
        poles = self._notches.candidates(
            self.view, self.cells, int(NOTCH_SHARE * len(drawn)), self._random
        )
        pool = Neurons.joined(start.neurons, drawn, poles, rigid_motions(self.view))
        for _ in range(MOST_TRIES):
            form = self._form(0)
            shares = penalty_shares(self.view, self.cells, pool)
            projection = EnergyProjection(form, start, pool, shares)
            found = projection.minimum(present, count, room, self.view.unknowns)
            finer_form = self._form(1)
            finer = finer_form.at(found.network)
            correction, length = projection.step_from(found.network, finer)
            self.work += projection.work + STAGE_WORK
            has_room = form.size * self.view.unknowns < scaled(MOST_POINTS)
            if has_room and length > COARSE * found.change:
                works = [
                    each.by_cell(correction, len(self.cells)) for each in (found.tangent, finer)
                ]
                self._split_where(np.abs(works[1] - works[0]), finer_form.roughest_axes(correction))
            if length < USELESS * found.change or not has_room:
                break
        form.check_energy(found.network)
        found = replace(found, network=projection.balanced(found, finer))
        self.stages.append(self._stage_of(found, correction, length, form.size))
        self._network = found.network
        self._neurons = found.network.neurons
        return self.stages[-1]

    def _start(self, most: int) -> tuple[Expansion, int]:
        """Widen the neurons if that is due. Return the network, and how many that has replaced.

        The network then has the replaced ones last, after the wide ones, which add nothing to it.
        """
        network = self._network
        if not self.stages:
            # They help only together, so the greedy choice could overlook them.
            both = Neurons.joined(network.neurons, rigid_motions(self.view))
            if len(both) < most:
                self._neurons = both
                return Expansion(
                    both, np.pad(network.coefficients, (0, len(both) - len(network)))
                ), 0
        is_due = len(self.stages) % PERIOD == 0 and len(network) > widening.FEWEST
        if not (is_due and len(network) < widening.FULL * most):
            return network, 0
        self._neurons, replaced = widening.widened(network.neurons)
        is_replaced = (self._neurons.table != network.neurons.table).any(1)
        coefficients = network.coefficients
        of_both = np.append(np.where(is_replaced, 0.0, coefficients), coefficients[is_replaced])
        return Expansion(Neurons.joined(self._neurons, replaced), of_both), len(replaced)

    def _wanted_cells(self, neurons: int) -> int:
        """Return the fewest cells for so many neurons. The finer rule shows where more
        are needed.
        """
        per_cell = points_per_cell(self.view.problem, self._more) * self.view.unknowns
        wanted = max(POINTS_PER_NEURON * neurons / per_cell, CELL_GROWTH * len(self.cells) + 4)
        return int(min(wanted, scaled(MOST_POINTS) / per_cell))

    def _split_where(self, differences: np.ndarray, axes: np.ndarray) -> None:
        """Halve the cells on which two rules differ most, each across one of these axes."""
        worst = np.argsort(-differences, kind="stable")[: math.ceil(SPLIT_SHARE * len(self.cells))]
        worst = worst[differences[worst] > differences.max() / 30]
        self.cells.split(worst, axes[worst])
        self._renew_survey()

    def _stage_of(self, found: Minimum, correction: Expansion, length: float, points: int) -> Stage:
        """Make a stage of a minimum, to which a finer rule gives a `correction` of this
        `length`.
        """
        view = self.view
        network = found.network
        self._renew_survey()
        survey = self._survey_of(network)
        self._survey = survey
        inside = self.sample()
        values = inside(network)
        mean = inside.mean(values)
        variation = inside.norm(values - mean[:, None])

        self._changes.append(inside.norm(values - inside(self._network)))
        energy = max(found.tangent.energy, 1e-300)
        # While the energy still falls by a large share, a soft mode may not have been found.
        unsettled = min(found.change**2 / energy, 1.0) * variation
        of_rule = inside.norm(inside(correction))
        error = np.max(
            [self._extrapolated(values, inside), unsettled, of_rule, BIAS * np.abs(mean)], axis=0
        )
        relative = float((variation / self.sizes).max()) / math.sqrt(energy)
        return Stage(
            network=network,
            residual=relative * math.hypot(found.change, length),
            fitted=relative * found.change,
            cells=copy.copy(self.cells),
            sizes=self.sizes,
            mean=mean,
            variation=variation,
            outside=inside.norm(values - values.clip(*view.problem.require_equation().range)),
            floor=Floor(view.problem, survey.tangent.slopes)(variation),
            points=points,
            worst=survey.worst,
            error=Error(error),
            is_settled=found.is_settled,
            is_galerkin=True,
        )

    def _extrapolated(self, values: np.ndarray, inside: Sample) -> np.ndarray:
        """Return the sum of the changes that are still to come, if they go on falling as they have.

        The latest network has these `values` on the points `inside`.
        """
        if len(self._changes) < 3:
            return math.inf * self.sizes
        earlier, before, last = self._changes[-3:]
        rates = np.sqrt(last / earlier.clip(1e-300)).clip(*RATES)
        change = SAFETY * np.maximum(last, rates * before)
        factor = rates / (1 - rates)
        if len(self.stages) < 3:
            return change * factor
        # Changes that go to and fro add up to less than changes in one direction do.
        distance = inside.norm(values - inside(self.stages[-3].network))
        straightness = distance / (earlier + before + last).clip(1e-300)
        return change * np.maximum(straightness * factor, np.minimum(factor, 1.0))

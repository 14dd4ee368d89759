"""The steady solver. Each stage refines the cells, adds neurons, and estimates the error on fresh
points.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from oga_ray.adaptive.dictionary import candidates
from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import CellRows, State
from oga_ray.adaptive.rows.blocks import Sampler, points_per_cell
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.resolution import TIKHONOV, make_room, penalties_of
from oga_ray.adaptive.rows.sample import Sample
from oga_ray.adaptive.rows.seeding import first_cells
from oga_ray.adaptive.rows.sizes import Floor, first_sizes, resized, without_rounding
from oga_ray.adaptive.scheme import Softness
from oga_ray.adaptive.statistics.regression import sizes_of
from oga_ray.adaptive.steady import widening
from oga_ray.adaptive.steady.estimate import SAFETY, Checked, error_of
from oga_ray.adaptive.steady.polish import StagePolish
from oga_ray.adaptive.steady.projection import COARSER, Fit, Iterate, Iteration, StageProjection
from oga_ray.adaptive.steady.pseudo_time import PseudoTime
from oga_ray.adaptive.steady.softness import ModeSearch
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.steady.starts import start_of
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import scaled
from oga_ray.problem.statement.operators import UNBOUNDED

MOST_NEURONS = 2400  # The most neurons of one network. With MOST_POINTS, its matrix takes 1.2 GB.
MOST_POINTS = 30_000  # The most points of one network, counted once for each equation.
POINTS_PER_NEURON = 10, 60  # The fewest and the most points inside the domain, for each neuron.
ADDED_SHARE = 0.5  # One stage adds this share of the neurons that the network has.
# After a widening, a stage adds at least this share of the neurons that it replaced.
INHERITED_SHARE = 0.3
# The share of the cells that may be split for candidates which they do not resolve.
ROOM_SHARE = 0.1
FEWEST_ADDED = 24  # The fewest neurons that a stage adds, for each unknown.
MOST_ADDED = 400  # The most neurons that a stage adds.
CANDIDATES_PER_NEURON = 2.5  # The candidates that are drawn for each neuron that is added.
FEWEST_CANDIDATES = (96, 300, 400, 400)  # The fewest candidates of a stage, by the number of axes.
DROPPED_SHARE = 0.5  # The most neurons that a stage drops, for each one that it adds.
# The ratio of the residuals on fresh and on fitted points that calls for more cells.
OVERFITTED = 2.0
# A stage that leaves more than this share of the residual calls for more cells.
SLOW_PROGRESS = 0.85
# The passes of refinement in one stage, so that the cells keep up with a singularity.
REFINEMENT_PASSES = 4
# An early pass splits only cells whose squared residual is within this factor of the worst.
SPLIT_RANGE = 16
# From this amplification on, the errors of the Gauss rule matter, and it gets more points.
AMPLIFIED = 100
# The rule also gets more points if a finer one changes u by so many times its estimated error.
UNCONFIRMED = 3
# The number of random residuals whose responses show how well the equation determines u.
NOISE_DRAWS = 2
STAGE_WORK = 2e9  # What a stage costs beside its factorisations, in floating-point operations.


@dataclass(frozen=True)
class Start:
    """What a network grows from."""

    cells: Cells
    state: State  # The function at which a nonlinear equation is first linearised.
    sizes: np.ndarray  # The expected size of each unknown.
    pseudo_time: PseudoTime | None = None  # The steps that go before Newton's method.

    @classmethod
    def of(cls, view: ProblemView) -> "Start":
        """Choose the start of a problem for which nothing has been computed yet."""
        problem = view.problem
        state = start_of(view)
        pseudo_time = None
        if problem.traits.may_be_unstable and isinstance(state, Expansion):
            pseudo_time = PseudoTime.with_long_steps(problem)
        return cls(first_cells(view), state, first_sizes(problem), pseudo_time)


class Growth:
    """Grows one network and its cells, stage by stage.

    A stage has five steps:
    1. Split the cells in which the last network has its largest residual on fresh points.
    2. Draw candidates there, and take in those that lower the residual most.
    3. Solve for all coefficients, by Newton's method if the equation is nonlinear.
    4. Drop the neurons that do least, and polish the others where that pays.
    5. Estimate the error on fresh points.
    """

    # The most stages for which a nonlinear equation stays linearised at its start.
    LINEAR_STAGES = 4

    def __init__(self, view: ProblemView, start: Start, random: np.random.Generator) -> None:
        self.view = view
        self.cells = start.cells
        self.sizes = start.sizes
        self.stages: list[Stage] = []
        self.work = 0.0  # The floating-point operations so far.
        self.softness: Softness | None = None  # What the last confirmation has found.
        self._state = start.state
        self._random = random
        if isinstance(start.state, Expansion):
            self._neurons = start.state.neurons
        else:
            self._neurons = Neurons.constants(view.unknowns, view.problem.box.dim)
        self._pseudo_time = start.pseudo_time
        self._iteration = self._first_iteration()
        self._comparable: list[Checked] = []  # The networks that solve the equation itself.
        self._polish = StagePolish()
        self._more = 0  # The extra Gauss points along each axis of a cell.
        self._survey: Survey | None = None
        self._renew_survey()

    def __getstate__(self) -> dict[str, object]:
        """Leave out the survey, whose operators may not pickle. Its seed gives it again."""
        return vars(self) | {"_survey": None}

    @property
    def survey(self) -> Survey:
        """Return the survey of the latest network, on the present cells."""
        if self._survey is None:
            state = self.stages[-1].network if self.stages else self._state
            self._survey = self._survey_of(state)
        return self._survey

    def _survey_of(self, state: State) -> Survey:
        return Survey.of(self.view, self.cells, self.sizes, state, self._seed)

    @property
    def pseudo_time(self) -> PseudoTime | None:
        """Return the steps in pseudo-time, if the next stage takes some."""
        return self._pseudo_time if self._iteration == Iteration.PSEUDO_TIME else None

    def sample(self) -> Sample:
        """Draw fresh points inside the domain."""
        return Sampler(self.view, self.cells, self._random).inside()

    def step(self, most: int) -> Stage:
        """Add a stage with at `most` so many neurons, and return it."""
        most = min(most, scaled(MOST_NEURONS))
        self._resize()
        replaced = self._widen(most)
        present = len(self._neurons)
        count = self._neurons_to_add(len(replaced), most)
        survey = self._refine(present + count)
        drawn = self._draw(survey, count, len(replaced))
        pool = Neurons.joined(self._neurons, replaced, drawn)
        projection = self._projection(self._state, pool, survey, self._more)
        projection.factorise(self.pseudo_time.shifts if self.pseudo_time else None)
        projection.select(present, count)

        coarser = None
        iterate = self._iterate(projection)
        if iterate is None:
            changed = count + present if len(replaced) else count
            fit = projection.pruned(int(DROPPED_SHARE * changed))
            is_settled = True
            if len(replaced):
                coarser = projection.coarsened(COARSER * fit.residual)
        else:
            fit = iterate.fit
            is_settled = iterate.is_settled

        is_comparable = self._is_linear or self._iteration == Iteration.NEWTON
        is_solved = is_comparable and is_settled
        if self.view.is_polished and is_solved:
            penalties = partial(self._penalties, survey=survey)
            fit, work = self._polish(projection.rows, fit, penalties)
            self.work += work
        noises = [projection.noise(self._random) for _ in range(NOISE_DRAWS)]
        self.stages.append(self._check(fit, coarser, noises, is_solved))
        self._review(projection, fit, is_settled)
        self.work += projection.work + STAGE_WORK
        self._neurons = fit.network.neurons
        stage = self.stages[-1]
        if stage.error.amplification > AMPLIFIED and not self.view.problem.domain.time:
            self._more = 1
        if is_comparable:
            self._comparable.append(stage)
        self._go_on_from(stage)
        return stage

    def skip_polish(self) -> None:
        """Leave out the polish of the next stage, which can cost as much as many stages."""
        self._polish.due = max(self._polish.due, 1)

    def confirm(self) -> Stage:
        """Raise the latest stage's error to what a finer Gauss rule shows, and return that stage.

        Least squares can meet the means by the errors of its rule, and all stages may have done so
        alike. They may also share an error that the equation hardly notices, so its softest mode is
        looked for too.
        """
        stage = self.stages[-1]
        inside = self.sample()
        neurons = stage.network.neurons
        search = None
        if self._may_have_soft_mode:
            search = ModeSearch(self.view, stage, inside, self._seed, self._more + 1)
            neurons = search.with_candidates(neurons, self.survey)
        projection = self._projection(stage.network, neurons, self.survey, self._more + 1)
        projection.factorise()
        self.work += projection.work
        if search:
            self.softness = search.follow_up(projection)
            self.work += search.work
            projection.select(len(stage.network), 0)
            amplified = stage.error.amplified(self.softness.amplification, stage, self.sizes)
            stage = replace(stage, error=amplified)
        change = inside.norm(inside(projection.solution().network) - inside(stage.network))
        if (change > UNCONFIRMED * stage.error.inside).any():
            self._more = 1
        error = replace(stage.error, inside=np.maximum(stage.error.inside, change))
        inference = stage.inference and replace(stage.inference, solver_error=error.inside)
        self.stages[-1] = replace(stage, error=error, inference=inference)
        return self.stages[-1]

    def with_sensitivities(self, stage: Stage, values: np.ndarray) -> Stage:
        """Return a stage with its derivative by each unknown parameter, which have these `values`.

        Each derivative solves the linearised equation. They get some neurons of their own, as they
        may vary where the solution does not.
        """
        present = len(stage.network)
        count = FEWEST_ADDED * self.view.unknowns
        pool = Neurons.joined(stage.network.neurons, self._draw(self.survey, count, 0))
        self._renew_survey()
        projection = self._projection(stage.network, pool, self.survey, self._more)
        rows = projection.rows
        by_parameters = list(rows.by_parameters(replace(projection.tangent, parameters=values)))

        sizes = sizes_of(self.view.problem.require_equation().parameters, values)
        projection.factorise_for([sizes @ np.array(own) for own in zip(*by_parameters)])
        projection.select(present, count)
        sensitivities = []
        for direction, residuals in zip(np.eye(len(values)), by_parameters):
            projection.factorise_for([-each for each in residuals])
            sensitivities.append(replace(projection.solution().network, parameters=direction))
        self.work += projection.work

        neurons = sensitivities[0].neurons
        coefficients = np.pad(stage.network.coefficients, (0, len(neurons) - present))
        network = Expansion(neurons, coefficients, values)
        return replace(stage, network=network, sensitivities=tuple(sensitivities))

    @property
    def has_short_steps(self) -> bool:
        """Return whether the network is still on its way in time, and says little of the end."""
        return self.pseudo_time is not None and self.pseudo_time.has_short_steps

    def _renew_survey(self) -> None:
        """Let the next survey have new points."""
        self._seed = int(self._random.integers(2**62))
        self._survey = None

    def _resize(self) -> None:
        """Let the sizes of a system's unknowns follow their variations."""
        if not self.stages or self.has_short_steps:
            return
        sizes = resized(self.sizes, self.stages[-1].variation, self.stages[-1].floor)
        if sizes is self.sizes:
            return
        # The earlier residuals would be no smaller than this with the new sizes. So no error is
        # underrated.
        factor = float((self.sizes / sizes).min())
        self.sizes = sizes
        self._survey = None
        self._comparable = [
            Checked(each.network, factor * each.residual, factor * each.fitted)
            for each in self._comparable
        ]

    def _neurons_to_add(self, replaced: int, most: int) -> int:
        """Return how many neurons this stage adds, after a widening has `replaced` so many."""
        present = len(self._neurons)
        count = max(FEWEST_ADDED * self.view.unknowns, int(INHERITED_SHARE * replaced))
        is_iterating = self._iteration != Iteration.LINEAR
        is_stuck = is_iterating and self.stages and not self.stages[-1].is_settled
        if self.has_short_steps:
            # These stages drop no neurons.
            count = max(count, int(ADDED_SHARE * (1 - DROPPED_SHARE) * present))
        elif not is_stuck:
            count = max(count, int(ADDED_SHARE * present))
        return max(0, min(count, scaled(MOST_ADDED), most - present))

    def _wanted_cells(self, neurons: int) -> int:
        """Return the number of cells that a stage with so many neurons should have."""
        growth = 1.05
        if self.stages:
            last = self.stages[-1]
            is_slow = len(self.stages) > 1 and last.fitted > SLOW_PROGRESS * self.stages[-2].fitted
            if (is_slow and last.is_settled) or last.residual > OVERFITTED * last.fitted:
                growth = 1.3
        fewest, most = POINTS_PER_NEURON
        per_cell = points_per_cell(self.view.problem, self._more) * self.view.unknowns
        grown = min(growth * len(self.cells) + 4, most * max(neurons, 50) / per_cell)
        return int(min(max(fewest * neurons / per_cell, grown), scaled(MOST_POINTS) / per_cell))

    def _refine(self, neurons: int) -> Survey:
        """Split cells until there are enough for so many neurons.

        Return the last survey before that.
        """
        wanted = self._wanted_cells(neurons)
        survey = self.survey
        for passes_left in reversed(range(REFINEMENT_PASSES)):
            room = wanted - len(self.cells)
            if room <= 0:
                break
            survey = self.survey
            if passes_left:
                survey.split_worst(self.cells, math.ceil(room / 2), SPLIT_RANGE)
            else:
                survey.split_worst(self.cells, room, math.inf)
            self._renew_survey()
        return survey

    def _draw(self, survey: Survey, count: int, replaced: int) -> Neurons:
        """Draw candidates for `count` new neurons, and split cells for those that
        are too narrow.
        """
        view = self.view
        fewest = FEWEST_CANDIDATES[view.problem.box.dim - 1] * math.sqrt(view.unknowns)
        wanted = max(int(fewest), int(CANDIDATES_PER_NEURON * count) - replaced)
        places = survey.places(wanted, self._random)
        drawn = candidates.draw(view, places, self._neurons, self._random)
        bumps = drawn[np.flatnonzero(drawn.curvature.all(1))]
        make_room(view, self.cells, bumps, survey.some_slopes, int(ROOM_SHARE * len(self.cells)))
        return drawn

    def _penalties(self, neurons: Neurons, survey: Survey) -> np.ndarray:
        """Return each neuron's Tikhonov factor, which is large if the cells do not resolve it."""
        relative = min(1.0, self.stages[-1].relative) if self.stages else 1e-4
        return penalties_of(
            self.view, self.cells, self.sizes, neurons, survey.some_slopes, TIKHONOV * relative
        )

    def _iterate(self, projection: StageProjection) -> Iterate | None:
        """Iterate on a nonlinear equation.

        Return None if the linearised solution is the stage's.
        """
        if self._iteration == Iteration.LINEAR:
            return None
        if self.pseudo_time:
            return self.pseudo_time.advance(projection)
        state = self._state
        if isinstance(state, Expansion) and state.neurons is self._neurons:
            return projection.newton(state.coefficients)
        return projection.newton(None)

    def _go_on_from(self, stage: Stage) -> None:
        """Choose where and how the next stage linearises the equation."""
        if self._iteration == Iteration.LINEAR and not self._is_linear:
            # Until the network solves the equation linearised at the start, it would lose that
            # start.
            if len(self.stages) < self.LINEAR_STAGES and stage.relative > 0.02:
                return
            self._iteration = Iteration.NEWTON
        elif self.pseudo_time and self.pseudo_time.is_over:
            if self.has_short_steps:
                self.stages = [stage]  # The earlier ones are no measure of Newton's progress.
            self._iteration = Iteration.NEWTON
        self._state = stage.network

    def _check(
        self, fit: Fit, coarser: Fit | None, noises: list[Expansion], is_settled: bool
    ) -> Stage:
        """Make a stage of a network, by measuring it on fresh points.

        Its error is estimated from the earlier networks, or else from the `coarser` one.
        """
        problem = self.view.problem
        self._renew_survey()
        network = without_rounding(fit.network, self.view, self.cells, self.sizes)
        survey = self._survey_of(network)
        self._survey = survey
        earlier = self._comparable
        if coarser and not earlier and is_settled:
            fresh = coarser.residual * min(1.0, survey.residual / max(fit.residual, 1e-300))
            earlier = [Checked(coarser.network, fresh, coarser.residual)]
        inside = self.sample()
        values = inside(network)
        mean = inside.mean(values)
        variation = inside.norm(values - mean[:, None])
        allowed = problem.equation.range if problem.equation else UNBOUNDED
        latest = Checked(network, survey.residual, fit.residual)
        amplification = max((each.error.amplification for each in self.stages), default=0.0)
        error = error_of(latest, earlier, noises, amplification, inside, self.sizes)
        if problem.domain.time and problem.equation and problem.equation.order == 1:
            # A flow carries the misfit at a jump along, in a layer that the points inside may miss.
            carried = SAFETY * survey.misfit_of_values
            error = replace(error, inside=np.maximum(error.inside, carried))
        return Stage(
            network=network,
            residual=survey.residual,
            fitted=fit.residual,
            cells=copy.copy(self.cells),
            sizes=self.sizes,
            mean=mean,
            variation=variation,
            outside=inside.norm(values - values.clip(*allowed)),
            floor=Floor(problem, survey.slopes_by_volume)(variation),
            points=survey.rows.points,
            worst=survey.worst,
            error=error,
            is_settled=is_settled,
        )

    # An inverse problem has its own versions of the methods below.

    @property
    def _is_linear(self) -> bool:
        """Return whether one linear solve gives a stage's coefficients."""
        return self.view.problem.traits.linear

    @property
    def _may_have_soft_mode(self) -> bool:
        problem = self.view.problem
        return problem.equation is not None and not problem.domain.time

    def _first_iteration(self) -> Iteration:
        """Choose how the first stage treats the equation."""
        problem = self.view.problem
        if self._pseudo_time:
            return Iteration.PSEUDO_TIME
        if self._is_linear or problem.domain.time or not isinstance(self._state, Expansion):
            return Iteration.LINEAR
        return Iteration.NEWTON

    def _widen(self, most: int) -> Neurons:
        """Widen the neurons if that is due, and return the narrow ones that this has replaced."""
        if not widening.is_due(self.view, self.stages, most):
            return self._neurons[:0]
        self._neurons, replaced = widening.widened(self._neurons)
        return replaced

    def _projection(
        self, state: State, neurons: Neurons, survey: Survey, more: int
    ) -> StageProjection:
        """Set up least squares on these neurons, with `more` Gauss points along each axis of a
        cell.
        """
        rows = CellRows(self.view, self.cells, self.sizes, None, more)
        return StageProjection(rows, state, neurons, self._penalties(neurons, survey))

    def _review(self, projection: StageProjection, fit: Fit, is_settled: bool) -> None:
        """Learn more from the stage that has just been added.

        There is nothing more to learn here.
        """

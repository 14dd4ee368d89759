"""The steady solver. Each stage refines the cells, adds neurons, and estimates the error on fresh points."""

import copy
import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from oga_ray.adaptive.dictionary import candidates
from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.inverse.fitting import Fitting
from oga_ray.adaptive.inverse.weighting import Inversion
from oga_ray.adaptive.rows.assembly import Rows, State
from oga_ray.adaptive.rows.blocks import Sampler, points_per_cell
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.resolution import TIKHONOV, make_room, penalties_of
from oga_ray.adaptive.rows.sizes import Floor, resized, without_rounding
from oga_ray.adaptive.steady import widening
from oga_ray.adaptive.steady.estimate import Checked, Sample, error_of
from oga_ray.adaptive.steady.polish import Polish
from oga_ray.adaptive.steady.projection import COARSER, Fit, Iteration, Projection
from oga_ray.adaptive.steady.softness import ModeSearch, Softness
from oga_ray.adaptive.steady.stage import Stage
from oga_ray.adaptive.view import Window
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.problem.statement.operators import UNBOUNDED

# Of one network, with a point for each equation. The matrix takes 1.2 GB.
MOST_NEURONS = 2400
MOST_POINTS = 30_000
POINTS_PER_NEURON = 10, 60  # Inside: at least, and at most.
ADDED = 0.5  # In one stage, as a share of the neurons.
INHERITED = 0.3  # Likewise, of the neurons that a widening has replaced.
ROOM = 0.1  # The share of the cells that may be split for local candidates that they do not resolve.
FEWEST_ADDED = 24
MOST_ADDED = 400
CANDIDATES = 2.5  # For each neuron that is added.
FEWEST_CANDIDATES = (96, 300, 400, 400)  # By dimension.
DROPPED = 0.5  # At most, for each neuron that is added.
OVERFITTED = 2.0  # A residual on fresh points, over the fitted one, that calls for more cells.
SLOW = 0.85  # So does a residual that is more than this share of the one before.
PASSES = 4  # Of refinement in one stage, so that the cells keep up with a singularity.
SPREAD = 16  # Of the squared residuals of the cells that are split in a pass before the last.
AMPLIFIED = 100  # From this amplification on, the errors of the Gauss rule matter, and it gets more points.
CONFIRMED = 3  # It does too if a finer rule changes the network by so many times its estimated error.
MOST_RELAXED = 12  # Stages, after which Newton's method takes over from the steps in pseudo-time.
NOISES = 2  # Random residuals, whose responses show how well the equation determines u.
STAGE_WORK = 2e9  # What a stage costs beside its factorisations, in floating-point operations.


class Growth:
    """Holds the cells and the stages. A nonlinear equation is first linearised at the `start`."""

    def __init__(
        self,
        window: Window,
        cells: Cells,
        start: State,
        sizes: np.ndarray,
        random: np.random.Generator,
        inversion: Inversion | None = None,
    ) -> None:
        problem = window.problem
        blank = Neurons.constants(window.unknowns, window.problem.box.dim)
        self.sizes = sizes  # Of the unknowns.
        self.window = window
        self.cells = cells
        self._state = start
        self._random = random
        self._neurons = start.neurons if isinstance(start, Expansion) else blank
        self._inversion = inversion
        self._is_linear = problem.traits.linear and not (self._inversion and self._inversion.parameters)
        self._iteration = Iteration.NEWTON
        if self._is_linear or self._inversion or problem.domain.time or not isinstance(start, Expansion):
            self._iteration = Iteration.LINEAR
        elif problem.traits.may_be_unstable:
            self._iteration = Iteration.RELAXATION
        self.stages: list[Stage] = []
        self._comparable: list[Checked] = []  # The networks for the equation itself.
        self.work = 0.0  # In floating-point operations.
        self._survey: Survey | None = None
        self.softness: Softness | None = None  # As of the last confirmation.
        self._polish = Polish()
        self._more = 0  # Gauss points along each axis of a cell.
        self._seed = int(random.integers(2**62))  # Of the survey.

    def __getstate__(self) -> dict[str, object]:
        """Without the survey, whose operators may not pickle. Its seed gives it again."""
        return vars(self) | {"_survey": None}

    @property
    def survey(self) -> Survey:
        """Of the latest network, on the present cells."""
        if self._survey is None:
            state = self.stages[-1].network if self.stages else self._state
            self._survey = Survey.of(self.window, self.cells, self.sizes, state, self._seed)
        return self._survey

    def _renew_survey(self) -> None:
        self._seed = int(self._random.integers(2**62))
        self._survey = None

    def step(self, device: torch.device, most: int) -> Stage:
        """Add a stage, with at `most` so many neurons."""
        self._resize()
        spare = self._neurons[:0]  # The narrow neurons that a widening has replaced.
        if not self._inversion and widening.is_due(self.window, self.stages, min(most, MOST_NEURONS)):
            self._neurons, spare = widening.widened(self._neurons)
        present = len(self._neurons)
        inherited = len(spare)
        iteration = self._iteration
        is_stuck = iteration != Iteration.LINEAR and self.stages and not self.stages[-1].is_settled
        count = max(
            FEWEST_ADDED * self.window.unknowns, 0 if is_stuck else int(ADDED * present), int(INHERITED * inherited)
        )
        count = max(0, min(count, MOST_ADDED, min(most, MOST_NEURONS) - present))
        survey = self._refine(present + count)
        fewest = FEWEST_CANDIDATES[self.window.problem.box.dim - 1] * math.sqrt(self.window.unknowns)
        wanted = max(int(fewest), int(CANDIDATES * count) - inherited)
        drawn = candidates.draw(self.window, survey.places(wanted, self._random), self._neurons, self._random)
        bumps = drawn[np.flatnonzero(drawn.curvature.all(1))]
        make_room(self.window, self.cells, bumps, survey.some_slopes, int(ROOM * len(self.cells)))
        pool = Neurons.joined(self._neurons, spare, drawn)
        projection = self._projection(self._state, pool, survey, self._more, device)
        projection.factorise(is_stabilised=iteration == Iteration.RELAXATION)
        projection.select(present, count)
        unfinished = self._iterate(projection)
        fit, is_settled = unfinished or (
            projection.pruned(int(DROPPED * (count + present * bool(inherited)))),
            True,
        )
        is_comparable = self._is_linear or iteration == Iteration.NEWTON
        coarser = projection.coarsened(COARSER * fit.residual) if inherited and not unfinished else None
        if self.window.is_polished and is_comparable and is_settled:
            fit, work = self._polish(projection.rows, fit, partial(self._penalties, survey=survey), device)
            self.work += work
        stage = self._check(
            fit, coarser, [projection.noise(self._random) for _ in range(NOISES)], is_settled and is_comparable
        )
        if isinstance(projection, Fitting):
            inference = projection.review(fit, stage.error, self.sample(), self._random)
            self.stages[-1] = stage = replace(stage, inference=inference)
            is_solved = is_settled and (is_comparable or self.window.problem.traits.linear)
            projection.inversion.go_on_from(fit, inference, self.sizes, is_solved, len(self.stages))
        self.work += projection.work + STAGE_WORK
        self._neurons = fit.network.neurons
        self._more |= stage.error.amplification > AMPLIFIED and not self.window.problem.domain.time
        self._comparable += [stage] * is_comparable
        self._go_on_from(stage, is_settled)
        return stage

    def _projection(
        self, state: State, neurons: Neurons, survey: Survey, more: int, device: torch.device
    ) -> Projection:
        data = self._inversion.rows(self.cells, self.sizes) if self._inversion else []
        rows = Rows(self.window, self.cells, self.sizes, None, more, data)
        penalties = self._penalties(neurons, survey)
        parts = rows, state, neurons, penalties, device
        return Fitting(self._inversion, *parts) if self._inversion else Projection(*parts)

    def _resize(self) -> None:
        """Let the sizes of a system's unknowns follow their variations."""
        last = self.stages[-1] if self.stages else None
        if last and (sizes := resized(self.sizes, last.variation, last.floor)) is not self.sizes:
            # No more than the earlier residuals would be with the new sizes, so that no error is underrated.
            factor = float((self.sizes / sizes).min())
            self.sizes = sizes
            self._survey = None
            self._comparable = [
                Checked(each.network, factor * each.residual, factor * each.fitted) for each in self._comparable
            ]

    def _iterate(self, projection: Projection) -> tuple[Fit, bool] | None:
        """None if the solution of the linearised equation is the stage's. Otherwise see `Projection.newton`."""
        if self._iteration == Iteration.LINEAR:
            return None
        if self._iteration == Iteration.RELAXATION:
            return projection.relax()
        state = self._state
        is_in_span = isinstance(state, Expansion) and state.neurons is self._neurons
        return projection.newton(state.coefficients if isinstance(state, Expansion) and is_in_span else None)

    def _go_on_from(self, stage: Stage, is_at_rest: bool) -> None:
        """A nonlinear equation stays linearised at its start until the network can solve that, or it would be lost."""
        if self._iteration == Iteration.LINEAR and not self._is_linear:
            if len(self.stages) < (1 if self._inversion else 4) and stage.relative > 0.02:
                return
            self._iteration = Iteration.NEWTON
        elif self._iteration == Iteration.RELAXATION:
            runs_away = len(self.stages) > 4 and (np.diff([each.fitted for each in self.stages[-5:]]) > 0).all()
            if is_at_rest or runs_away or len(self.stages) > MOST_RELAXED:
                self._iteration = Iteration.NEWTON
        self._state = stage.network

    def _penalties(self, neurons: Neurons, survey: Survey) -> np.ndarray:
        """A Tikhonov factor for each neuron, which is large if the cells do not resolve it. The first are constants."""
        least = TIKHONOV * (min(1.0, self.stages[-1].relative) if self.stages else 1e-4)
        return penalties_of(self.window, self.cells, self.sizes, neurons, survey.some_slopes, least)

    def _refine(self, neurons: int) -> Survey:
        """Split cells until there are enough for so many neurons. Returns the last survey before that."""
        cells = self.cells
        (fewest, most) = POINTS_PER_NEURON
        per_cell = points_per_cell(self.window.problem, self._more) * self.window.unknowns
        last = self.stages[-2:]
        is_slow = len(last) > 1 and last[-1].is_settled and last[-1].fitted > SLOW * last[0].fitted
        is_short = is_slow or (last and last[-1].residual > OVERFITTED * last[-1].fitted)
        grown = min((1.3 if is_short else 1.05) * len(cells) + 4, most * max(neurons, 50) / per_cell)
        wanted = int(min(max(fewest * neurons / per_cell, grown), MOST_POINTS / per_cell))
        survey = self.survey
        for left in reversed(range(PASSES)):
            if (room := wanted - len(cells)) <= 0:
                break
            survey = self.survey
            survey.split_worst(cells, math.ceil(room / 2) if left else room, SPREAD if left else math.inf)
            self._renew_survey()
        return survey

    def sample(self) -> Sample:
        """Fresh points inside."""
        return Sampler(self.window, self.cells, self._random).inside()

    def _check(self, fit: Fit, coarser: Fit | None, noises: list[Expansion], is_settled: bool) -> Stage:
        """Make a stage of a network. Its error is estimated from the earlier ones, or else from the `coarser` one."""
        self._renew_survey()
        fit = replace(fit, network=without_rounding(fit.network, self.window, self.cells, self.sizes))
        self._survey = survey = Survey.of(self.window, self.cells, self.sizes, fit.network, self._seed)
        earlier = self._comparable
        latest = Checked(fit.network, survey.residual, fit.residual)
        if coarser and not earlier and is_settled:
            fresh = coarser.residual * min(1.0, survey.residual / max(fit.residual, 1e-300))
            earlier = [Checked(coarser.network, fresh, coarser.residual)]
        inside = self.sample()
        equation = self.window.problem.equation
        values = inside(fit.network)
        mean = inside.mean(values)
        allowed = equation.range if equation else UNBOUNDED
        outside = inside.norm(values - values.clip(*allowed))
        variation = inside.norm(values - mean[:, None])
        floor = Floor(self.window.problem, survey.tangent.slopes)(variation)
        facts = self.sizes, mean, variation, outside, floor, survey.rows.points, survey.worst
        error = error_of(
            latest,
            earlier,
            noises,
            max((each.error.amplification for each in self.stages), default=0.0),
            inside,
            self.sizes,
        )
        self.stages.append(
            Stage(fit.network, survey.residual, fit.residual, copy.copy(self.cells), *facts, error, is_settled)
        )
        return self.stages[-1]

    def confirm(self, device: torch.device) -> Stage:
        """The latest stage, with at least the error that a finer Gauss rule shows.

        Least squares can meet the means by the errors of its rule, and all stages may have done so alike. They may
        also share an error that the equation hardly notices, so its softest mode is looked for too.
        """
        stage = self.stages[-1]
        inside = self.sample()
        neurons = stage.network.neurons
        search = None
        if self.window.problem.equation and not (self._inversion or self.window.problem.domain.time):
            search = ModeSearch(self.window, stage, inside, self._seed, self._more + 1)
            neurons = search.with_candidates(neurons, self.survey)
        projection = self._projection(stage.network, neurons, self.survey, self._more + 1, device)
        projection.factorise()
        self.work += projection.work
        if search:
            self.softness = search.follow_up(projection, device)
            self.work += search.work
            projection.select(len(stage.network), 0)
            stage = replace(stage, error=stage.error.amplified(self.softness.amplification, stage, self.sizes))
        change = inside.norm(inside(projection.solution().network) - inside(stage.network))
        self._more |= bool((change > CONFIRMED * stage.error.inside).any())
        error = replace(stage.error, inside=np.maximum(stage.error.inside, change))
        inference = stage.inference and replace(stage.inference, solver_error=error.inside)
        self.stages[-1] = replace(stage, error=error, inference=inference)
        return self.stages[-1]

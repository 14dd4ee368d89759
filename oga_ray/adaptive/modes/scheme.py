"""The stages that lead to some eigenvalues and their modes."""

import math
from dataclasses import replace

import numpy as np

from oga_ray.adaptive import scheme
from oga_ray.adaptive.energy.stresses import NoEnergy
from oga_ray.adaptive.modes.aim import Aim
from oga_ray.adaptive.modes.by_energy import RitzSpace
from oga_ray.adaptive.modes.by_squares import SquaresSpace
from oga_ray.adaptive.modes.pencil import Eigenpairs, Pencil
from oga_ray.adaptive.modes.scattered import ScatteredSpace
from oga_ray.adaptive.modes.space import Space, Targets
from oga_ray.adaptive.modes.spectrum import LEAST_WEIGHT, Spectrum, errors_of, pooled
from oga_ray.adaptive.scheme import has_stalled, is_full
from oga_ray.adaptive.steady import widening
from oga_ray.adaptive.steady.growth import (
    ADDED_SHARE,
    CANDIDATES_PER_NEURON,
    FEWEST_ADDED,
    FEWEST_CANDIDATES,
    MOST_ADDED,
    MOST_NEURONS,
    STAGE_WORK,
)
from oga_ray.adaptive.steady.projection import NotFinite
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.numerics.device import scaled
from oga_ray.problem.inspection.data.materials import MAX_CELL_SPACE
from oga_ray.problem.inspection.problem import Inspected
from oga_ray.ridges.greedy.update import Stop

FEWEST_GUARDS = 3  # The fewest modes that are followed beyond the wanted ones.
GUARD_SHARE = 0.2  # Their number, as a share of the wanted ones.
MOST_GUARDS = 40  # The most that a repeated eigenvalue may call for.
LOAD_SHARE = 0.3  # The largest weighted residual of the load's response, over that of the modes.
PER_MODE = 2  # A stage adds at least so many neurons for each mode.


def space_for(problem: Inspected, tolerance: float, random: np.random.Generator) -> Space:
    """Choose how a problem is discretised."""
    if problem.domain.space > MAX_CELL_SPACE:
        return ScatteredSpace(problem, random)
    aim = Aim.of(problem, problem.domain.probes())
    try:
        return RitzSpace(problem, aim, tolerance, random)
    except NoEnergy:
        return SquaresSpace(problem, aim, tolerance, random)


class ModeScheme:
    """Grows the neurons of all modes together, stage by stage, until it has a reason to `stop`.

    A stage has four steps:
    1. Solve the eigenproblem on the network's neurons and on all candidates.
    2. Keep the neurons that best approximate its modes, and the response to an even load.
    3. Solve again on those, and estimate each eigenvalue's error.
    4. Draw the next candidates where the residuals are.

    The response to the load is large wherever a low mode can live. So a part of the domain gets its
    neurons even while none of the known modes reaches it.
    """

    def __init__(self, problem: Inspected, tolerance: float, most: int, seed: int) -> None:
        assert problem.modes is not None
        self.problem = problem
        self.tolerance = tolerance
        self.most = min(most, scaled(MOST_NEURONS))
        self.count = problem.modes.count
        self.stages: list[Spectrum] = []
        self.stop: Stop | None = None
        self._random = np.random.default_rng(seed)
        self._guards = max(FEWEST_GUARDS, int(GUARD_SHARE * self.count))
        self._start(space_for(problem, tolerance, self._random))

    def _start(self, space: Space) -> None:
        self.space = space
        self._neurons = space.first_neurons()
        self._fixed = len(self._neurons)
        self._load = 1 + self._random.random((self._fixed, 1))
        self._load_weight = LEAST_WEIGHT
        load = Targets(self._neurons, 0 * self._load, self._load, space.aim.centre)
        space.survey(load, np.zeros(0))
        self._draw()

    @property
    def best(self) -> Spectrum | None:
        """The stage that has met the tolerance, or else the most accurate one."""
        if self.stop == Stop.TOLERANCE:
            return self.stages[-1]
        return min(reversed(self.stages), key=lambda each: each.relative, default=None)

    def step(self) -> None:
        """Add a stage, after which the run can be stored, shown or interrupted."""
        try:
            self.stages.append(self._stage())
        except NoEnergy:  # Finer cells or more neurons have shown that there is none.
            self.stages = []
            aim = Aim.of(self.problem, self.problem.domain.probes())
            self._start(SquaresSpace(self.problem, aim, self.tolerance, self._random))
            return
        except (NotFinite, np.linalg.LinAlgError):
            self.stop = Stop.NOT_CONVERGED
            return
        self.space.work += STAGE_WORK
        self.stop = self._reason()
        if not self.stop:
            self._draw()

    def _draw(self) -> None:
        """Prepare the candidates of the next stage, and widen the neurons if that is due."""
        unknowns = len(self.problem.names)
        replaced = self._neurons[:0]
        is_due = len(self.stages) % widening.PERIOD == 0
        if is_due and widening.FEWEST < len(self._neurons) < widening.FULL * self.most:
            wide, replaced = widening.widened(self._neurons[self._fixed :])
            self._neurons = Neurons.joined(self._neurons[: self._fixed], wide)
        present = len(self._neurons)
        fewest = FEWEST_ADDED * unknowns + PER_MODE * (self.count + self._guards)
        count = min(max(fewest, int(ADDED_SHARE * present)), MOST_ADDED)
        room = max(self.most - present, 0)
        self._added = range(min(count, room), min(2 * count + len(replaced) // 2, room))
        least = FEWEST_CANDIDATES[min(self.problem.box.dim, len(FEWEST_CANDIDATES)) - 1]
        wanted = max(int(least * math.sqrt(unknowns)), int(CANDIDATES_PER_NEURON * count))
        drawn = self.space.candidates(wanted, present + count)
        self._pool = Neurons.joined(self._neurons, replaced, drawn)

    def _stage(self) -> Spectrum:
        space = self.space
        known = self.stages[-1].settled if self.stages else np.zeros(0)
        pencil = space.pencil(self._pool, known)
        targets, weights = self._targets(self._pool, pencil, self._eigenpairs(pencil))
        kept = pencil.choice(
            targets.solutions * weights, self._fixed, len(self._neurons), self._added
        )
        neurons = self._pool[kept]
        pencil = pencil.of_neurons(kept)
        pairs = space.corrected(neurons, self._eigenpairs(pencil))
        self._neurons = neurons

        targets, weights = self._targets(neurons, pencil, pairs)
        weighted = targets._replace(
            solutions=targets.solutions * weights, sources=targets.sources * weights
        )
        *of_modes, of_load = space.survey(weighted, pairs.values)
        residuals = np.array(of_modes) / weights[:-1]
        fair = LOAD_SHARE * math.hypot(*of_modes) / max(of_load, 1e-300)
        self._load_weight = min(LEAST_WEIGHT, self._load_weight * fair)
        stage = Spectrum(
            neurons=neurons,
            pairs=pairs,
            count=self.count,
            distances=space.aim.distances(pairs.values),
            residuals=residuals,
            errors=np.full(len(residuals), math.inf),
            points=space.points,
            is_symmetric=pencil.is_symmetric,
        )
        errors = errors_of(stage, self.stages, space.POWER, self.tolerance)
        if not pencil.is_symmetric:
            errors = pooled(errors, residuals * np.abs(pairs.values - pencil.shift))
        stage = replace(stage, errors=errors)
        if stage.shortfall(self.tolerance) <= 1:
            of_rule = space.errors_of_rule(neurons, pairs)
            # Two rules can agree on one eigenvalue by chance, but hardly on all.
            share = (of_rule / stage.scales)[: self.count].max()
            stage = replace(stage, errors=np.maximum(stage.errors, share * stage.scales))
            if stage.shortfall(self.tolerance) > 1:
                space.refine_rule()
        return stage

    def _eigenpairs(self, pencil: Pencil) -> Eigenpairs:
        """Return the wanted eigenpairs of a pencil, and the guards."""
        aim = self.space.aim
        followed = min(self.count + self._guards, self.space.most_modes)
        # Unless it is symmetric, the nearest to the shift need not be the nearest to the aim.
        pairs = pencil.eigenpairs(followed * (1 if pencil.is_symmetric else 2), aim.side)
        if not len(pairs.values):
            raise NotFinite
        return aim.first(pairs, followed)

    def _targets(
        self, neurons: Neurons, pencil: Pencil, pairs: Eigenpairs
    ) -> tuple[Targets, np.ndarray]:
        """Return the modes and the response to the load, each of norm 1, and their weights."""
        load = np.pad(self._load, ((0, len(neurons) - self._fixed), (0, 0)))
        distances = pairs.values - pencil.shift
        solutions = np.c_[pairs.real_parts(pairs.vectors), pencil.responses(load)]
        sources = np.c_[pairs.real_parts(pairs.vectors * distances), load]
        norms = pencil.norms(solutions).clip(1e-300)

        weights = np.ones(len(distances))
        if self.stages:
            before = self.stages[-1]
            nearest = np.abs(pairs.values[:, None] - before.values).argmin(1)
            weights = np.sqrt(
                self.tolerance * np.abs(distances) / before.allowed(self.tolerance)[nearest]
            )
            weights = np.maximum(weights, LEAST_WEIGHT * weights[: self.count].min())
        weights = np.append(weights, self._load_weight * weights[: self.count].min())
        return Targets(neurons, solutions / norms, sources / norms, pencil.shift), weights

    def _reason(self) -> Stop | None:
        """Return the reason to stop after the latest stage, or None to go on."""
        stage = self.stages[-1]
        shortfalls = [each.shortfall(self.tolerance) for each in self.stages]
        if len(stage.values) == self.count + self._guards and stage.relative < 0.1:
            is_crowded = stage.repeats(self.count - 1)[-1]
            if is_crowded and self._guards < MOST_GUARDS:
                self._guards += FEWEST_GUARDS
                return None
        if shortfalls[-1] <= 1:
            return Stop.TOLERANCE
        if is_full(len(stage.neurons), self.most) and has_stalled(shortfalls, 2):
            return Stop.NEURONS if self.most < scaled(MOST_NEURONS) else Stop.WORK_LIMIT
        is_large = len(stage.neurons) > MOST_NEURONS / 3
        residuals = [float(np.median(each.residuals)) for each in self.stages]
        if has_stalled(shortfalls, 5) and (is_large or has_stalled(residuals, 5)):
            is_rounding = min(each.relative for each in self.stages) < 10 * scheme.NEAR_ROUNDING
            return Stop.PRECISION_LIMIT if is_rounding else Stop.NOT_CONVERGED
        if self.space.work > scheme.most_work():
            return Stop.WORK_LIMIT
        return None

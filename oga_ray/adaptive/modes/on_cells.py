"""Modes in up to three dimensions, on the cells and the dictionary of the steady solver."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from oga_ray.adaptive.dictionary import candidates
from oga_ray.adaptive.dictionary.notches import Notches
from oga_ray.adaptive.dictionary.rigid import rigid_motions
from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.energy.growth import CELL_GROWTH
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.modes.aim import Aim
from oga_ray.adaptive.modes.functionals import values_under
from oga_ray.adaptive.modes.pencil import Eigenpairs
from oga_ray.adaptive.modes.space import Space, Targets
from oga_ray.adaptive.rows.assembly import CellRows, Jets, Tangent
from oga_ray.adaptive.rows.blocks import Sampler, points_per_cell
from oga_ray.adaptive.rows.resolution import make_room
from oga_ray.adaptive.rows.seeding import first_cells
from oga_ray.adaptive.rows.sizes import resized
from oga_ray.adaptive.solution import users_network
from oga_ray.adaptive.steady.growth import (
    REFINEMENT_PASSES,
    ROOM_SHARE,
    SPLIT_RANGE,
)
from oga_ray.adaptive.steady.projection import FEATURE_WORK
from oga_ray.adaptive.view import ProblemView
from oga_ray.kernels.local.neurons import Neurons
from oga_ray.kernels.network import Network
from oga_ray.numerics.device import scaled
from oga_ray.problem.inspection.problem import Inspected

MOST_POINTS = 60_000  # The most points of one pencil, counted once for each unknown.
# The extra Gauss points along each axis. A high order gains far more than many cells do.
PER_DIGIT = 0.5
LEAST_MORE = 3
MOST_MORE = (5, 5, 4)  # By the number of axes.
FINER = 2  # The further Gauss points along each axis, with which eigenvalues are corrected.
LEAST_SIZE = 1e-4  # An unknown's size falls by at most this factor in one stage.


class CellSpace(Space):
    """Cells that follow the residuals of all modes. A subclass makes the pencil on them."""

    POINTS_PER_NEURON = 12  # The fewest, counted once for each unknown.

    def __init__(
        self, problem: Inspected, aim: Aim, tolerance: float, random: np.random.Generator
    ) -> None:
        super().__init__(problem, aim, random)
        self.view = ProblemView(problem)
        self.cells = first_cells(self.view, has_layers=False)
        self._sizes = np.ones(self.view.unknowns)
        # The extra Gauss points along each axis of a cell. Its integrals need all the digits.
        more = round(-math.log10(tolerance) * PER_DIGIT)
        self._more = min(max(more, LEAST_MORE), MOST_MORE[problem.box.dim - 1])
        self._growth = CELL_GROWTH
        self._notches = Notches.of(self.cells)
        self._surveyed: tuple[Targets, float] | None = None
        self._survey: Survey | None = None
        if problem.box.dim == 1:
            _, mass = self._slopes(CellRows(self.view, self.cells, self._sizes))
            counts = [sum(int(side.any(0).sum()) for side in block) for block in mass]
            if not any(counts[: self.view.unknowns]):
                self.most_modes = sum(counts)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the survey, whose operators may not pickle. It serves within one step."""
        return vars(self) | {"_survey": None}

    def first_neurons(self) -> Neurons:
        motions = rigid_motions(self.view)
        if self.view.materials.count == 1:
            motions = motions[np.flatnonzero(motions.weights.any(1))]
        return Neurons.joined(Neurons.constants(self.view.unknowns, self.problem.box.dim), motions)

    def _slopes(self, rows: CellRows) -> tuple[Tangent, Jets]:
        """Return the tangent of A on some rows, and the slopes of B."""
        jets = rows.jets(Expansion.constant([0.0] * self.view.unknowns, self.problem.box.dim))
        unit = self.aim.unit
        tangent = rows.tangent(jets, np.zeros(1))
        at_unit = rows.tangent(jets, np.array([unit]))
        return tangent, combined_slopes(tangent.slopes, 1 / unit, at_unit.slopes, -1 / unit)

    def survey(self, targets: Targets, values: np.ndarray) -> np.ndarray:
        if self.view.unknowns > 1 and len(values):
            self._resize(targets)
        largest = values.real[np.abs(values).argmax()] if len(values) else targets.shift
        self._surveyed = targets, float(largest)
        return self._new_survey().residuals

    def _resize(self, targets: Targets) -> None:
        """Let the sizes of a system's unknowns follow their shares in the modes."""
        values, weights = self._values(targets.neurons, targets.solutions, 0)
        norms = np.sqrt((np.square(values) @ weights).sum(1))
        self._sizes = resized(self._sizes, norms / norms.max(), LEAST_SIZE * self._sizes)

    def _new_survey(self) -> Survey:
        assert self._surveyed is not None
        (neurons, solutions, sources, shift), eigenvalue = self._surveyed
        rows = CellRows(self.view, self.cells, self._sizes, self.random)
        tangent, mass = self._slopes(rows)
        residuals = residuals_under(rows, tangent.slopes, neurons, solutions)
        residuals -= residuals_under(rows, mass, neurons, sources + shift * solutions)
        self.work += 4.0 * FEATURE_WORK * rows.points * len(neurons)
        # At the largest eigenvalue, the slopes show the shortest waves.
        at_largest = replace(
            tangent, slopes=combined_slopes(tangent.slopes, 1.0, mass, -eigenvalue)
        )
        together = Expansion(neurons, np.linalg.norm(solutions, axis=1)) * (1 / self._sizes)
        self._survey = Survey(rows, self.cells, at_largest, residuals, together)
        return self._survey

    def candidates(self, count: int, size: int) -> Neurons:
        assert self._surveyed is not None and self._survey is not None
        view = self.view
        network = self._surveyed[0].neurons
        self._split(size)
        self._notches.refine(self.cells, network)
        survey = self._survey
        drawn = candidates.draw(view, survey.places(count, self.random), network, self.random)
        bumps = drawn[np.flatnonzero(drawn.curvature.all(1))]
        make_room(view, self.cells, bumps, survey.some_slopes, int(ROOM_SHARE * len(self.cells)))
        poles = self._notches.candidates(view, self.cells, count, self.random)
        return Neurons.joined(drawn, poles)

    def _split(self, size: int) -> None:
        """Split the cells with the largest residuals, until there are enough for so
        many neurons.
        """
        per_cell = points_per_cell(self.problem, self._more) * self.view.unknowns
        wanted = max(self.POINTS_PER_NEURON * size / per_cell, self._growth * len(self.cells) + 4)
        wanted = int(min(wanted, scaled(MOST_POINTS) / per_cell))
        self._growth = CELL_GROWTH
        survey = self._survey
        for passes_left in reversed(range(REFINEMENT_PASSES)):
            room = wanted - len(self.cells)
            if room <= 0:
                break
            survey = survey or self._new_survey()
            if passes_left:
                survey.split_worst(self.cells, math.ceil(room / 2), SPLIT_RANGE)
            else:
                survey.split_worst(self.cells, room, math.inf)
            survey = None

    def refine_rule(self) -> None:
        self._growth = 1.4
        self._more = min(self._more + 1, MOST_MORE[self.problem.box.dim - 1])

    def _values(
        self, neurons: Neurons, vectors: np.ndarray, more: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some functions' values (unknowns, functions, points), and the points' weights."""
        sample = Sampler(self.view, self.cells, more=self._more + more).inside()
        box = self.problem.box
        weights = sample.weights * self.problem.domain.swept(
            box.lower + sample.sites.points * box.sides
        )
        choices = np.eye(self.view.unknowns)[:, :, None] * np.ones(len(weights))
        values = [values_under([(sample.sites, own)], neurons, vectors) for own in choices]
        return np.array(values), weights / weights.sum()

    @abstractmethod
    def _on_rule(self, neurons: Neurons, pairs: Eigenpairs, more: int) -> Eigenpairs:
        """Solve again on a rule with `more` points along each axis, and with no Tikhonov terms."""

    def corrected(self, neurons: Neurons, pairs: Eigenpairs) -> Eigenpairs:
        return self.aim.first(self._on_rule(neurons, pairs, FINER), len(pairs.values))

    def errors_of_rule(self, neurons: Neurons, pairs: Eigenpairs) -> np.ndarray:
        finest = self._on_rule(neurons, pairs, 2 * FINER).values
        return 2 * np.abs(finest - pairs.values[:, None]).min(1)

    def products(self, neurons: Neurons, vectors: np.ndarray) -> np.ndarray:
        values, weights = self._values(neurons, vectors, FINER)
        return ((values * weights) @ values.transpose(0, 2, 1)).sum(0)

    def network(self, neurons: Neurons, vectors: np.ndarray) -> Network:
        return users_network(self.problem, neurons, vectors)


def combined_slopes(first: Jets, factor: float, second: Jets, other_factor: float) -> Jets:
    """Return the sum of two sets of slopes, each with a factor."""
    return [
        [factor * a + other_factor * b for a, b in zip(own, others)]
        for own, others in zip(first, second)
    ]


def residuals_under(
    rows: CellRows, slopes: Jets, neurons: Neurons, vectors: np.ndarray
) -> np.ndarray:
    """Return what operators with these slopes make of some functions, with a row for each."""
    found = []
    for block, own in zip(rows.blocks, slopes):
        sides = [(side.sites, each) for side, each in zip(block.sides, own)]
        values = [values_under([side], neurons, vectors).T for side in sides]
        found.append(block.gathered(values))
    return np.concatenate(found).T

"""The greedy choice of neurons for several steps at once.

Steps that were too inaccurate in space leave residuals. A few of their singular vectors stand for
all (POD-greedy, after Haasdonk and Ohlberger, 2008). They say where cells are split and where
candidates are drawn, and the candidates that take most of them away are added. Then those neurons
are dropped that these steps need least.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from oga_ray.adaptive.dictionary import candidates
from oga_ray.adaptive.dictionary.survey import Survey
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import Jets, Tangent
from oga_ray.adaptive.rows.blocks import points_per_cell
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.resolution import TIKHONOV, make_room, resolve
from oga_ray.adaptive.rows.seeding import first_cells
from oga_ray.adaptive.steady import growth
from oga_ray.adaptive.steady.projection import FEATURE_WORK, PRUNED, ROUNDING, NotFinite
from oga_ray.adaptive.transient.space.equations import Instants
from oga_ray.adaptive.transient.space.lines import Basis
from oga_ray.adaptive.transient.space.on_cells import OnCells
from oga_ray.adaptive.transient.steps import radau
from oga_ray.adaptive.transient.steps.step import Position, Step
from oga_ray.kernels.local.neurons import SINE, Neurons
from oga_ray.numerics.algebra import matrix_product, row_lengths, set_diagonal
from oga_ray.numerics.device import scaled, to_device, to_host
from oga_ray.numerics.least_squares.factor import Factor
from oga_ray.problem.inspection.magnitudes import WAVE

MOST_NEURONS = 1600  # The most neurons at one time.
# The most points, with one counted for each equation. A step then needs several matrices of 0.4 GB.
MOST_POINTS = 20_000
SNAPSHOT_STAGES = [0, 2, 4]  # The stages of each step that serve as snapshots.
MOST_SNAPSHOTS = 36  # The most snapshots that choose the neurons.
SURVEYED = 6  # The snapshots whose residual is found on fresh points.
MOST_MODES = 20  # The most singular vectors of the residuals that choose the neurons.
# The share of the allowed error that additions aim for, so that the neurons last for some steps.
AIM = 0.25
SPARED = 0.4  # Neurons are dropped as long as the error stays below this share of the allowed one.
NEGLIGIBLE = 0.2  # The share of the allowed error that dropping neurons may cost in any case.
# The weight of the start against all snapshots together. What the start loses stays lost.
START_WEIGHT = 1.5
WORST_SHORTFALL = 1e8  # A larger one counts as this, as where the solution is still 0.
# With more points than this for each neuron, the cells are laid anew, as what needed them has moved
# on.
SURPLUS = 30
# The number of moved copies of neurons among the candidates, over that of the drawn ones.
MOVED_SHARE = 0.4
# The number of plane waves among the candidates, over that of the drawn ones, in equations that
# smooth nothing.
WAVE_SHARE = 0.4
PASSES = 3  # The passes in which many cells are refined.


@dataclass(frozen=True)
class StageSamples:
    """Stages of some steps, each with the factor that makes its weighted rows relative to its
    allowed error.
    """

    times: np.ndarray
    function: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, steps: list[Step], sizes: np.ndarray) -> "StageSamples":
        """Take the snapshots of some steps, for rows that are relative to these sizes.

        The squares of the factors make a mean over the snapshots.
        """
        factors = []
        for step in steps:
            measured = float((step.in_space / step.sizes).max())
            factor = float((sizes / step.allowed).max()) * min(
                1.0, WORST_SHORTFALL / max(step.shortfall, 1e-300)
            )
            factors += [factor * (measured / step.fitted if step.fitted > 0 else 1.0)] * len(
                SNAPSHOT_STAGES
            )
        times = np.concatenate([step.times[SNAPSHOT_STAGES] for step in steps])
        function = np.concatenate([step.function[:, SNAPSHOT_STAGES] for step in steps], axis=1)
        return cls(times, function, np.array(factors) / math.sqrt(len(factors))).thinned(
            MOST_SNAPSHOTS
        )

    def thinned(self, count: int) -> "StageSamples":
        """Return at most so many of the snapshots, evenly spread."""
        kept = np.unique(np.linspace(0, len(self.times) - 1, count).round().astype(int))
        return StageSamples(
            self.times[kept],
            self.function[:, kept],
            self.factors[kept] * math.sqrt(len(self.times) / len(kept)),
        )


class Enrichment:
    """The search for a better basis for some `steps`, of which the first was the first to fall
    short.
    """

    def __init__(self, lines: OnCells, steps: list[Step], random: np.random.Generator) -> None:
        self._lines = lines
        self._evolution = lines.equations.evolution
        self._view = lines.view
        self._neurons = lines.basis.neurons
        self._random = random
        self._first = steps[0]
        self._position = steps[0].position
        self._sizes = steps[0].sizes
        self._shift = radau.SHIFT / math.prod(step.length ** (1 / len(steps)) for step in steps)
        self._snapshots = StageSamples.of(steps, self._sizes)
        self._shortfall = max(step.shortfall for step in steps)
        # What the start loses counts once, and not for each unit of time.
        self._start_factor = min(
            float((self._sizes / self._first.allowed).max()), self._snapshots.factors.max() * 1e3
        )
        relative = float((self._first.allowed / self._sizes).min()) * max(
            1.0, min(self._shortfall, WORST_SHORTFALL)
        )
        self._least_penalty = TIKHONOV * min(1.0, relative)
        self.work = 0.0  # In floating-point operations.
        self.worst: tuple[float, ...] = ()  # The point with the largest residual.

    def enriched(self, most: int, is_slow: bool, is_new: bool) -> tuple[Basis, Position]:
        """Return a basis of at `most` so many neurons, and the first step's position in it.

        If the last enrichment `is_slow` to help, the cells are refined more. If it `is_new`, no
        enrichment has been made for this position yet, and cells may be given up.
        """
        present = len(self._neurons)
        share = growth.ADDED_SHARE if self._shortfall > 3 else growth.ADDED_SHARE / 2
        count = max(growth.FEWEST_ADDED * self._view.unknowns, int(share * present))
        count = max(0, min(count, scaled(growth.MOST_ADDED), most - present))
        cells, survey = self._refined(present + count, is_slow, is_new)
        self.worst = survey.worst

        fewest = growth.FEWEST_CANDIDATES[self._view.problem.box.dim - 1] * math.sqrt(
            self._view.unknowns
        )
        places = survey.places(
            max(int(fewest), int(growth.CANDIDATES_PER_NEURON * count)), self._random
        )
        drawn = candidates.draw(self._view, places, self._neurons, self._random)
        if not self._evolution.is_parabolic:
            drawn = Neurons.joined(drawn, self._waves(places, cells))
        if self._position.time:
            drawn = Neurons.joined(drawn, self._moved(places))
        bumps = drawn[np.flatnonzero(drawn.curvature.all(1))]
        make_room(self._view, cells, bumps, survey.some_slopes, int(growth.ROOM_SHARE * len(cells)))
        pool = replace(
            self._lines.basis,
            neurons=Neurons.joined(self._neurons, drawn),
            cells=cells,
            least_penalty=self._least_penalty,
        )
        return self._selected(pool, count)

    def _moved(self, places: candidates.Places) -> Neurons:
        """Return copies of neurons that do much, moved to where the residual is along some or all
        axes.

        What travels keeps its shape, so the neurons that hold it at one place are good ones at the
        next.
        """
        may_move = ~self._neurons.has_poles & ~self._neurons.is_sine
        may_move[: self._view.unknowns] = False
        chances = np.sqrt(self._network().coefficients) * may_move
        count = int(MOVED_SHARE * len(places.points))
        if not 0 < chances.sum() < math.inf:
            return self._neurons[:0]
        moved = self._neurons[self._random.choice(len(chances), count, p=chances / chances.sum())]
        is_kept = self._random.random(moved.centre.shape) < 1 - 1 / moved.dim**0.5
        moved.centre[:] = np.where(
            is_kept, moved.centre, places.points[len(places.points) - count :]
        )
        return moved

    def _waves(self, places: candidates.Places, cells: Cells) -> Neurons:
        """Return plane waves in any direction, and of any length that a typical cell resolves.

        One of them takes little of a single residual, so the steady solver draws few. But a wave
        goes everywhere.
        """
        count = int(WAVE_SHARE * len(places.points))
        dim = places.points.shape[1]
        directions = self._random.standard_normal((count, dim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        typical = cells.volumes @ cells.widths / cells.volumes.sum()
        waves = Neurons.blank(count, dim)
        waves.activation[:] = SINE
        waves.unknown[:] = places.unknowns[:count]
        waves.centre[:] = 0.5
        waves.bias[:] = 2 * np.pi * self._random.random(count)
        waves.weights[:] = (
            WAVE * directions / typical * self._random.random((count, 1)) ** (1 / dim)
        )
        return waves

    def _network(self) -> Expansion:
        """Return the neurons with their largest coefficients, relative to the allowed error."""
        largest = np.linalg.norm(
            self._snapshots.function[0] * self._snapshots.factors[:, None], axis=0
        )
        return Expansion(self._neurons, largest * self._lines.emphasis_of(self._neurons)) * (
            1 / self._sizes
        )

    def _refined(self, neurons: int, is_slow: bool, is_new: bool) -> tuple[Cells, Survey]:
        """Return enough cells for so many neurons, split where the residual on fresh points is, and
        the last survey.
        """
        assert self._lines.basis.cells is not None
        cells = copy.copy(self._lines.basis.cells)
        fewest, most = growth.POINTS_PER_NEURON
        per_cell = points_per_cell(self._view.problem) * self._view.unknowns
        if is_new and per_cell * len(cells) > SURPLUS * max(neurons, 50):
            cells = first_cells(self._view, has_layers=False)
            resolve(
                self._view, cells, self._network(), int(SURPLUS / 2 * neurons / per_cell), AIM / 4
            )
            is_slow = True
        survey = self._survey(cells)
        grown = min((1.3 if is_slow else 1.02) * len(cells) + 4, most * max(neurons, 50) / per_cell)
        wanted = int(min(max(fewest * neurons / per_cell, grown), scaled(MOST_POINTS) / per_cell))
        passes = PASSES if wanted > 1.2 * len(cells) else 1
        for left in reversed(range(passes)):
            room = wanted - len(cells)
            if room <= 0:
                break
            if left < passes - 1:
                survey = self._survey(cells)
            survey.split_worst(
                cells,
                math.ceil(room / 2) if left else room,
                growth.SPLIT_RANGE if left else math.inf,
            )
        return cells, survey

    def _survey(self, cells: Cells) -> Survey:
        lines = OnCells(
            self._evolution,
            self._view,
            replace(self._lines.basis, cells=cells),
            self._random,
            self._sizes,
        )
        residuals, slopes = self._residuals(lines, self._snapshots.thinned(SURVEYED))
        return Survey(
            lines.rows,
            cells,
            Tangent([], np.zeros(0), [], slopes),
            residuals * lines.emphasis,
            self._network(),
        )

    def _residuals(self, lines: OnCells, snapshots: StageSamples) -> tuple[np.ndarray, Jets]:
        """Return the residuals of the snapshots at the points, with their factors, and the slopes
        of the shifted operator.
        """
        equations = lines.equations
        residuals = Instants(equations, snapshots.times).residual(
            equations.jets(snapshots.function)
        )
        residuals *= snapshots.factors[:, None]
        middle = [len(snapshots.times) // 2]
        found = Instants(equations, snapshots.times[middle]).slopes(
            equations.jets(snapshots.function[:, middle])
        )
        slopes = [[side[:, 0] for side in own] for own in found]
        if not self._position.time:
            shift = radau.SHIFT / self._first.length
            misfits = lines.misfit_of_start(self._position.start, slopes, min(shift, self._shift))
            residuals = np.vstack([residuals, self._start_factor * misfits])
        return residuals, equations.combined(slopes, [self._shift**order for order in range(3)])

    def _selected(self, pool: Basis, count: int) -> tuple[Basis, Position]:
        """Keep the best `count` candidates of a pool, and then drop what is not needed."""
        present = len(self._neurons)
        lines = OnCells(self._evolution, self._view, replace(pool, neurons=self._neurons))
        residuals, slopes = self._residuals(lines, self._snapshots)
        coefficients = self._snapshots.function[0] * self._snapshots.factors[:, None]
        if not self._position.time:
            coefficients = np.vstack(
                [coefficients, self._start_factor * self._starts(self._position.start)]
            )
        factor, shares = self._factor(lines, pool, slopes, residuals, coefficients)
        kept = np.append(np.arange(present), factor.best_additions(present, count, AIM))
        factor = factor.of_columns(kept)

        # The snapshots as they will be with the new neurons, in the orthonormal basis of the span.
        upper = factor.upper.cpu().numpy()
        size = len(kept)
        triangle = upper[:size, :size]
        needed = [coefficients @ triangle[:, :present].T - shares @ upper[:size, size:].T]
        starts = self._starts(self._position.start) @ triangle[:, :present].T
        if self._position.time:
            needed.append(START_WEIGHT * self._start_factor * starts)
        square = float(np.square(upper[size:, size:]).sum())
        removal = _with_rights(triangle, np.vstack(needed))
        dropped = removal.cheapest_removals(
            self._view.unknowns, size, max(SPARED**2 - square, NEGLIGIBLE**2)
        )
        if len(dropped) < (exchanged := int(growth.DROPPED_SHARE * count)):
            others = removal.cheapest_removals(self._view.unknowns, exchanged, PRUNED * square)
            dropped = max(dropped, others, key=len)
        left = np.delete(np.arange(size), dropped)

        states = np.concatenate([self._position.start[None], self._position.tangents])
        images = states.reshape(-1, present) @ triangle[:, :present].T
        if len(dropped):
            moved = _with_rights(triangle, images).of_columns(left).solutions().T
        else:
            moved = np.pad(states.reshape(-1, present), ((0, 0), (0, size - present)))
        moved = moved.reshape(*states.shape[:2], -1)
        basis = replace(pool, neurons=pool.neurons[kept[left]])
        return basis, replace(self._position, start=moved[0], tangents=moved[1:])

    def _starts(self, start: np.ndarray) -> np.ndarray:
        """Return the coefficients of a start.

        Those of a rate are scaled to what they do to the values.
        """
        return start / self._shift ** np.arange(len(start))[:, None]

    def _factor(
        self,
        lines: OnCells,
        pool: Basis,
        slopes: Jets,
        residuals: np.ndarray,
        coefficients: np.ndarray,
    ) -> tuple[Factor, np.ndarray]:
        """Return the factor of the pool with the modes of the residuals as right sides; and each
        residual's share of each.
        """
        weights = lines.weights(slopes, self._sizes, radau.SHIFT / self._shift)
        end = lines.rows.count(weights)
        size = len(pool.neurons)
        penalties = lines.penalties_of(pool.neurons) / self._sizes[pool.neurons.unknown.astype(int)]
        rows = np.hstack(
            [lines.rows.several(weights, residuals), coefficients * penalties[: len(self._neurons)]]
        )
        if not np.isfinite(rows).all():
            raise NotFinite
        shares = np.linalg.eigh(matrix_product(rows, rows.T))[1][:, -MOST_MODES:]
        modes = shares.shape[1]
        matrix = lines.rows.matrix(weights, slopes, pool.neurons, (0, modes, size + modes))
        matrix[size:, : rows.shape[1]] = to_device(shares.T @ rows)
        norms = to_host(row_lengths(matrix[:size]))
        if not np.isfinite(norms).all():
            raise NotFinite
        set_diagonal(matrix[:size, end:], np.hypot(penalties, ROUNDING * norms).clip(1e-150))
        self.work += 2.0 * matrix.shape[1] * size * (size + 3 * FEATURE_WORK)
        return Factor.of(matrix, modes), shares


def _with_rights(triangle: np.ndarray, rights: np.ndarray) -> Factor:
    """Return the factor of a triangular system that has an exact solution for each
    row of `rights`.
    """
    upper = np.pad(np.hstack([triangle, rights.T]), ((0, len(rights)), (0, 0)))
    return Factor(to_device(upper), len(rights))

"""A function's residual on fresh points.

It says where to refine the cells, and where to look for neurons.
"""

import math

import numpy as np

from oga_ray.adaptive.dictionary import spectrum
from oga_ray.adaptive.dictionary.candidates import Places
from oga_ray.adaptive.expansion import Expansion
from oga_ray.adaptive.rows.assembly import CellRows, Jets, State, Tangent
from oga_ray.adaptive.rows.blocks import Block
from oga_ray.adaptive.rows.cells import Cells
from oga_ray.adaptive.rows.resolution import Slopes, unresolved
from oga_ray.adaptive.rows.weights import VOLUME_POWER, BlockWeights
from oga_ray.adaptive.view import ProblemView
from oga_ray.problem.derivatives import places_of

# Candidates are placed with a chance that goes with this power of the squared residual.
FOCUS = 0.75
# The chance of a candidate for an unknown that a row does not have, against one that it has.
UNRELATED = 0.2
# So many points stand for all where only the range of the equation's slopes matters.
FEW_POINTS = 32


class Survey:
    """The weighted residual on random points of the cells, as they are now."""

    def __init__(
        self,
        rows: CellRows,
        cells: Cells,
        tangent: Tangent,
        residuals: np.ndarray,
        network: Expansion | None = None,
    ) -> None:
        """Survey several functions at once, each with a row of `residuals`.

        Their squares are added up.

        What the cells miss of the `network`, which is relative to the sizes, counts as a residual
        too.
        """
        self.rows = rows
        self.tangent = tangent
        weights = rows.weights(tangent)
        residuals = np.where(np.abs(residuals) < 1e100, residuals, 1e100)
        ends = np.cumsum([len(block.right) for block in rows.blocks])
        values = [
            own.points * each for own, each in zip(weights, np.split(residuals, ends[:-1], axis=1))
        ]
        # No place is to blame for the others.
        blocks = [block for block in rows.blocks if not block.is_integral]
        self._by_function = np.square(np.hstack(values[: len(blocks)]))
        self._squares = self._by_function.sum(0)
        self._widths = cells.widths
        self._centres = cells.lower + cells.widths / 2
        self._cell = np.concatenate([block.points.cell for block in blocks])
        self._points = np.concatenate([block.points.unit for block in blocks])
        self._by_cell = np.bincount(self._cell, self._squares, len(cells))
        self.residual = math.sqrt(
            self._by_cell.sum() + sum(np.square(each).sum() for each in values[len(blocks) :])
        )
        self._inside = weights[0].points, values[0][0]
        self._typical = cells.volumes @ cells.widths / cells.volumes.sum()
        self._by_axis = np.sum(
            [
                _variation(block, own, each, cells)
                for block, own, some in zip(blocks, weights, values)
                for each in some
            ],
            axis=0,
        )
        if network is not None:
            missed = unresolved(rows.view, cells, network, self.some_slopes)[1]
            self._by_cell = self._by_cell + missed.sum(1)
            self._by_axis = self._by_axis + missed

    @classmethod
    def of(
        cls,
        view: ProblemView,
        cells: Cells,
        sizes: np.ndarray,
        state: State,
        seed: int,
        change: Expansion | None = None,
    ) -> "Survey":
        """Survey a `state`, or what the equation makes of a `change` when it is linearised at that
        state.
        """
        rows = CellRows(view, cells, sizes, np.random.default_rng(seed))
        tangent = rows.at(state)
        residuals = rows.linearised(tangent, rows.jets(change)) if change else tangent.residuals
        network = state * (1 / sizes) if isinstance(state, Expansion) else None
        return cls(rows, cells, tangent, np.concatenate(residuals)[None], network)

    @property
    def slopes_by_volume(self) -> Jets:
        """Return the slopes of the equations inside, scaled so that their plain mean is that over
        the domain. The many points at a singularity then count for little.
        """
        points = self.rows.blocks[0].points
        volumes = points.share * self._widths.prod(1)[points.cell]
        blocks = zip(self.rows.blocks, self.tangent.slopes)
        inside = [own for block, own in blocks if block.points is points]
        return [[side * (volumes / volumes.mean())] for (side,) in inside]

    @property
    def misfit_of_values(self) -> np.ndarray:
        """Return for each unknown the root mean square by which it misses its given values, summed
        over the faces of the unit box.
        """
        squares = np.zeros(self.rows.view.unknowns)
        for block, residual in zip(self.rows.blocks, self.tangent.residuals):
            if block.gives_values:
                widths = self._widths[block.points.cell]
                areas = widths.prod(1) / widths[:, block.across].prod(1) ** (1 / len(block.across))
                squares[block.operator.terms[0].unknown] += (
                    block.points.share * areas
                ) @ np.square(residual)
        return np.sqrt(squares)

    @property
    def some_slopes(self) -> Slopes:
        """Return the slopes of the first unknown's equation at a few points."""
        return self._slopes_at(
            slice(None, None, max(1, len(self.rows.blocks[0].right) // FEW_POINTS))
        )

    def _slopes_at(self, inside: np.ndarray | slice, unknown: int = 0) -> Slopes:
        """Return the slopes of an unknown's own equation by its own derivatives, at these points
        inside.
        """
        equation = self.rows.problem.equation
        index = equation.orders.own[unknown] if equation else 0
        slopes = np.nan_to_num(self.tangent.slopes[index][0][:, inside])
        return {
            term: slopes[place]
            for term, place in places_of(self.rows.blocks[index].operator.terms, unknown).items()
        }

    @property
    def worst(self) -> tuple[float, ...]:
        """The point with the largest residual."""
        return tuple(self._points[self._squares.argmax()].tolist())

    @property
    def residuals(self) -> np.ndarray:
        """The norm of each function's weighted residual."""
        return np.sqrt(self._by_function.sum(1))

    def weigh_as_energy(self, power: float) -> None:
        """Weigh each cell's residual by the energy of its error, if the `power` is 1.

        With a power of 0, the weights stay those for the size of the error.
        """
        domain = self.rows.problem.domain
        points = self.rows.blocks[0].points
        count = len(self._widths)
        responses = np.sqrt(points.share) / self._inside[0].clip(1e-300)
        shares = np.bincount(points.cell, points.share, count).clip(1e-300)
        means = np.bincount(points.cell, points.share * responses, count) / shares
        factors = means * self._widths.prod(1) ** (1 - VOLUME_POWER)
        factors *= domain.swept(domain.box.lower + self._centres * domain.box.sides)
        self._by_function = self._by_function * factors[self._cell] ** power
        factors = (factors / factors.max()) ** power
        self._squares = self._squares * factors[self._cell]
        self._by_cell = self._by_cell * factors
        self._by_axis = self._by_axis * factors[:, None]

    def places(self, count: int, random: np.random.Generator) -> Places:
        """Draw places for candidates where the residual is."""
        chances = (self._squares / max(self._squares.max(), 1e-300)) ** FOCUS + 1e-30
        drawn = random.choice(len(chances), count, p=chances / chances.sum())
        cells = self._cell[drawn]
        inside = self.rows.blocks[0].points.cell
        nearby = np.searchsorted(inside, cells).clip(max=len(inside) - 1)
        unknowns = self._unknowns_for(drawn, random)
        slopes = Slopes()
        for unknown in range(self.rows.view.unknowns):
            for term, own in self._slopes_at(nearby, unknown).items():
                slopes[term] = np.where(unknowns == unknown, own, slopes.get(term, 0.0))
        peaks = np.zeros((0, self._points.shape[1]))
        if spectrum.is_of_use(self.rows.view):
            peaks = spectrum.peaks(self.rows.blocks[0].points.unit, *self._inside, self._typical)
        return Places(self._points[drawn], self._widths[cells], unknowns, slopes, peaks)

    def _unknowns_for(self, drawn: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw an unknown for each of these rows, mostly one that the row has."""
        count = self.rows.view.unknowns
        if count == 1:
            return np.zeros(len(drawn), int)
        chances = np.full((len(self.rows.blocks), count), UNRELATED)
        for row, block, slopes in zip(chances, self.rows.blocks, self.tangent.slopes):
            row[
                [term.unknown for term, own in zip(block.operator.terms, slopes[0]) if own.any()]
            ] = 1.0
        blocks = np.searchsorted(
            np.cumsum([len(block.right) for block in self.rows.blocks]), drawn, side="right"
        )
        return (np.log(chances[blocks]) + random.gumbel(size=(len(drawn), count))).argmax(1)

    def split_worst(self, cells: Cells, most: int, spread: float) -> None:
        """Halve at `most` so many cells, whose squared residual is within `spread`
        of the largest.
        """
        worst = np.argsort(-self._by_cell, kind="stable")[:most]
        worst = worst[self._by_cell[worst] >= self._by_cell[worst[0]] / spread]
        ties = (1e-3 * self._by_cell[worst, None] + 1e-300) * self._widths[worst]
        cells.split(worst, (self._by_axis[worst] + ties).argmax(1))


def _variation(block: Block, weights: BlockWeights, values: np.ndarray, cells: Cells) -> np.ndarray:
    """Return the squares of the residual's changes along each axis of each cell.

    Half of a residual on a boundary counts as a change across it, unless the cell is thin already.
    """
    points = block.points
    found = np.zeros(cells.widths.shape)
    dim = cells.domain.box.dim
    count = int(points.place.max()) + 1
    for axis in range(dim):
        line = points.cell * count**dim + points.place @ (
            count ** np.arange(dim) * (np.arange(dim) != axis)
        )
        means = np.bincount(line, values)[line] / np.bincount(line)[line]
        found[:, axis] = np.bincount(points.cell, np.square(values - means), len(cells))
    if block.across:
        longest = np.array(block.across)[
            (cells.widths * cells.domain.box.sides)[:, block.across].argmax(1)
        ]
        squares = np.bincount(points.cell, np.square(values), len(cells))
        found[np.arange(len(cells)), longest] += squares / 2 * ~weights.is_thin[cells.leaves]
    return found
